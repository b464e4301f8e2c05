"""`Estimate`, the one result type: labelled numbers with their uncertainty."""

import html
import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hazardry.core.checks import probability, whole
from hazardry.core.errors import DataError, listing
from hazardry.core.results.pieces import Pieces, taken
from hazardry.core.results.rounding import p_value, with_limits
from hazardry.core.results.uncertainty import Draws, Limits, Operator, Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FLAGS = ("extrapolated", "undetermined", "out_of_range", "unreliable_sd", "no_events")
"""Marks on cells. Each becomes a column of `to_frame` if any cell has it."""
NO_MATHS = "tex2jax_ignore mathjax_ignore"
"""Classes that keep a notebook from reading a `$` in a label as mathematics."""
_RESERVED = {"row", "time", "term", "cause", "chain", "draw", "cell", "estimate", "sd", "lower", "upper"}
_WORDS = {operator.add: "Sum", operator.sub: "Difference", operator.mul: "Product", operator.truediv: "Ratio"}


class Estimate:
    """A curve or a number for each row or term, with its uncertainty.

    Fits return these; select from them with `sel` and combine them with `+`, `-`, `*` and `/`. Bayesian
    estimates combine draw by draw. Classical ones use the delta method, with their covariance if they come
    from one fit, and as independent if they come from two.

    Attributes
    ----------
    name : str
        What is estimated.
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators

    def __init__(self, name: str, cells: xr.Dataset, numbers: Uncertainty) -> None:
        self.name = name
        self._cells = cells
        self._numbers = numbers

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions, such as `("row", "time")`."""
        return tuple(self._cells["cell"].dims)

    @property
    def values(self) -> np.ndarray:
        """The point estimates, as an array over `dims`."""
        return self._numbers.point().reshape(self._cells["cell"].shape).copy()

    @property
    def draws(self) -> xr.DataArray:
        """The posterior draws, over `chain`, `draw` and `dims`. ArviZ takes this array as it is.

        For very many cells they are made anew on each request, so select first.
        """
        if not isinstance(numbers := self._numbers.whole(), Draws):
            raise AttributeError("Only a Bayesian estimate has draws. Use to_frame() for its limits.")
        values, cell = numbers.values, self._cells["cell"]
        chains = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        return xr.DataArray(
            values.reshape(*values.shape[:2], *cell.shape),
            dims=("chain", "draw", *cell.dims),
            coords={**chains, **cell.coords},
            name=self.name.lower().replace(" ", "_"),
        )

    def to_frame(self, prob: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A table with the labels and `estimate`, `sd`, `lower` and `upper`, by row or term and then by time.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval.
        simultaneous
            Whether the limits hold each whole curve, at all its times at once, with that probability.
            Without a time dimension they hold all the cells at once.
        """
        lower, upper = self._limits(probability("prob", prob), simultaneous)
        cell = self._cells["cell"]
        names = sorted(cell.coords, key=lambda name: (name == "time", name not in _RESERVED))
        columns = {name: self._flat(name) for name in names}
        numbers = {"estimate": self._numbers.point(), "sd": self._numbers.sd(), "lower": lower, "upper": upper}
        columns |= {name: values.copy() for name, values in numbers.items()}
        for name in self._cells.data_vars:
            if name != "cell" and (name not in FLAGS or self._cells[name].any()):
                columns[name] = self._flat(name)
        return pd.DataFrame(columns, copy=False)

    def to_table(self, prob: float = 0.95) -> pd.DataFrame:
        """The labels, and the figures as text such as "0.69 (0.55 to 0.87)", rounded to what each interval supports.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        DataFrame
            As `to_frame`, with one column of text in place of `estimate`, `sd`, `lower` and `upper`.
        """
        table, is_ratio = self.to_frame(prob), self._cells.attrs["is_ratio"]
        rows = table[["estimate", "lower", "upper"]].to_numpy()
        texts = [with_limits(value, lower, upper, is_ratio) for value, lower, upper in rows]
        table = table.assign(estimate=texts).drop(columns=["sd", "lower", "upper"])
        if "p_interaction" in table:
            table["p_interaction"] = table["p_interaction"].map(p_value)
        return table.rename(columns={"estimate": f"{self.name} ({100 * prob:g}% interval)"})

    def to_draws(self, count: int | None = None) -> pd.DataFrame:
        """The posterior draws as a table for an economic model: a row for each cell, and a column for each draw.

        Parameters
        ----------
        count
            How many draws, taken evenly through the chains. By default all. Column k is the same draw in every
            estimate of one fit, so curves and arms stay paired.

        Returns
        -------
        DataFrame
            The labels of `to_frame`, and then `draw_1`, `draw_2` and so on.
        """
        if not isinstance(numbers := self._numbers.whole(), Draws):
            raise DataError("Only a Bayesian estimate has draws. Use to_frame() for its limits.")
        values = numbers.values.reshape(-1, numbers.values.shape[-1])
        if (count := len(values) if count is None else whole("count", count)) > len(values):
            raise DataError(f"The fit has {len(values):,} draws, fewer than {count:,}. Fit it with more.")
        names = sorted(self._cells["cell"].coords, key=lambda name: (name == "time", name not in _RESERVED))
        drawn = pd.DataFrame(values[np.arange(count) * len(values) // count].T).rename(
            columns=lambda k: f"draw_{k + 1}"
        )
        return pd.concat([pd.DataFrame({name: self._flat(name) for name in names}), drawn], axis=1)

    def sel(self, **labels: Any) -> "Estimate":
        """Select by label, as in `sel(row=1)`, `sel(time=[2, 5])` or `sel(treatment="heavy")`.

        One value drops its dimension; a list or a slice keeps it.
        """
        cells = self._cells
        for name, wanted in labels.items():
            if name not in cells.coords or cells[name].ndim != 1:
                options = [str(key) for key, coord in cells.coords.items() if coord.ndim == 1]
                raise DataError(f"This estimate has no label {name!r} to select by. It has {listing(options, 10)}.")
            cells = cells.isel({cells[name].dims[0]: _positions(name, cells[name].to_numpy(), wanted)})
        return self._part(cells)

    def exp(self, by_median: bool | None = None) -> "Estimate":
        """The exponential, such as `fit.coefficients().exp()`.

        `by_median` says whether a Bayesian `estimate` is the posterior median rather than the mean. By default it is
        for coefficients and their contrasts, as in `hazard_ratios`: the mean of a ratio depends on which way up it is.
        """
        if by_median is None:
            by_median = "term" in {*self._cells.coords, *self._cells.attrs.get("mixed", ())}
        cells = self._cells.assign_attrs(is_ratio=by_median)
        return Estimate(f"exp({self.name.lower()})", cells, self._numbers.exp(by_median))

    def prob_above(self, threshold: float = 0.0) -> "Estimate":
        """The probability that each cell exceeds a number, such as that of a benefit.

        Parameters
        ----------
        threshold
            The number.

        Returns
        -------
        Estimate
            With the same labels; `float()` gives a single one as a number. For a posterior it is the share of the
            draws, with its Monte Carlo error. A classical estimate has no such probability. It gives the level of the
            one-sided confidence interval that ends at the threshold, which is 1 less the one-sided p-value.
        """
        return self._probability(f"{self.name} > ", threshold, 1.0)

    def prob_below(self, threshold: float = 0.0) -> "Estimate":
        """The probability that each cell is under a number. See `prob_above`."""
        return self._probability(f"{self.name} < ", threshold, -1.0)

    def plot(
        self,
        ax: "Axes | None" = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        band: bool = True,
        label: str | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw each curve with its band, or each number with its interval, and return the axes.

        `label` goes before each curve's own label in the legend, and `style` goes to matplotlib's lines.
        Stretches past the follow-up are dotted, and undetermined ones are boxed.
        """
        from hazardry.core.results.forest import plot_subgroups
        from hazardry.core.results.plots import plot_table

        table = self.to_frame(prob, simultaneous)
        if "p_interaction" in table and self._cells.attrs["is_ratio"]:
            return plot_subgroups(ax, table, self.name, band, style)
        return plot_table(table, self.name, self.dims, self._cells.attrs, ax, band, label, style)

    def __repr__(self) -> str:
        note = f"\n{note}" if (note := self._cells.attrs.get("note")) else ""
        return f"{self._heading}\n{self._shown().to_frame().to_string(max_rows=20, index=False)}{note}"

    def _repr_html_(self) -> str:
        table = self._shown().to_frame().to_html(max_rows=20, index=False)
        note = f"<p>{html.escape(note)}</p>" if (note := self._cells.attrs.get("note")) else ""
        return f'<div class="{NO_MATHS}"><p>{html.escape(self._heading)}</p>{table}{note}</div>'

    def __float__(self) -> float:
        if self._cells["cell"].size != 1:
            raise TypeError("Only an estimate with one cell is a number. Select one with sel(), or use values.")
        return self.values.item()

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(operator.add, other)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(operator.sub, other)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(operator.mul, other)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self._combine(operator.truediv, other)

    def __rsub__(self, other: float) -> "Estimate":
        return self._combine(operator.sub, other, reflected=True)

    def __rtruediv__(self, other: float) -> "Estimate":
        return self._combine(operator.truediv, other, reflected=True)

    def __neg__(self) -> "Estimate":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def _heading(self) -> str:
        return f"{self.name}, with 95% intervals"

    def _shown(self) -> "Estimate":
        """As much as printing needs: of an estimate in pieces, only the first and last rows."""
        n_rows = self._cells.sizes.get("row", 0)
        if not isinstance(self._numbers, Pieces) or n_rows <= 22:
            return self
        return self._part(self._cells.isel(row=np.r_[:11, n_rows - 11 : n_rows]))

    def _part(self, cells: xr.Dataset) -> "Estimate":
        return Estimate(self.name, _renumbered(cells), self._numbers.take(cells["cell"].to_numpy().ravel()))

    def _probability(self, claim: str, threshold: float, sign: float) -> "Estimate":
        if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
            raise DataError(f"The threshold must be a number, not {threshold!r}. To compare two estimates, subtract.")
        numbers = self._numbers if sign > 0 else self._numbers.combine(operator.mul, -1.0, False)
        chance, note = numbers.above(sign * float(threshold)), self._cells.attrs.get("note", "")
        note += " The sd and the interval are those of Monte Carlo error." * bool(np.isfinite(chance.sd()).any())
        return Estimate(f"P({claim}{threshold:g})", self._cells.assign_attrs(is_ratio=False, note=note.strip()), chance)

    def _combine(self, op: Operator, other: "Estimate | float", reflected: bool = False) -> "Estimate":
        if not isinstance(other, Estimate):
            if not isinstance(other, int | float | np.number):
                return NotImplemented
            sign = {operator.add: "+", operator.sub: "-", operator.mul: "×", operator.truediv: "/"}[op]
            name = f"{other:g} {sign} {self.name}" if reflected else f"{self.name} {sign} {other:g}"
            cells = self._cells.assign_attrs(is_ratio=False)
            return Estimate(name, cells, self._numbers.combine(op, float(other), reflected))
        try:
            left, right = xr.broadcast(*xr.align(self._cells, other._cells, join="exact"))
        except ValueError as error:
            raise DataError(
                "Both sides of a contrast need the same times and rows. To compare with one row, take sel(row=0)."
            ) from error
        dims = sorted(left["cell"].dims, key=lambda dim: dim == "time")
        left, right = left.transpose(*dims), right.transpose(*dims)
        ours = taken(self._numbers, left["cell"].to_numpy().ravel())
        theirs = taken(other._numbers, right["cell"].to_numpy().ravel())
        if isinstance(theirs, Pieces) and not isinstance(ours, Pieces):
            ours, theirs, reflected = theirs, ours, not reflected
        numbers = ours.combine(op, theirs, reflected)
        cells = _true_of_both(left, right, (self._cells, other._cells))
        for mark in {*left.data_vars, *right.data_vars} - {"cell"}:
            marks = [side[mark].to_numpy() for side in (left, right) if mark in side]
            cells[mark] = (dims, np.maximum.reduce(marks))
        cells.attrs["is_ratio"] = op is operator.truediv and self.name == other.name and "Coefficient" not in self.name
        name = f"{_WORDS[op]} of {self.name.lower()}" if self.name == other.name else _WORDS[op]
        return Estimate(name, _renumbered(cells), numbers)

    def _limits(self, prob: float, simultaneous: bool) -> Limits:
        if not simultaneous:
            return self._numbers.interval(prob)
        cell = self._cells["cell"]
        curves = cell.to_numpy().reshape(-1, cell.sizes.get("time", cell.size))
        lower, upper = zip(*(self._numbers.take(curve).band(prob) for curve in curves), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def _flat(self, name: Any) -> np.ndarray:
        cell = self._cells["cell"]
        return self._cells[name].variable.set_dims(dict(cell.sizes)).transpose(*cell.dims).to_numpy().flatten()


def labelled(
    name: str,
    numbers: Uncertainty,
    axes: Mapping[str, pd.DataFrame | Sequence[Any] | np.ndarray],
    marks: Mapping[str, np.ndarray] | None = None,
    steps: bool = False,
    time_name: str = "time",
    *,
    is_ratio: bool = False,
    note: str = "",
    along_rows: bool = False,
) -> Estimate:
    """Build an `Estimate` from cells in row-major order over `axes`, with any `time` axis last.

    An axis is its labels, or a DataFrame of labels whose rows are numbered from 0 unless its index is named
    as the axis is. `marks` are further columns, such as the `FLAGS`, that broadcast to the cells. `steps` says that
    curves are step functions, and `is_ratio` that a plot has a log axis. A `note` is printed under the table.
    `along_rows` says that the rows have one label, a number, over which a plot draws a curve.
    """
    coords: dict[str, Any] = {}
    for dim, labels in axes.items():
        if not isinstance(labels, pd.DataFrame):
            coords[dim] = np.asarray(labels)
        else:
            coords[dim] = np.array(labels.index.tolist() if labels.index.name == dim != "row" else range(len(labels)))
            for column, values in labels.items():
                is_taken = column in _RESERVED or column in FLAGS or column in axes
                coords[f"{column}_" if is_taken else str(column)] = (dim, np.asarray(values))
    dims, shape = tuple(axes), tuple(len(labels) for labels in axes.values())
    variables = {"cell": np.arange(np.prod(shape, dtype=int)).reshape(shape), **(marks or {})}
    cells = xr.Dataset(
        {key: (dims, np.broadcast_to(values, shape)) for key, values in variables.items()},
        coords=coords,
        attrs={"steps": steps, "time_name": time_name, "is_ratio": is_ratio, "note": note, "along_rows": along_rows},
    )
    return Estimate(name, cells, numbers)


def numbers_of(estimate: Estimate) -> Uncertainty:
    """An estimate's cells, in row-major order."""
    return estimate._numbers


def with_numbers(estimate: Estimate, name: str, numbers: Uncertainty) -> Estimate:
    """Other numbers under the same labels."""
    return Estimate(name, estimate._cells, numbers)


def average_rows(each: Estimate, weights: np.ndarray, multiplier: Uncertainty | None) -> Estimate:
    """Σ w m row / Σ w m over the rows of an estimate. The weights w sum to 1; m may be uncertain.

    A cell has every flag that any row has.
    """
    numbers = total = each._numbers.total(weights, multiplier)
    cells = _renumbered(each._cells.max("row", keep_attrs=True))
    if multiplier is not None:
        whole = multiplier.total(weights).take(np.zeros(cells["cell"].size, dtype=np.int64))
        numbers = total.combine(operator.truediv, whole, False).on_scale_of(total)
    return Estimate(each.name, cells, numbers)


def stack_rows(parts: Sequence[Estimate], name: str, labels: pd.DataFrame, note: str) -> Estimate:
    """Estimates with the same dimensions, as the rows of one."""
    first, marks = parts[0]._cells, {str(mark) for part in parts for mark in part._cells.data_vars} - {"cell"}
    nothing = xr.zeros_like(first["cell"], dtype=bool)
    return labelled(
        name,
        parts[0]._numbers.joined([part._numbers for part in parts[1:]]),
        {"row": labels, **{dim: first[dim].to_numpy() for dim in first["cell"].dims}},
        {mark: np.array([part._cells.get(mark, nothing) for part in parts]) for mark in sorted(marks)},
        first.attrs["steps"],
        first.attrs["time_name"],
        note=note,
    )


def _true_of_both(left: xr.Dataset, right: xr.Dataset, operands: tuple[xr.Dataset, xr.Dataset]) -> xr.Dataset:
    """The cells of a contrast, without the labels on which its two sides differ.

    Those are noted as `mixed`, so that a third operand cannot bring them back. The labels of a dimension stay.
    """
    mixed = {name for side in operands for name in side.attrs.get("mixed", ())}
    shared = set(left.coords) & set(right.coords)
    mixed |= {name for name in shared if not left[name].variable.broadcast_equals(right[name].variable)}
    labels = {name: label.variable for side in (right, left) for name, label in side.coords.items()}
    order = dict.fromkeys([*left.coords, *right.coords])
    kept = {name: labels[name] for name in order if name in left.dims or name not in mixed}
    attrs = {**operands[0].attrs, "mixed": frozenset(mixed), "is_ratio": False}
    return xr.Dataset({"cell": left["cell"].variable}, kept, attrs)


def _renumbered(cells: xr.Dataset) -> xr.Dataset:
    cell = cells["cell"]
    return cells.assign(cell=(cell.dims, np.arange(cell.size).reshape(cell.shape)))


def _positions(name: str, labels: np.ndarray, wanted: Any) -> Any:
    if isinstance(wanted, slice):
        above = True if wanted.start is None else labels >= wanted.start
        below = True if wanted.stop is None else labels <= wanted.stop
        found = np.flatnonzero(np.broadcast_to(above & below, labels.shape))
    elif np.ndim(wanted):
        found = np.array([p for value in wanted for p in np.atleast_1d(_positions(name, labels, value))])
        return np.unique(found) if name == "time" else found
    else:
        found = np.flatnonzero(labels == wanted)
        if found.size == 0 and labels.dtype.kind == "f" and not isinstance(wanted, str):
            found = np.flatnonzero(np.isclose(labels, wanted, rtol=1e-9, atol=0))
    if found.size == 0:
        raise DataError(f"{name}={wanted!r} is not among the labels: {listing(labels.tolist(), 10)}.")
    return int(found[0]) if found.size == 1 and not isinstance(wanted, slice) else found
