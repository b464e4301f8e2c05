"""Hazard ratios and linear predictors, for the fits in which covariates multiply the hazard."""

import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.checks import positive
from hazardry.core.data import SurvivalData
from hazardry.core.effects.contrasts import Contrasts
from hazardry.core.effects.subgroups import subgroup_ratios
from hazardry.core.effects.typical import contrasted_subjects
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.design import plain_name
from hazardry.core.results.estimate import Estimate, labelled, numbers_of
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import Rows

BASIS = re.compile(r"^(?:bs|ns|poly)\(.*\)\[\d+\]$")
Places = Mapping[str, Mapping[int, int]]
"""For each cause or transition by name, or else under "", the place among the coefficients of each of its columns."""


class LogRatios(NamedTuple):
    """The coefficients that are logarithms of ratios.

    Attributes
    ----------
    others
        For two sets of rows, and shares of shape (means, rows): by cause, the means of what the terms that are no
        plain columns add between the two.
    """

    name: str
    coefficients: Estimate
    places: Places | None = None
    others: Callable[[Rows, Rows, np.ndarray], Mapping[str, Uncertainty]] | None = None


class RatiosFit:
    """A fit in which covariates may multiply the hazard."""

    data: SurvivalData[Any]

    def hazard_ratios(
        self,
        per: Mapping[str, float] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        of: str | None = None,
        by: Any = None,
    ) -> Estimate:
        """The factor by which each term multiplies the hazard. A Bayesian `estimate` is the posterior median.

        Terms with no one ratio are left out: splines, smooths and `logistic()` terms. An interaction's figure is the
        ratio of two ratios. The ratio of one of its parts depends on the others, and the label says at which values it
        holds. A nested term, as in `g/x`, is the ratio within its group.

        Parameters
        ----------
        per : dict, optional
            For a numeric term, the difference that its ratio is for, such as `{"age": 10}`.
        at : dict, optional
            One or more values for columns in interactions, such as `{"age": 60}`. By default a column is at its mean
            or, if it is a category or has two values, at each of those.
        of, by : str and list of str, optional
            For the subgroups of a trial: a treatment, and columns that it interacts with or has a random slope for. The
            result is its ratio within each level of each column, or within each third of a numeric one. A term
            that splits a column, such as `I(age > 75)`, gives its own groups. Any other interactions are averaged
            over the subjects of that subgroup, on the log scale.

        Returns
        -------
        Estimate
            Over `term`, with a `label` such as `rx: Lev+5FU vs Obs`. Its `plot()` is a forest plot. Subgroups have
            the `events` and `subjects` of both arms, and `p_interaction`, which is small if the subgroups differ.

        Examples
        --------
        >>> import hazardry as hz
        >>> fit = hz.baselines.cox("Surv(years, died) ~ ulcer + age", hz.datasets.melanoma())
        >>> fit.hazard_ratios(per={"age": 10}).to_frame()["label"].tolist()
        ['ulcer: 1 vs 0', 'age: per 10']
        """
        logs = self._log_ratios()
        if of is None and by is None:
            return hazard_ratios(self.data, logs.coefficients, per, at, logs.name, logs.places)
        if at is not None:
            raise DataError("Subgroups take no at=, since each is averaged over its own subjects.")
        terms = logs.coefficients.to_frame()["term"].tolist()
        places = _places_by_name(self.data, terms) if logs.places is None else logs.places

        def change(after: Rows, before: Rows, shares: np.ndarray) -> dict[str, Uncertainty]:
            moved, found = shares @ (after.x - before.x), {}
            others = logs.others(after, before, shares) if logs.others else {}
            for cause, present in places.items():
                place = np.repeat([*present.values(), 0], len(shares))
                weight = np.append(moved[:, list(present)].T, np.zeros(len(shares)))
                plain = numbers_of(logs.coefficients).take(place).scaled(weight).total(np.ones(len(present) + 1))
                if cause in others:
                    found[cause] = plain.combine(operator.add, others[cause], False)
                elif moved[:, list(present)].any():
                    found[cause] = plain
            return found

        return subgroup_ratios(self.data, of, by, per, change, logs.name, getattr(self, "cause", None))

    def _log_ratios(self) -> LogRatios:
        raise NotImplementedError


