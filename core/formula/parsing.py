"""A formula taken apart: the outcome's call on the left, and terms, strata and groups on the right.

Every column and call is held back as an `Expression`, and stands in the terms as a placeholder.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hazardry.core.errors import DataError
from hazardry.core.formula.algebra import expand
from hazardry.core.formula.expressions import Expression, Token, tokenize
from hazardry.core.formula.kinds import KINDS, RANDOM
from hazardry.core.limits import MAX_FORMULA_LENGTH, check_count

EXAMPLE = '"Surv(time, event) ~ x"'


@dataclass
class Special:
    """A term that is no plain column of the design, such as `offset(z)`."""

    kind: str
    name: str
    expressions: list[Expression]
    """Its argument or, for a random effect, the columns that label its groups."""
    options: dict[str, Expression] = field(default_factory=dict)
    factor: str | None = None
    """For `const(x)`, `s(x)` and `tv(x)`, the placeholder of the plain term x that comes with them."""
    slopes: "Formula | None" = None
    """What stands before the bar of a random effect."""
    correlated: bool = True
    acts_in: np.ndarray | None = None
    """For a copy that belongs to some causes or transitions, whether each stratum is one of theirs."""
    copy_for: str = ""
    copy_of: str = ""
    """For such a copy, their names, and the name of the term that it is a copy of."""

    @property
    def reads_numbers(self) -> bool:
        """Whether it reads one column of numbers for itself, as `offset(z)` does."""
        return self.factor is None and self.kind not in ("cluster", RANDOM)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return _columns(self.expressions) + (self.slopes.right_columns if self.slopes else [])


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
    renamed: dict[str, str] = field(default_factory=dict)
    """The placeholders whose label is not the name of their expression."""

    @classmethod
    def of_columns(cls, names: list[str]) -> "Formula":
        """A right side that is the sum of some columns, whatever their names, with no intercept."""
        factors = {f"v{k}v": Expression(f"`{name}`") for k, name in enumerate(names)}
        return cls("", [], {}, factors, [(key,) for key in factors], False, [], set())

    @property
    def right_columns(self) -> list[str]:
        """The columns that the right side reads."""
        plain = _columns([*self.factors.values(), *self.strata])
        return list(dict.fromkeys([*plain, *(column for special in self.specials for column in special.columns)]))

    @property
    def left_columns(self) -> list[str]:
        """The columns that the outcome reads."""
        return _columns([*self.arguments, *self.options.values()])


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
    outcome, inside, first = left[0].value, left[2:-1], _split(left[2:-1], ",")[0]
    if outcome == "Competing" and [token.value for token in first[:2]] == ["Interval", "("]:
        end = _closing(inside, 1)
        outcome, inside = "IntervalCompeting", inside[2:end] + inside[end + 1 :]
    arguments, options = _arguments(text, inside)
    return replace(_RightSide(text, right).read(), outcome=outcome, arguments=arguments, options=options)


class _RightSide:
    """Reads terms. Each column, call or bracketed random effect becomes a placeholder, and the algebra is expanded."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self._text = text
        self._placeholders: dict[str, str] = {}
        self._strata: dict[str, list[Expression]] = {}
        self._specials: dict[str, list[Special]] = {}
        self._formula = Formula("", [], {}, {}, [], True, [], set())
        self._terms = expand(list(self._words(tokens)), text)

    def read(self) -> Formula:
        """A formula with no left side."""
        formula = self._formula
        formula.intercept = () in self._terms
        for term in filter(None, self._terms):
            if specials := next((self._specials[key] for key in term if key in self._specials), None):
                if len(term) > 1:
                    raise DataError(
                        f"{specials[0].name} cannot be part of an interaction in {self._text!r}. Add it with +."
                    )
                formula.specials += specials
                formula.terms += [(special.factor,) for special in specials if special.factor]
                continue
            formula.strata += [expression for key in term for expression in self._strata.get(key, [])]
            if set(term) - set(self._strata):
                formula.terms.append(tuple(factor for key in term for factor in self._as_factors(key)))
        formula.terms = list(dict.fromkeys(formula.terms))
        used = {key for term in formula.terms for key in term}
        formula.factors = {key: factor for key, factor in formula.factors.items() if key in used}
        formula.logistic &= used
        names = [special.name for special in formula.specials]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(f"{repeated[0]} occurs twice in {self._text!r}. Write it once.")
        return formula

    def _words(self, tokens: list[Token]) -> Iterator[str]:
        position = 0
        while position < len(tokens):
            token, last = tokens[position], position
            if token.kind == "name" and position + 1 < len(tokens) and _is(tokens[position + 1], "("):
                last = _closing(tokens, position + 1)
                yield self._call(tokens[position : last + 1])
            elif token.kind in ("name", "quoted"):
                yield self._factor([token])
            elif _is(token, "(") and len(_split(tokens[position + 1 : _closing(tokens, position)], "|")) > 1:
                last = _closing(tokens, position)
                yield self._random_effects(tokens[position : last + 1])
            elif token.kind != "text" and (token.value.isdigit() or token.value in [*"+-*/:^()", "**"]):
                yield token.value
            else:
                raise DataError(
                    f"{token.value!r} cannot stand between the terms of {self._text!r}. "
                    "Put arithmetic and comparisons inside I(), as in I(age > 60)."
                )
            position = last + 1

    def _key(self, spelling: str) -> str:
        return self._placeholders.setdefault(spelling, f"v{len(self._placeholders)}v")

    def _factor(self, tokens: list[Token]) -> str:
        key = self._key(_spelling(tokens))
        self._formula.factors[key] = _expression(self._text, tokens)
        return key

    def _call(self, tokens: list[Token]) -> str:
        kind = tokens[0].value
        if kind == RANDOM or kind not in ("strata", "logistic", *KINDS):
            return self._factor(tokens)
        key, allowed = self._key(_spelling(tokens)), KINDS[kind].options if kind in KINDS else ()
        inner, options = _arguments(self._text, tokens[2:-1])
        are_known = set(options) <= set(allowed) and not any(option.columns for option in options.values())
        if not are_known or not inner or (kind != "strata" and len(inner) > 1):
            usage = "".join(f", {option}=number" for option in allowed[:1])
            others = "".join(f', with {option}="..." if wanted' for option in allowed[1:])
            raise DataError(f"Write {kind}(column{usage}) in the formula{others}; got {self._text!r}.")
        if kind == "strata":
            self._strata[key] = inner
        elif kind == "logistic":
            self._formula.factors[key] = inner[0]
            self._formula.logistic.add(key)
        else:
            plain = self._factor(_split(tokens[2:-1], ",")[0]) if KINDS[kind].with_plain else None
            self._specials[key] = [Special(kind, f"{kind}({inner[0].name})", inner, options, factor=plain)]
        return key

    def _random_effects(self, tokens: list[Token]) -> str:
        """`(slopes | groups)`, or `||` for no correlations. As in lme4, `a / b` stands for `a` and for `a:b`."""
        left, *between, right = _split(tokens[1:-1], "|")
        usage = DataError(f"Write a random effect as (1 | g), (1 + x | g) or (1 | g / h); got {self._text!r}.")
        if not left or not right or between not in ([], [[]]):
            raise usage
        slopes, groups = (_RightSide(self._text, side).read() for side in (left, right))
        if not groups.terms or not (slopes.terms or slopes.intercept):
            raise usage
        if any(side.specials or side.strata or side.logistic for side in (slopes, groups)):
            raise usage
        key, written = self._key(_spelling(tokens)), self._text[left[0].start : left[-1].end]
        self._specials[key] = []
        for term in groups.terms:
            by = [groups.factors[factor] for factor in term]
            name = f"({written} {'||' if between else '|'} {':'.join(expression.name for expression in by)})"
            special = Special(RANDOM, name, by, slopes=copy.deepcopy(slopes), correlated=not between)
            self._specials[key].append(special)
        return key

    def _as_factors(self, key: str) -> Iterator[str]:
        """A factor itself or, for `strata()` inside an interaction, each of its columns as a category."""
        if key not in self._strata:
            yield key
        for expression in self._strata.get(key, []):
            own = self._key(f"stratum {expression.text}")
            self._formula.factors[own] = Expression(f"C({expression.text})")
            self._formula.renamed[own] = f"strata({expression.name})"
            yield own


def _spelling(tokens: list[Token]) -> str:
    return " ".join(token.value for token in tokens)


def _expression(text: str, tokens: list[Token]) -> Expression:
    return Expression(text[tokens[0].start : tokens[-1].end])


def _split(tokens: list[Token], symbol: str) -> list[list[Token]]:
    """The pieces between the occurrences of a symbol outside all brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += _is(token, "(") + _is(token, "[") - _is(token, ")") - _is(token, "]")
        if depth == 0 and _is(token, symbol):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _arguments(text: str, tokens: list[Token]) -> tuple[list[Expression], dict[str, Expression]]:
    """The positional and the named arguments between a call's brackets."""
    positional, named = [], {}
    for piece in _split(tokens, ","):
        if not piece:
            raise DataError(f"An argument is missing in the formula {text!r}.")
        if len(piece) > 2 and _is(piece[1], "="):
            named[piece[0].value] = _expression(text, piece[2:])
        else:
            positional.append(_expression(text, piece))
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
