"""The small language inside a formula's calls: columns, literals, operators and a fixed list of functions.

Text is split into tokens here and then interpreted node by node. It never reaches `eval`, and there are
no attributes, subscripts or names other than columns, so a formula cannot run Python.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ExtrapolationWarning, listing, refuse_rows, warn
from hazardry.core.formula.splines import natural_spline
from hazardry.core.formula.words import spelt_as_in, text_among_amounts, unpadded
from hazardry.core.limits import MAX_FORMULA_DEPTH, MAX_TERMS, check_count, check_memory
from hazardry.core.tables import is_categorical

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
STATEFUL = {"bs": ("df", "knots", "degree"), "center": (), "ns": ("df", "knots"), "poly": ("degree",), "scale": ()}
FUNCTIONS = (*ELEMENTWISE, *STATEFUL, "C", "factor", "I")

_IN_PLACE_OF = {
    "%in%": "x in [1, 2]",
    "c": "a list in square brackets, as in x in [1, 2] or knots=[40, 60]",
    "pspline": "s(x) in a Bayesian Cox-type model, or ns(x, df=4)",
    "rcs": "ns(x, df=4), whose df is one less than the number of knots",
    "relevel": 'C(x, ref="level")',
    "tt": "tv(x) in a Bayesian Cox-type model",
    "frailty": 'frailty="column" as an argument, or the term (1 | g)',
    "cluster": "cluster(g) as a term of its own",
}
"""What to write for some of R's spellings."""

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    |(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|==|!=|<=|>=|[-+*/^:~()\[\],=<>&|!.]))""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "&": "and", "|": "or", "!": "not", "TRUE": "True", "FALSE": "False"}
_KEYWORDS = {"and", "or", "not", "in", "True", "False"}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NODES = (
    *(ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Compare),
    *(ast.BinOp, ast.UnaryOp, ast.USub, ast.UAdd, ast.Not, ast.BoolOp, ast.And, ast.Or, ast.In, ast.NotIn),
    *_ARITHMETIC,
    *_COMPARISONS,
)


class Token(NamedTuple):
    """A piece of a formula, with its place in the text."""

    kind: str
    value: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    """Split a formula into numbers, names, quoted names, strings and symbols."""
    tokens, position, text = [], 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if text[position:].lstrip().startswith("%in%"):
            raise DataError(f"A formula has no %in%. In its place write {_IN_PLACE_OF['%in%']}.")
        if match is None or match.lastgroup is None:
            raise DataError(
                f"The formula cannot be read from {text[position:].strip()[:30]!r} on. It may hold only "
                "columns, literals, operators and functions; put `backticks` around an unusual column name."
            )
        start = match.end() - len(match.group().lstrip())
        tokens.append(Token(match.lastgroup, match.group(match.lastgroup), start, match.end()))
        position = match.end()
    brackets = [(t.value in "([") - (t.value in ")]") for t in tokens if t.kind == "symbol"]
    if max(accumulate(brackets), default=0) > MAX_FORMULA_DEPTH:
        raise too_deep(text)
    return tokens


def too_deep(text: str) -> DataError:
    """The error for a formula, or a part of one, with more levels than can be followed."""
    return DataError(
        f"The formula is too deep at {text.strip()[:30]!r}: the limit is {MAX_FORMULA_DEPTH} levels of brackets or "
        "chained operations. Compute that part as a column first."
    )