class ProportionalFit(RatiosFit):
    """The calls of a fit that has `coefficients()` and a predictor."""

    _predictor: Any
    _acts_on_time: bool
    _ratio_name = "Hazard ratio"

    def linear_predictor(self, newdata: Any = None) -> Estimate:
        """The sum of all the terms, before the link. Under the exponential link it is the log relative risk.

        Parameters
        ----------
        newdata
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row`. It is measured from the fit's centre, so only differences within a stratum have a meaning.
        """
        if len(self._predictor.breaks):
            raise DataError("With tv() a subject's log risk changes with time. Use coefficients(times), or hazard().")
        rows = self.data.rows(newdata)
        return labelled("Linear predictor", self._linear_predictor(rows), {"row": rows.labels})

    def effect(self, name: str, values: Any = None, *, reference: Any = None) -> Estimate:
        """How the linear predictor changes with one covariate. Under the exponential link, a log hazard ratio.

        All the terms that hold the covariate count, be they splines, smooths or interactions. The other covariates
        are at their medians or commonest levels, and random effects at 0.

        Parameters
        ----------
        name
            A column of the data.
        values
            Its values. By default its levels or, if it has many, a grid over its range.
        reference
            The value with which they are compared. By default the first level, or the median.

        Returns
        -------
        Estimate
            Over `row`, labelled by the values. Its `plot()` is a curve with a band.

        Examples
        --------
        >>> import hazardry as hz
        >>> fit = hz.baselines.cox("Surv(years, died) ~ log(thickness)", hz.datasets.melanoma())
        >>> fit.effect("thickness", [1, 2], reference=1).exp().values.round(2)
        array([1.  , 1.77])
        """
        subjects, is_curve = contrasted_subjects(self.data, name, values, reference)
        numbers, each = self._linear_predictor(self.data.rows(subjects)), np.arange(1, len(subjects))
        what = "Log hazard ratio" if self._predictor.is_exponential else "Linear predictor"
        what = "Log time ratio" if self._acts_on_time else what
        title = f"{what} against {name} = {_shown(subjects[name].iloc[0])}"
        difference = numbers.take(each).combine(operator.sub, numbers.take(0 * each), False)
        labels = subjects[[name]].iloc[1:].reset_index(drop=True)
        title += "".join(f", at {other} = {_shown(subjects[other].iloc[0])}" for other in _partners(self.data, name))
        return labelled(title, difference, {"row": labels}, time_name=name, along_rows=is_curve)

    def _log_ratios(self) -> LogRatios:
        if (link := self._predictor.link) != "exp":
            raise DataError(
                f'Under the "{link}" relative risk no covariate multiplies the hazard by a constant, so there are no '
                'hazard ratios. Compare curves with standardize(), or fit with relative_risk="exp".'
            )
        return LogRatios(self._ratio_name, self.coefficients())  # type: ignore[attr-defined]

    def _linear_predictor(self, rows: Rows) -> Uncertainty:
        raise NotImplementedError


def hazard_ratios(
    data: SurvivalData[Any],
    coefficients: Estimate,
    per: Mapping[str, float] | None,
    at: Mapping[str, Any] | None,
    name: str = "Hazard ratio",
    places: Places | None = None,
) -> Estimate:
    """exp of the effects of those coefficients that are the log of a ratio, over `term`, with a `label` for each.

    A coefficient's term is a column of the design, perhaps after a cause or a transition and ": ". Where it has several
    ratios, the first keeps that name and the others add where they hold, after " | ".
    """
    if per is not None and not isinstance(per, Mapping):
        raise DataError(f'per must be a dict of units by term, such as {{"age": 10}}, not {per!r}.')
    labels = {column: text for column in data.terms if (text := _ratio_label(data, column, per or {}))}
    if unknown := [key for key in per or {} if key not in labels or "[" in key]:
        numeric = [key for key in labels if "[" not in key]
        raise DataError(f"per names {listing(unknown)}, but the numeric terms with a ratio are {listing(numeric, 20)}.")
    terms = coefficients.to_frame()["term"].tolist()
    found = [one for one in effects_of(data, terms, at, places) if one.column in labels]
    if not found:
        raise DataError(
            "No term of this fit has one hazard ratio: a spline, a smooth or a logistic() term changes the hazard by a "
            "factor that depends on where it starts. Compare cumulative_hazard() or survival() of two subjects."
        )
    place, weight = np.zeros((2, max(len(one.weights) for one in found), len(found)))
    for k, one in enumerate(found):
        unit = positive(f"per[{one.column!r}]", (per or {}).get(one.column, 1.0))
        place[:, k] = np.resize(list(one.weights), len(place))
        weight[: len(one.weights), k] = unit * np.array(list(one.weights.values()))
    sums = (
        numbers_of(coefficients).take(place.astype(np.int64).ravel()).scaled(weight.ravel()).total(np.ones(len(place)))
    )
    texts = [f"{one.cause}: " * bool(one.cause) + labels[one.column] + one.condition for one in found]
    axis = pd.DataFrame({"label": texts}, index=pd.Index([one.term for one in found], name="term"))
    return labelled(name, sums.exp(by_median=True), {"term": axis}, is_ratio=True)


