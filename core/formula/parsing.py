"""A formula taken apart: the outcome's call on the left, and terms, strata and groups on the right.

formulaic expands the algebra of terms (`a * b`, `(a + b)^2`, `- 1`), but sees only placeholders: every
column and call is held back as an `Expression`.
"""

import ast
import math
from dataclasses import dataclass, field
from itertools import pairwise

from hazardry.core.errors import DataError
from hazardry.core.formula.expressions import Expression, Token, tokenize
from hazardry.core.limits import MAX_FORMULA_LENGTH, MAX_TERMS, check_count

EXAMPLE = '"Surv(time, event) ~ x"'
SPECIAL_CALLS: dict[str, tuple[str, ...]] = {"offset": ()}
"""The calls that stand for a term of their own kind, with the options of each."""


@dataclass
class Special:
    """A term that is no plain column of the design, such as `offset(z)`."""

    kind: str
    name: str
    expressions: list[Expression]
    options: dict[str, Expression] = field(default_factory=dict)


@dataclass
class Formula:
    """A parsed formula. Terms are tuples of placeholders, which `factors` maps to their expressions."""

    outcome: str
    arguments: list[Expression]
    options: dict[str, Expression]
    factors: dict[str, Expression]
    terms: list[tuple[str, ...]]
    intercept: bool
    strata: list[Expression]
    logistic: set[str]
    """The placeholders written as `logistic(x)`."""
    specials: list[Special] = field(default_factory=list)

    @property
    def right_columns(self) -> list[str]:
        """The columns that the right side reads."""
        return _columns([*self.factors.values(), *self.strata, *(e for s in self.specials for e in s.expressions)])

    @property
    def left_columns(self) -> list[str]:
        """The columns that the outcome reads."""
        return _columns(self.arguments)


def parse_formula(text: str) -> Formula:
    """Parse and check `outcome(...) ~ terms`. Nothing is evaluated."""
    if not isinstance(text, str):
        raise DataError(f"The formula comes first and is text, such as {EXAMPLE}; got {type(text).__name__}.")
    check_count("characters in the formula", len(text), MAX_FORMULA_LENGTH, "Use fewer terms.")
    tokens = tokenize(text)
    tildes = [i for i, token in enumerate(tokens) if _is(token, "~")]
    if len(tildes) != 1 or tildes[0] == len(tokens) - 1:
        raise DataError(f"A formula has one ~ with terms or 1 after it, as in {EXAMPLE}; got {text!r}.")
    left, right = tokens[: tildes[0]], tokens[tildes[0] + 1 :]
    if len(left) < 3 or not _is(left[1], "(") or _closing(left, 1) != len(left) - 1:
        raise DataError(f"The left side of {text!r} must be one outcome, as in {EXAMPLE}.")
    arguments, options = _arguments(text, left[2:-1])
    formula = Formula(left[0].value, arguments, options, {}, [], True, [], set())
    _read_right_side(formula, text, right)
    return formula


def _read_right_side(formula: Formula, text: str, tokens: list[Token]) -> None:
    words: list[str] = []
    placeholders: dict[str, str] = {}
    strata: dict[str, list[Expression]] = {}
    specials: dict[str, Special] = {}
    position = 0
    while position < len(tokens):
        token, last = tokens[position], position
        if token.kind == "name" and position + 1 < len(tokens) and _is(tokens[position + 1], "("):
            last = _closing(tokens, position + 1)
        if token.kind in ("name", "quoted"):
            spelling = " ".join(piece.value for piece in tokens[position : last + 1])
            key = placeholders.setdefault(spelling, f"v{len(placeholders)}v")
            if last > position and token.value in ("strata", "logistic"):
                inner, options = _arguments(text, tokens[position + 2 : last])
                if options or not inner or (token.value == "logistic" and len(inner) > 1):
                    raise DataError(f"Write {token.value}(column) in the formula; got {text!r}.")
                if token.value == "strata":
                    strata[key] = inner
                else:
                    formula.factors[key] = inner[0]
                    formula.logistic.add(key)
            elif last > position and token.value in SPECIAL_CALLS:
                specials[key] = _special(token.value, text, tokens[position + 2 : last])
            else:
                formula.factors[key] = Expression(text[token.start : tokens[last].end])
            words.append(key)
        elif token.kind != "text" and (token.value.isdigit() or token.value in [*"+-*/:^()", "**"]):
            words.append(token.value)
        else:
            raise DataError(
                f"{token.value!r} cannot stand between the terms of {text!r}. "
                "Put arithmetic and comparisons inside I(), as in I(age > 60)."
            )
        position = last + 1
    terms = _expand(words, text)
    formula.intercept = () in terms
    for term in filter(None, terms):
        if special := next((specials[key] for key in term if key in specials), None):
            if len(term) > 1:
                raise DataError(f"{special.name} cannot be part of an interaction in {text!r}. Add it with +.")
            formula.specials.append(special)
        elif not strata.keys() & term:
            formula.terms.append(term)
        elif len(term) == 1:
            formula.strata += strata[term[0]]
        else:
            raise DataError(f"strata() cannot be part of an interaction in {text!r}. Add it with +.")
    used = {key for term in formula.terms for key in term}
    formula.factors = {key: factor for key, factor in formula.factors.items() if key in used}
    formula.logistic &= used


def _special(kind: str, text: str, tokens: list[Token]) -> Special:
    inner, options = _arguments(text, tokens)
    if len(inner) != 1 or not set(options) <= set(SPECIAL_CALLS[kind]) or any(o.columns for o in options.values()):
        usage = "".join(f", {option}=number" for option in SPECIAL_CALLS[kind])
        raise DataError(f"Write {kind}(column{usage}) in the formula; got {text!r}.")
    return Special(kind, f"{kind}({inner[0].name})", inner, options)


def _expand(words: list[str], text: str) -> list[tuple[str, ...]]:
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
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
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


def _arguments(text: str, tokens: list[Token]) -> tuple[list[Expression], dict[str, Expression]]:
    """The positional and the named arguments between a call's brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += _is(token, "(") + _is(token, "[") - _is(token, ")") - _is(token, "]")
        if depth == 0 and _is(token, ","):
            pieces.append([])
        else:
            pieces[-1].append(token)
    positional, named = [], {}
    for piece in pieces:
        if not piece:
            raise DataError(f"An argument is missing in the formula {text!r}.")
        if len(piece) > 2 and _is(piece[1], "="):
            named[piece[0].value] = Expression(text[piece[2].start : piece[-1].end])
        else:
            positional.append(Expression(text[piece[0].start : piece[-1].end]))
    return positional, named


def _closing(tokens: list[Token], opening: int) -> int:
    depth = 0
    for position in range(opening, len(tokens)):
        depth += _is(tokens[position], "(") - _is(tokens[position], ")")
        if depth == 0:
            return position
    raise DataError("A bracket in the formula is never closed.")


def _is(token: Token, symbol: str) -> bool:
    return token.kind == "symbol" and token.value == symbol


def _columns(expressions: list[Expression]) -> list[str]:
    return list(dict.fromkeys(column for expression in expressions for column in expression.columns))
