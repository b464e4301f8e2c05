"""Fine and Gray's (1999) regression on the subdistribution hazard, -d log(1 - F) of one cause.

It is Cox's partial likelihood, but a subject who fails from another cause at T stays at risk afterwards, with the
weight G(t-) / G(T-), where G is the Kaplan-Meier curve of the censoring times. The weight is a factor of the time and
a factor of the subject, so the sums over risk sets still take one pass.

The robust errors add what a subject does to an estimate through G, the paper's ψ = ∫ q(u) / Y(u) dM^c(u). Here M^c is
the martingale of being censored, and q(u) sums the weighted terms of those who failed otherwise before u, at the
events from u on.
"""

import operator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.influence import units_of
from hazardry.baselines.partial.likelihood import CoxProblem, Factors, PartialLikelihood
from hazardry.baselines.proportional.estimation import estimate
from hazardry.baselines.proportional.fit import CoxFit
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError, listing
from hazardry.core.events.risk_sets import RiskSets, sum_over_spells
from hazardry.core.formula.words import spelt_as_in
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.admission import check_causes
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.results.covariate_paths import Who
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows

_MOST_CENSORING_GROUPS = 100


def fine_gray(
    formula: str,
    data: Any,
    *,
    cause: Any = None,
    censoring_by: str | None = None,
    id: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "FineGrayFit":
    """Regression on the cumulative incidence of one cause: 1 - F(t | x) = (1 - F0(t))^exp(x'β).

    A coefficient says whether a covariate raises the chance of the cause, which it can also do by lowering the hazards
    of the others. For effects on the hazard itself, give `cox` the same outcome. Censoring must not depend on the
    covariates, other than through the strata and `censoring_by`. Ties follow Breslow's rule, and errors are robust.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ terms`, with `strata(g)` for a baseline and a distribution of
        censoring in each stratum, and `cluster(g)` for rows that are not independent. With
        `Competing(entry, exit, ...)` the weights allow for delayed entry too (Geskus 2011), and the errors take them
        as known.
    cause
        The cause to model. It may be left out if there is only one.
    censoring_by
        A column of labels, each of which has its own distribution of censoring.
    id, weights, sampling_weights, missing, merge_times
        As in `kaplan_meier`.

    Returns
    -------
    FineGrayFit
        With `cumulative_incidence`, and the tests and checks of a Cox fit.

    References
    ----------
    Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing risk. *Journal of the
    American Statistical Association* 94, 496-509.

    Geskus (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model under both left
    truncation and right censoring. *Biometrics* 67, 39-49.

    Examples
    --------
    >>> import hazardry as hz
    >>> formula = 'Competing(years, status, censored="alive") ~ thickness + ulcer'
    >>> fit = hz.baselines.fine_gray(formula, hz.datasets.melanoma(), cause="melanoma")
    >>> fit.summary()["estimate"].round(3).tolist()
    [0.1, 1.173]
    """
    rows = prepare(
        formula,
        data,
        outcomes=(Competing,),
        right_side="relative",
        id=id,
        weights=weights,
        sampling_weights=sampling_weights,
        missing=missing,
        merge_times=merge_times,
        specials=("offset", "cluster"),
        kept_apart=censoring_by,
    )
    check_causes(rows.outcome)
    causes = list(rows.outcome.causes)
    chosen = (
        causes[0] if cause is None and len(causes) == 1 else spelt_as_in(pd.Series(causes, dtype="category"), cause)
    )
    if np.ndim(chosen) or chosen not in causes:
        raise DataError(f"cause= must name the cause to model, one of {listing(causes, 10)}; not {cause!r}.")
    chosen, predictor = causes[causes.index(chosen)], Predictor(rows, frailty_prior=None)
    make = partial(FineGrayFit, data=rows, cause=chosen, ties="breslow", relative_risk="exp", center=True, robust=True)
    return estimate(make, predictor, _problem(predictor, chosen), units_of(rows))


class Censored(NamedTuple):
    """The rows that share a distribution of censoring.

    Attributes
    ----------
    observed : RiskSets
        Their ordinary risk sets, in which the event is being censored. The other rows have no weight there.
    followed : ndarray, shape (slots,)
        G just before the end of each slot or, with delayed entry, Y / S(t-), which holds the chance of entry too.
    stays : ndarray, shape (rows,)
        One over that at a row's exit if it is one of these and fails from another cause, and otherwise 0.
    """

    observed: RiskSets
    followed: np.ndarray
    stays: np.ndarray


class SubdistributionRisk(RiskSets):
    """Risk sets in which those who fail from another cause stay, with a weight that falls.

    Attributes
    ----------
    parts : list of Censored
        One for each value of `censoring_by`.
    """

    def __init__(self, data: SurvivalData[Competing], cause: int) -> None:
        outcome, label = data.outcome, np.zeros(len(data.weights), dtype=np.int64)
        super().__init__(replace(outcome, event=outcome.cause == cause), data.weights, data.group)
        self.is_delayed = bool(((outcome.entry > 0) & ~data.follows).any())
        if data.kept_apart is not None:
            label[data.row_of] = pd.factorize(data.frame[data.kept_apart])[0]
            check_count("groups in censoring_by", label.max() + 1, _MOST_CENSORING_GROUPS, "Merge its values.")
        self.parts = [self._censored(data, label == one) for one in range(label.max() + 1)]

    def sum_at_risk(self, values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        staying = (_times(part.followed, self.sum_departed(part, values, factor)) for part in self.parts)
        return sum(staying, super().sum_at_risk(values, factor))

    def sum_while_at_risk(self, values: np.ndarray) -> np.ndarray:
        later = (
            _times(part.stays, self._later.sum_while_at_risk(_times(part.followed, values))) for part in self.parts
        )
        return sum(later, super().sum_while_at_risk(values))

    def sum_departed(self, part: Censored, values: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        """For each slot, Σ weight × factor × value × `stays` over the rows that left before it."""
        return self._later.sum_at_risk(values, factor * part.stays)

    def sum_onwards(self, part: Censored, values: np.ndarray) -> np.ndarray:
        """For each slot, the sum of a value times `followed` over it and the later ones of its stratum."""
        return sum_over_spells(
            _times(part.followed, values), np.arange(len(self.time)), self.bounds[self.group + 1] - 1
        )

    def _censored(self, data: SurvivalData[Competing], is_own: np.ndarray) -> Censored:
        outcome, weights = data.outcome, data.weights * is_own
        observed = RiskSets(replace(outcome, event=~outcome.event & ~data.is_followed), weights, data.group)
        at_risk = observed.n_at_risk
        leaving = RiskSets(outcome, weights, data.group).n_events if self.is_delayed else observed.n_events
        spared = pd.Series(1 - np.divide(leaving, at_risk, out=np.zeros_like(at_risk), where=at_risk > 0))
        before = spared.groupby(self.group).cumprod().groupby(self.group).shift(fill_value=1.0).to_numpy()
        if self.is_delayed and (is_late := (before < 1e-12) & (at_risk > 0)).any():
            last = np.flatnonzero(before[: is_late.argmax()] >= 1e-12)[-1]
            raise DataError(
                f"Everyone at risk fails at {self.time[last]:g}, before others enter, so the weights "
                "are undefined. Start the analysis later: raise the entry times, and leave out the earlier exits."
            )
        followed = at_risk / np.maximum(before, 1e-12) if self.is_delayed else before
        departs = outcome.event & ~self.event & is_own
        return Censored(
            observed, followed, np.divide(1.0, followed[self.last], out=np.zeros(len(departs)), where=departs)
        )

    @cached_property
    def _later(self) -> RiskSets:
        """The same slots, with each row at risk from its exit to the end of its stratum."""
        later = copy(self.parts[0].observed)
        later.first, later.last = self.last + 1, self.bounds[self.group[self.last] + 1] - 1
        later.by_entry, later.weights = np.arange(len(self.last)), self.weights
        return later


class SubdistributionLikelihood(PartialLikelihood):
    """The weighted partial likelihood. Its sums of martingales include ψ, unless entry is delayed."""

    risk: SubdistributionRisk

    def martingale_sums(self, values: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        sums, steps = super().martingale_sums(values, columns), self.by_slot(self.hazard[:, None] * values)
        for part in () if self.risk.is_delayed else self.risk.parts:
            observed = part.observed
            departed = self.risk.sum_departed(part, np.ones((len(self.r), 1)) if columns is None else columns, self.r)
            q = departed * self.risk.sum_onwards(part, steps)
            inverse = np.divide(1.0, observed.n_at_risk, out=np.zeros(len(q)), where=observed.n_events > 0)
            expected = observed.sum_while_at_risk(_times(observed.n_events * inverse**2, q))
            censored = _times(observed.event * inverse[observed.last], q[observed.last])
            sums = sums + _times(observed.weights > 0, censored - expected)
        return sums


def _times(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row of `values` times its factor."""
    return factor.reshape(-1, *[1] * (values.ndim - 1)) * values


def _problem(predictor: Predictor, cause: Any) -> CoxProblem:
    data = predictor.data
    risk = SubdistributionRisk(data, data.outcome.causes.index(cause))
    factors = Factors.of(risk, "breslow")
    return CoxProblem(predictor.fitted, risk, factors, data.x_spread, likelihood=SubdistributionLikelihood)


@record("fine_gray")
@dataclass(eq=False, repr=False, kw_only=True)
class FineGrayFit(CoxFit):
    """What `fine_gray` returns. Its coefficients are log ratios of subdistribution hazards.

    The model says nothing of the other causes. So `survival` is 1 - F, the chance of not having failed from this one,
    whether alive or not; `given=` means not having failed from it by then; and `quantile` is when F reaches a level.

    Attributes
    ----------
    cause
        The one that is modelled.
    """

    cause: Any

    @property
    def title(self) -> str:
        return "Fine-Gray regression"

    def details(self) -> dict[str, str]:
        return super().details() | {"Method": f"subdistribution hazard of {self.cause}, Breslow ties"}

    _ratio_name = "Subdistribution hazard ratio"

    def cumulative_incidence(
        self, newdata: Any = None, times: Any = None, *, given: float | None = None, subject: str | None = None
    ) -> Estimate:
        """F(t), the chance of having failed from the cause by time t.

        Parameters
        ----------
        newdata, times, given, subject
            As in `survival`.

        Returns
        -------
        Estimate
            Over `row`, `cause` (the one) and `time`.
        """
        rows = self._who(newdata, given, subject)
        return self._curve("Cumulative incidence", self._incidence, rows, times, "incidence", cause=[self.cause])

    def _stated(self, name: str, who: Who) -> str:
        full = super()._stated(name, who)
        return full + f", among all without {self.cause} by then, alive or not" * (
            full != name and len(self.data.outcome.causes) > 1
        )

    def _incidence(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._survival(rows, times).combine(operator.sub, 1.0, reflected=True)

    def _summary_curves(self) -> Estimate:
        return self._at_summary_times("Cumulative incidence", self._incidence, [self.cause])

    @cached_property
    def _problem(self) -> CoxProblem:
        return _problem(self._predictor, self.cause)