class TermEffect(NamedTuple):
    """The effect of a column on one cause, as a weight for each of some coefficients by their places.

    `condition` is empty, or says where that holds, as in ", at age = 60".
    """

    term: str
    cause: str
    column: str
    condition: str
    weights: dict[int, float]


def effects_of(
    data: SurvivalData[Any], terms: list[str], at: Mapping[str, Any] | None = None, places: Places | None = None
) -> list[TermEffect]:
    """Those of the coefficients called `terms`, in their order. One that is shared has one for all that agree."""
    contrasts, places = Contrasts(data, at), _places_by_name(data, terms) if places is None else places
    by_place: dict[int, dict[str, list[TermEffect]]] = {}
    for cause, present in places.items():
        for j, own in present.items():
            held = "".join(f", with {name} held fixed" for name in contrasts.entangled(j, present)[:1])
            by_place.setdefault(own, {})[cause] = [
                TermEffect(
                    f" | {where}" * bool(k),
                    cause,
                    data.terms[j],
                    f", at {where}" * bool(where) + held,
                    {present[c]: w for c, w in weights.items()},
                )
                for k, (weights, where) in enumerate(contrasts.of(j, present))
            ]
    found = []
    for own, by_cause in sorted(by_place.items()):
        first, *others = ([one[3:] for one in each] for each in by_cause.values())
        if all(other == first for other in others):
            each = next(iter(by_cause.values()))
            cause = terms[own][: -len(each[0].column)].removesuffix(": ")
            found += [one._replace(term=terms[own] + one.term, cause=cause) for one in each]
        else:
            found += [
                one._replace(term=f"{one.cause}: {one.column}{one.term}") for each in by_cause.values() for one in each
            ]
    return found


def _places_by_name(data: SurvivalData[Any], terms: list[str]) -> Places:
    places: dict[str, dict[int, int]] = {}
    for place, term in enumerate(terms):
        column = term if term in data.terms else next((c for c in data.terms if term.endswith(f": {c}")), None)
        if column is not None:
            places.setdefault(term.removesuffix(column), {})[data.terms.index(column)] = place
    return places


def _shown(value: Any) -> str:
    return format(value, "g" if isinstance(value, float) else "")


def _partners(data: SurvivalData[Any], name: str) -> list[str]:
    """The other columns in the terms that hold a column."""
    each = ([c for key in parts for c in data.design.factor(key).columns] for parts in data.design.parts)
    return list(dict.fromkeys(other for columns in each if name in columns for other in columns if other != name))


def _ratio_label(data: SurvivalData[Any], column: str, per: Mapping[str, float]) -> str | None:
    """Such as `rx: Lev+5FU vs Obs`; or None if the exponential of this column's coefficient means nothing."""
    j, factors = data.terms.index(column), _factors(column)
    kinds = {
        special.kind
        for special in data.specials
        if special.kind not in ("offset", "cluster", "const", "random")
        and j in data.columns_of(special.expressions[0].name)
    }
    if column == "Intercept" or data.logistic[j] or kinds - {"tv"} or any(map(BASIS.match, factors)):
        return None
    if len(factors) > 1:
        text = " × ".join(_contrast(data, factor) for factor in factors)
        return f"{text}, per {per[column]:g}" if column in per else text
    text = _contrast(data, column)
    if text == column:
        is_binary = column not in per and np.isin(data.x[:, j], (0.0, 1.0)).all()
        text += ": 1 vs 0" if is_binary else f": per {per[column]:g}" if column in per else ": per unit"
    return text + " (average over time)" * ("tv" in kinds)


def _contrast(data: SurvivalData[Any], factor: str) -> str:
    for name, reference in data.references.items():
        if factor.startswith(f"{name}[") and factor.endswith("]"):
            level, shown = factor[len(name) + 1 : -1], plain_name(name)
            return f"{shown}: {level[2:]} vs {reference}" if level.startswith("T.") else f"{shown} = {level}"
    return factor


def _factors(column: str) -> list[str]:
    """The factors of an interaction: the parts between those colons that are in no bracket."""
    parts, depth = [""], 0
    for character in column:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
