"""The algebra of terms (`a * b`, `(a + b)^2`, `- 1`), which formulaic expands. It sees only placeholders."""

import ast
import math
from itertools import pairwise

from hazardry.core.errors import DataError
from hazardry.core.formula.expressions import too_deep
from hazardry.core.limits import MAX_TERMS, check_count


def expand(words: list[str], text: str) -> list[tuple[str, ...]]:
    """The terms that the algebra stands for; the intercept is the empty term."""
    import formulaic

    unreadable = DataError(f"The right side of {text!r} is not a valid list of terms, such as `a + b:c`.")
    for before, word in pairwise(["", *words]):
        if word.isdigit() and word not in ("0", "1") and before not in ("^", "**"):
            raise DataError(f"The number {word} cannot be a term of {text!r}. Put arithmetic inside I().")
    if any(name.startswith("v") and power in ("^", "**") for name, power in pairwise(words)):
        raise DataError(f"In {text!r}, ^ crosses terms and does not take a power. Write I(x^2) or poly(x, 2).")
    try:
        python = " ".join({":": "@", "^": "**"}.get(word, word) for word in words)
        bound = _most_terms(ast.parse(python, mode="eval").body)
    except (RecursionError, MemoryError) as error:
        raise too_deep(text) from error
    except (SyntaxError, ValueError, OverflowError) as error:
        raise unreadable from error
    check_count("terms in the formula", bound, 20 * MAX_TERMS, "Use fewer interactions.")
    try:
        expanded = formulaic.Formula(" ".join(words))
    except Exception as error:  # formulaic's parser reports some malformed input with built-in errors
        raise unreadable from error
    terms = [tuple(factor.expr for factor in term.factors) for term in expanded]
    if any(key.isdigit() for term in terms if term != ("1",) for key in term):
        raise unreadable
    return [() if term == ("1",) else term for term in terms]


def _most_terms(root: ast.expr) -> float:
    """An upper bound on the work of expanding the algebra, so that `a*b*c*...` is refused before it starts."""
    total, pending = 0.0, [root]
    while pending:  # sums may be a thousand terms long, so they are walked without recursion
        match pending.pop():
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                pending += [left, right]
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))):
                total += math.pow(max(_most_terms(left), 2.0), power)
            case ast.BinOp(left=left, op=op, right=right) if not isinstance(op, ast.Pow):
                a, b = _most_terms(left), _most_terms(right)
                total += a * b + (0.0 if isinstance(op, ast.MatMult) else a + b)
            case ast.UnaryOp(operand=operand):
                pending.append(operand)
            case ast.Name() | ast.Constant():
                total += 1.0
            case _:
                raise ValueError("not an algebra of terms")
    return total
