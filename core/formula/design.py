"""The right side of a formula as numbers: a design matrix, and groups. New rows reuse the fitted coding."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, listing, refuse_rows
from hazardry.core.formula.expressions import Expression, as_numbers
from hazardry.core.formula.parsing import Formula
from hazardry.core.limits import MAX_TERMS, check_count, check_memory
from hazardry.core.tables import is_categorical

_PLACEHOLDER = re.compile(r"(v\d+v)(?:\[(T\.)?(\d+)\])?")
"""A factor in formulaic's name for a column, with the number of its level or basis function."""
_CATEGORY = re.compile(r"^(?:factor|C|strata)\(`?([^,`]*)`?(?:,.*)?\)$")


class Part(NamedTuple):
    """One factor's share in a column, which is the product of its parts.

    Attributes
    ----------
    number : int or None
        That of the level, or of the basis function. None for a plain number.
    is_difference : bool
        Whether the coefficient is of a change in this factor. If not, the factor only says within which level.
    """

    number: int | None
    is_level: bool
    is_difference: bool


class Design:
    """The columns that a formula's terms stand for, with treatment coding of categories.

    Attributes
    ----------
    matrix : ndarray, shape (rows, terms)
        The design of the frame that it was built on.
    terms : list of str
    factors : list of set
        The placeholders that each column is made of.
    parts : list of dict
        The same, with the `Part` of each.
    logistic : ndarray of bool, shape (terms,)
        The columns written inside `logistic()`.
    references : dict
        The level with which each factor's others are compared.
    """

    def __init__(self, formula: Formula, frame: pd.DataFrame, weights: np.ndarray | None, intercept: bool) -> None:
        """`intercept` says whether the model has a column for it. If not, a baseline hazard stands in."""
        self._formula = formula
        self._levels: dict[str, list[Any]] = {}
        self._keep: Any = slice(0 if intercept else 1, None)
        # Strata absorb the main effects of their own columns, so interactions are coded as if those were terms.
        by_stratum = {
            column for stratum in formula.strata if stratum.columns == [stratum.name] for column in stratum.columns
        }
        absorbed = {key for key, factor in formula.factors.items() if set(factor.columns) <= by_stratum}
        absorbed |= set(formula.renamed)
        implied = [tuple(key for key in term if key in absorbed) for term in formula.terms]
        terms = [*formula.terms, *filter(None, implied)]
        self._spec: Any = " + ".join(
            ["1" if formula.intercept or not intercept else "0", *(":".join(term) for term in terms)]
        )
        values = self._evaluate(frame, weights, learning=True)
        widths = {key: len(self._levels.get(key, ())) or np.size(v) // len(frame) for key, v in values.items()}
        width = sum(math.prod(widths[key] for key in term) for term in formula.terms)
        widest = formula.factors[max(widths, key=widths.__getitem__)].name if widths else ""
        remedy = f"Use fewer terms or merge levels; {widest!r} has the most."
        check_count("columns in the design", width, MAX_TERMS, remedy)
        check_memory("The design matrix", width * len(frame), remedy)
        self.matrix, names = self._build(values, frame.index)
        factors = [{match[1] for match in _PLACEHOLDER.finditer(name)} for name in names]
        written = list(map(set, formula.terms))
        if absorbed:
            kept = np.flatnonzero([not own <= absorbed or own in written for own in factors])
            self._keep, self.matrix = kept + (not intercept), np.ascontiguousarray(self.matrix[:, kept])
            names, factors = [names[j] for j in kept], [factors[j] for j in kept]
        self.factors = factors
        self.parts = [{match[1]: self._part(match) for match in _PLACEHOLDER.finditer(name)} for name in names]
        self.terms = [_PLACEHOLDER.sub(self._label, name) for name in names]
        marks = [{key in formula.logistic for key in own - set(formula.renamed)} for own in factors]
        if any(len(mark) > 1 for mark in marks):
            raise DataError("An interaction must lie wholly inside or wholly outside logistic().")
        self.references = {self._name(key): levels[0] for key, levels in self._levels.items()}
        self.logistic = np.array([True in mark for mark in marks], dtype=bool)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """The design of new rows."""
        return self._build(self._evaluate(frame, None, learning=False), frame.index)[0]

    def columns_of(self, term: str) -> list[int]:
        """The columns of a term as it was written, such as `arm` or `arm:age`; or the one column of that name."""
        if term in self.terms:
            return [self.terms.index(term)]
        written = [keys for keys in self._formula.terms if _without_spaces(term) in self._spellings(keys)]
        return [j for j, own in enumerate(self.factors) if own in map(set, written)]

    def factor(self, key: str) -> Expression:
        """What a placeholder stands for."""
        return self._formula.factors[key]

    def levels(self, key: str) -> list[Any]:
        """Its levels, or none if it is a number."""
        return self._levels.get(key, [])

    @property
    def category_columns(self) -> list[str]:
        """The columns whose values are the levels of some factor."""
        return [one.columns[0] for one in map(self.factor, self._levels) if plain_name(one.name) == one.columns[0]]

    def factor_values(self, key: str, frame: pd.DataFrame) -> list[Any]:
        """For each row: the number of its level, its value, or its basis functions by their numbers."""
        value = per_row(factor := self.factor(key), frame, None)
        if key in self._levels:
            return _codes(value, self._levels[key], factor).tolist()
        found = value if isinstance(value, pd.DataFrame) else as_numbers(value, factor.name)
        if not np.isfinite(found.to_numpy()).all():
            raise DataError(f"{factor.name!r} is not finite at these values of {listing(factor.columns)}. Give others.")
        return found.to_dict("records") if isinstance(found, pd.DataFrame) else found.tolist()

    def _part(self, match: re.Match[str]) -> Part:
        key, contrast, number = match.groups()
        return Part(
            None if number is None else int(number), key in self._levels, bool(contrast) or key not in self._levels
        )

    def _spellings(self, keys: tuple[str, ...]) -> set[str]:
        names = [f"logistic({self._name(key)})" if key in self._formula.logistic else self._name(key) for key in keys]
        return {_without_spaces(":".join(order)) for order in (names, names[::-1])}

    def _name(self, key: str) -> str:
        return self._formula.renamed.get(key, self._formula.factors[key].name)

    def _label(self, match: re.Match[str]) -> str:
        key, contrast, number = match.groups(default="")
        name = self._name(key)
        part = self._levels[key][int(number)] if key in self._levels else number
        return (f"logistic({name})" if key in self._formula.logistic else name) + (
            f"[{contrast}{part}]" if number else ""
        )

    def _evaluate(self, frame: pd.DataFrame, weights: np.ndarray | None, learning: bool) -> dict[str, Any]:
        values = {}
        for key, factor in self._formula.factors.items():
            value = per_row(factor, frame, weights)
            if learning and is_categorical(value):
                self._levels[key] = _levels(value, factor)
            if key in self._levels:
                levels = self._levels[key]
                numbers = [self._stand_in(number, level) for number, level in enumerate(levels)]
                values[key] = pd.Categorical.from_codes(_codes(value, levels, factor), numbers)
            else:
                values[key] = value if isinstance(value, pd.DataFrame) else as_numbers(value, factor.name)
                bad = ~np.isfinite(values[key].to_numpy().reshape(len(frame), -1)).all(axis=1)
                refuse_rows(bad, frame.index, f"{factor.name!r} must be finite", "Correct or remove them.")
        return values

    def _stand_in(self, number: int, level: Any) -> str:
        """formulaic gets the levels' numbers, since it drops any level whose name starts with "__"."""
        return str(number)

    def _build(self, values: dict[str, Any], labels: pd.Index) -> tuple[np.ndarray, list[str]]:
        import formulaic

        if not values:
            names = ["Intercept"] if self._spec == "1" else []
            return np.ones((len(labels), len(names)))[:, self._keep], names[self._keep]
        columns, bases = {}, {}
        for key, value in values.items():
            if isinstance(value, pd.DataFrame):
                bases[key] = {name: value[name].to_numpy() for name in value}
            else:
                columns[key] = value if key in self._levels else value.to_numpy()
        frame = pd.DataFrame(columns, index=range(len(labels)))
        built = formulaic.model_matrix(self._spec, frame, context=bases, output="numpy", na_action="ignore")
        self._spec = built.model_spec
        matrix = np.ascontiguousarray(np.asarray(built, dtype=float)[:, self._keep])
        refuse_rows(~np.isfinite(matrix).all(axis=1), labels, "An interaction overflows", "Rescale its columns.")
        return matrix, np.array(built.model_spec.column_names)[self._keep].tolist()


class Groups:
    """The combinations of values that occur in some columns: a model's strata, or an estimator's groups.

    Attributes
    ----------
    codes : ndarray of int, shape (rows,)
    labels : DataFrame
        One row a group, in the order of the levels. With no columns there is one group.
    """

    def __init__(self, expressions: list[Expression], frame: pd.DataFrame) -> None:
        self._expressions = list({expression.name: expression for expression in expressions}.values())
        columns = [per_row(expression, frame, None) for expression in self._expressions]
        if any(isinstance(column, pd.DataFrame) for column in columns):
            raise DataError("A basis such as bs() or poly() cannot define groups. Use a column of labels.")
        self._levels = [c.astype("category").cat.remove_unused_categories().cat.categories for c in columns]
        self._combinations, self.codes = self._combine(columns, len(frame))
        self.labels = pd.DataFrame(
            {
                expression.name: np.asarray(levels)[self._combinations[:, j]]
                for j, (expression, levels) in enumerate(zip(self._expressions, self._levels, strict=True))
            },
            index=range(len(self._combinations)),
        )

    @property
    def columns(self) -> list[str]:
        """The columns that define the groups."""
        return [column for expression in self._expressions for column in expression.columns]

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """The group of each new row."""
        found, codes = self._combine([per_row(e, frame, None) for e in self._expressions], len(frame))
        known = {tuple(combination): group for group, combination in enumerate(self._combinations)}
        groups = np.array([known.get(tuple(combination), -1) for combination in found])[codes]
        rule = f"This combination of {listing(list(self.labels))} is not in the fitted data"
        refuse_rows(groups < 0, frame.index, rule, "Predict for combinations that were observed.")
        return groups

    def _combine(self, columns: list[pd.Series], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        if not columns:
            return np.zeros((1, 0), dtype=np.int64), np.zeros(n_rows, dtype=np.int64)
        parts = zip(columns, self._levels, self._expressions, strict=True)
        codes = np.column_stack([_codes(column, levels.tolist(), e) for column, levels, e in parts])
        combinations, inverse = np.unique(codes, axis=0, return_inverse=True)
        return combinations, inverse.ravel()


def plain_name(factor: str) -> str:
    """The column in `factor(extent)` or the like; any other name as it is."""
    return _CATEGORY.sub(r"\1", factor)


def check_rank(x: np.ndarray, terms: list[str], within: np.ndarray | None, wide: bool = False) -> None:
    """Refuse columns that are constant or a combination of others.

    `within` holds each row's stratum if a baseline hazard absorbs what is constant inside a stratum. If `wide`,
    more columns than the rows could ever tell apart are allowed.
    """
    if not terms:
        return
    x = np.asfortranarray(x)  # everything below goes column by column
    size = np.abs(x).max(axis=0)
    if within is not None:
        x = x - (pd.DataFrame(x).groupby(within).mean().to_numpy()[within] if within.any() else x.mean(axis=0))
    where = " within each stratum" if within is not None and within.any() else ""
    spread = np.abs(x).max(axis=0)
    if (flat := spread <= 1e-13 * size).any():
        names = listing([term for term, is_flat in zip(terms, flat, strict=True) if is_flat])
        raise DataError(f"Column {names} is constant{where}, so it has no effect to estimate. Remove it.")
    if wide and len(terms) >= len(x):
        return
    x = x / spread
    gram = x.T @ x
    scale = np.sqrt(np.diag(gram))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if (null := eigenvalues < 1e-13 * eigenvalues[-1] * len(terms)).any():
        involved = np.abs(vectors[:, null]).max(axis=1) > 1e-6
        names = listing([term for term, used in zip(terms, involved, strict=True) if used], 10)
        raise DataError(
            f"Columns {names} are collinear{where}: one is constant or a combination of the others, "
            "so their effects cannot be told apart. Remove one."
        )


def _without_spaces(text: str) -> str:
    return text.replace(" ", "").replace("`", "")


def per_row(expression: Expression, frame: pd.DataFrame, weights: np.ndarray | None) -> Any:
    """An expression's Series, or the DataFrame of a basis."""
    value = expression.evaluate(frame, weights)
    if not isinstance(value, pd.Series | pd.DataFrame):
        raise DataError(f"{expression.text!r} in the formula names no column.")
    return value


def _levels(column: pd.Series, factor: Expression) -> list[Any]:
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    if len(levels) < 2:
        raise DataError(f"Column {factor.name!r} is constant, so it has no effect to estimate. Remove it.")
    if [factor.name] == factor.columns and isinstance(levels[0], str):
        digits = pd.Series(levels).str.replace(",", ".")
        numeric = pd.to_numeric(digits, errors="coerce").notna().to_numpy()
        if numeric.sum() > 10 or (numeric.sum() > 2 and numeric.mean() > 0.7 and not numeric.all()):
            odd = column.isin(np.array(levels)[~numeric]) if not numeric.all() else column.notna()
            rule = f"Column {factor.name!r} looks like numbers, but holds text"
            remedy = f"Convert it to numbers, or write C({factor.text}) if each value is a category."
            refuse_rows(odd.to_numpy(), column.index, rule, remedy, column)
    return levels


def _codes(column: pd.Series, levels: list[Any], factor: Expression) -> np.ndarray:
    values = np.asarray(column)
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    rule = f"{factor.name!r} has a level that the fitted data lack"
    refuse_rows(codes < 0, column.index, rule, f"The levels are {listing(levels, 10)}.", values)
    return codes