class Expression:
    """One checked expression, such as `log(age)` or `status == "melanoma"`.

    Transforms that depend on the data (`scale`, `bs`) learn their constants from the first frame they see.
    """

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._names: dict[str, str] = {}
        self._state: dict[ast.Call, dict[str, Any]] = {}
        self._learning = True
        self.sorts_knots = True
        self._weights: np.ndarray | None = None
        source = self._as_python()
        try:
            self._tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError) as error:
            raise too_deep(self.text) from error
        except (SyntaxError, ValueError) as error:
            raise DataError(f"{self.text!r} in the formula is not a valid expression.") from error
        self._check(self._tree, depth=0)

    @property
    def columns(self) -> list[str]:
        """The columns that the expression reads."""
        return list(dict.fromkeys(self._names.values()))

    @property
    def name(self) -> str:
        """The expression as a label: a lone column without its backticks."""
        return self._names[self._tree.id] if isinstance(self._tree, ast.Name) else self.text

    @property
    def literals(self) -> list[Any]:
        """The texts and the numbers, without their signs, that the expression mentions."""
        return [node.value for node in ast.walk(self._tree) if isinstance(node, ast.Constant)]

    @property
    def comparisons(self) -> list[tuple[str, bool, Any]]:
        """Each column that is compared with a literal: its name, whether by order and not equality, and the literal."""
        found = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Compare):
                for op, sides in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
                    by_order = isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
                    names = [self._names[side.id] for side in sides if isinstance(side, ast.Name)]
                    items = [item for side in sides for item in getattr(side, "elts", [side])]
                    literals = [item.value for item in items if isinstance(item, ast.Constant)]
                    found += [(name, by_order, literal) for name in names for literal in literals]
        return found

    def evaluate(self, frame: pd.DataFrame, weights: np.ndarray | None = None) -> Any:
        """The value in each row: a Series, a literal, or a DataFrame for a basis such as `bs(x, df=4)`."""
        self._weights = weights
        try:
            with np.errstate(all="ignore"):
                return self._value(self._tree, frame)
        except DataError:
            raise
        except (TypeError, ValueError, AttributeError, IndexError, KeyError, OverflowError) as error:
            raise DataError(f"{self.text!r} in the formula cannot be computed: {error}") from error
        finally:
            self._learning, self._weights = False, None

    def _as_python(self) -> str:
        """Python source in which every column is a placeholder, so that only its parser's grammar is used."""
        tokens, words = tokenize(self.text), []
        for position, token in enumerate(tokens):
            word = token.value if token.kind == "quoted" else _SPELLINGS.get(token.value, token.value)
            following = tokens[position + 1].value if position + 1 < len(tokens) else ""
            is_word = token.kind == "name" and word not in _KEYWORDS
            if token.kind == "text":
                word = repr(word[1:-1])
            elif is_word and following == "(":
                word = word.removeprefix("np.").removeprefix("as.")
                if word in _IN_PLACE_OF:
                    raise DataError(f"A formula cannot call {word!r} here. In its place write {_IN_PLACE_OF[word]}.")
                if word not in FUNCTIONS:
                    raise DataError(
                        f"A formula cannot call {token.value!r} here. Its functions are "
                        f"{', '.join(FUNCTIONS)}; compute anything else as a column first."
                    )
            elif token.kind == "quoted" or (is_word and following != "="):
                word = f"column_{position}"
                self._names[word] = token.value
            words.append(word)
        return " ".join(words)

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            raise too_deep(self.text)
        known_call = not isinstance(node, ast.Call) or getattr(node.func, "id", None) in FUNCTIONS
        named = not isinstance(node, ast.keyword) or node.arg is not None
        if not (isinstance(node, _NODES) and known_call and named):
            raise DataError(
                f"{self.text!r} is not allowed in a formula, which holds only columns, literals, "
                "arithmetic, comparisons and a fixed list of functions."
            )
        for child in ast.iter_child_nodes(node):
            self._check(child, depth + 1)

    def _value(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=placeholder):
                return frame[self._names[placeholder]]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item, frame) for item in items]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._amount(operand, frame) == 0
            case ast.UnaryOp(op=op, operand=operand):
                return self._amount(operand, frame) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BoolOp(op=op, values=items):
                true = sum(1 * (self._amount(item, frame) != 0) for item in items)
                return true >= (len(items) if isinstance(op, ast.And) else 1)
            case ast.BinOp(left=left, op=op, right=right):
                result = _ARITHMETIC[type(op)](self._amount(left, frame), self._amount(right, frame))
                return _durations_in_days(result)
            case ast.Compare(left=left, ops=ops, comparators=others):
                values = [self._value(item, frame) for item in (left, *others)]
                holds = sum(1 * self._compare(op, *values[i : i + 2]) for i, op in enumerate(ops))
                return holds == len(ops)
            case ast.Call():
                return self._call(node, frame)
        raise DataError(f"{self.text!r} in the formula is not a valid expression.")

    def _amount(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        """A value that arithmetic may touch: floats or dates, never text."""
        value = _durations_in_days(self._value(node, frame))
        if isinstance(value, pd.Series):
            return value if value.dtype.kind == "M" else as_numbers(value, str(value.name or self.text))
        if isinstance(value, str | list | pd.DataFrame):
            raise DataError(f"{self.text!r} in the formula does arithmetic on something that is no number.")
        return np.float64(value)

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        column, literal = (left, right) if isinstance(left, pd.Series) else (right, left)
        if isinstance(column, pd.Series) and not isinstance(literal, pd.Series):
            column_first, items = column is left, literal if isinstance(literal, list) else [literal]
            column = column if any(isinstance(item, str) for item in items) else unpadded(column)
            spelt = [spelt_as_in(column, item) for item in items]
            self._check_literals(column, spelt)
            literal = spelt if isinstance(literal, list) else spelt[0]
            left, right = (column, literal) if column_first else (literal, column)
        left, right = (np.asarray(side) if is_categorical(side) else side for side in (left, right))
        if isinstance(op, ast.In | ast.NotIn):
            result = pd.Series(left).isin(right).to_numpy() ^ isinstance(op, ast.NotIn)
        else:
            result = _COMPARISONS[type(op)](left, right)
        return pd.Series(np.asarray(result), index=column.index) if isinstance(column, pd.Series) else result

    def _check_literals(self, column: pd.Series, literals: list[Any]) -> None:
        """Refuse a comparison that can never hold, which is how a misspelt label would lose every event."""
        if column.dtype.kind == "M" or not self._learning:
            return
        levels = column.cat.categories.tolist() if is_categorical(column) else None
        has_text = levels is not None and any(isinstance(level, str) for level in levels)
        for literal in literals:
            if literal not in (levels or []) if has_text else isinstance(literal, str):
                found = listing(levels if levels is not None else np.unique(column).tolist(), 10)
                raise DataError(
                    f"{self.text!r} compares column {column.name!r} with {literal!r}, which is not among "
                    f"its values: {found}. Check the spelling and the quotes."
                    + f' To compare the codes of a file, read it with types={{"{column.name}": "number"}}.'
                    * (not isinstance(literal, str))
                )

    def _call(self, node: ast.Call, frame: pd.DataFrame) -> Any:
        function = getattr(node.func, "id", "")
        options = {str(item.arg): self._value(item.value, frame) for item in node.keywords}
        if function in ("ns", "poly") and len(node.args) == 2:
            options[STATEFUL[function][0]] = self._value(node.args[1], frame)
        elif len(node.args) != 1:
            raise DataError(f"{function}() in {self.text!r} takes one column; give any options by name.")
        allowed = ("ref", "levels") if function in ("C", "factor") else STATEFUL.get(function, ())
        if unknown := sorted(set(options) - set(allowed)):
            raise DataError(f"{function}() has no option {listing(unknown)}. It has: {listing(allowed) or 'none'}.")
        if function in ("C", "factor"):
            return self._categories(self._value(node.args[0], frame), **options)
        if function == "I":
            return self._value(node.args[0], frame)
        if function in ELEMENTWISE:
            return ELEMENTWISE[function](self._amount(node.args[0], frame))
        return self._stateful(function, node, self._amount(node.args[0], frame), options)

    def _categories(self, column: pd.Series, ref: Any = None, levels: list[Any] | None = None) -> pd.Series:
        column = column.astype("category")
        if not self._learning:
            return column
        found = column.cat.remove_unused_categories().cat.categories.tolist()
        ref, order = spelt_as_in(column, ref), [spelt_as_in(column, level) for level in levels or []] or found
        if strays := [level for level in found if level not in order]:
            raise DataError(f"The levels in {self.text!r} leave out {listing(strays)}. List every level.")
        if ref is not None and ref not in found:
            raise DataError(f"The reference in {self.text!r} is not among the levels {listing(found, 10)}.")
        return column.cat.set_categories(sorted(order, key=lambda level: level != ref))

    def _stateful(self, function: str, node: ast.Call, column: pd.Series, options: dict[str, Any]) -> Any:
        from formulaic.transforms import TRANSFORMS

        if "knots" in options and not isinstance(options["knots"], list):
            options["knots"] = [options["knots"]]
        width = options.get("df", 1) + options.get("degree", 1) + len(options.get("knots", []))
        check_count(f"columns in {self.text!r}", width, MAX_TERMS, "Ask for a smaller basis.")
        state = self._state.setdefault(node, {})
        values = column.to_numpy(dtype=float)
        refuse_rows(~np.isfinite(values), column.index, f"{self.text!r} needs finite values", "Mend those rows.")
        if function == "bs" and state:
            self._warn_outside_range(column, state)
            options["extrapolation"] = "extend"
        transform = natural_spline if function == "ns" else TRANSFORMS[function]
        if "knots" in options and self.sorts_knots:  # out of order, formulaic's functions are no splines
            options["knots"] = sorted(options["knots"])
        check_memory(f"The basis {self.text!r}", len(values) * width, "Ask for a smaller basis.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if self._learning and self._weights is not None:
                check_memory(f"Weighting {self.text!r}", self._weights.sum() * width, "Compute it as a column.")
                transform(np.repeat(values, self._weights.astype(int)), **options, _state=state)
            result = transform(values, **options, _state=state)
        if function == "bs":
            return pd.DataFrame({k: np.asarray(result[k]) for k in result if k != 0}, index=column.index)
        if function in ("ns", "poly"):
            basis = np.asarray(result)
            return pd.DataFrame(basis, index=column.index, columns=range(1, basis.shape[1] + 1))
        return pd.Series(np.asarray(result), index=column.index)

    def _warn_outside_range(self, column: pd.Series, state: dict[str, Any]) -> None:
        low, high = state["lower_bound"], state["upper_bound"]
        if (outside := (column < low) | (column > high)).any():
            warn(
                ExtrapolationWarning,
                f"{self.text!r} was fitted from {low:g} to {high:g}, and its end polynomials are carried on for row "
                f"{listing(column.index[outside].tolist())}. They can run wild there; ns() goes on in a straight line.",
            )


def as_numbers(column: pd.Series, name: str) -> pd.Series:
    """A column as floats, with durations in days. Text and dates are refused with the remedy."""
    if column.dtype.kind == "M":
        raise DataError(f"{name!r} holds dates. Subtract another date to get days, as in `end - start`.")
    column = unpadded(column)
    if is_categorical(column) and column.cat.categories.dtype.kind not in "biuf":
        is_text, remedy = text_among_amounts(column, name)
        refuse_rows(is_text.to_numpy(), column.index, f"{name!r} must hold numbers, but holds text", remedy, column)
    return _durations_in_days(column).astype(float)


def _durations_in_days(value: Any) -> Any:
    is_duration = isinstance(value, pd.Series) and value.dtype.kind == "m"
    return value / pd.Timedelta(days=1) if is_duration else value
