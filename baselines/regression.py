"""Cox regression by partial likelihood."""

from functools import partial
from typing import Any

from hazardry.baselines.influence import needs_robust_errors, units_of, wants_robust_errors
from hazardry.baselines.interval.regression import interval_cox
from hazardry.baselines.partial.likelihood import LIKELIHOODS, CoxProblem
from hazardry.baselines.proportional.estimation import estimate
from hazardry.baselines.proportional.fit import CoxFit
from hazardry.baselines.states.estimators import fit_transitions
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Competing, Interval, Surv
from hazardry.core.outcomes.admission import check_causes
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import Transition
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.states.sojourns import check_clock


def cox(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    relative_risk: str = "exp",
    center: bool = True,
    frailty: str | None = None,
    id: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | str | None = None,
    terms: Any = None,
    shared: Any = None,
    shared_baseline: Any = None,
    clock: str = "forward",
    heavy_ties: str = "shares",
    missing: str = "raise",
    merge_times: bool = True,
) -> Any:
    """Proportional hazards, h_i(t) = h(t) r(x_i), by maximum partial likelihood.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ terms`, with `strata(g)` for a baseline in each stratum. Terms inside `logistic()` enter
        through a logistic factor beside the exponential one: r = exp(u'β) expit(v'γ). `cluster(g)` gives
        errors that allow for dependence among the rows with the same g. A `Competing(...)`, `Transition(...)` or
        `Recurrent(...)` outcome has a baseline and coefficients for each kind of event. An `Interval(...)` outcome is
        fitted by the full likelihood, with a nonparametric baseline (Finkelstein 1986).
    ties
        "efron" or "breslow"; the baseline hazard follows the same rule, as in R. Or "exact", the conditional
        likelihood of matched sets and of discrete time, whose coefficients are log odds ratios and whose baseline
        hazard is Breslow's.
    relative_risk
        "exp" for exp(x'β); "logistic" for expit(x'γ), which is bounded; or "extended" for
        exp(x'γ) / (1 + exp(x'γ))^κ, where κ = 0 is the first and κ = 1 the second (De Blasi and Hjort 2007).
    center
        Whether x is measured from its mean. For "exp" this only moves `cumulative_baseline`; for the other two
        it is part of the model.
    frailty
        A column whose equal values share a gamma frailty of mean 1. Its variance maximises the likelihood with
        the frailties integrated out. Curves are for the cluster in `newdata`, averaged over what is not known of
        its frailty; or else for a frailty of 1.
    id, weights, sampling_weights, missing, merge_times
        As in `kaplan_meier`.
    robust
        Whether errors, in curves too, are those of the infinitesimal jackknife. By default they are if there are
        sampling weights, clusters, events that recur within `id`, or several causes or transitions, as in R.
        "coefficients" leaves the baseline's share of a curve's error as the model gives it, as R's `survfit` does.
    terms
        For some causes or transitions, the terms that they have: `{"ill -> dead": ["age"]}`. The others have all.
    shared
        The terms that have one coefficient in all transitions, `["sex"]`, or in some,
        `{"sex": ["healthy -> dead", "ill -> dead"]}`.
    shared_baseline
        Lists of transitions whose baselines are proportional: `[["healthy -> dead", "ill -> dead"]]`. All but the first
        of a list get the term `(baseline)`, their log hazard ratio to the first where every covariate is 0.
    clock
        "forward" if all hazards run on the study's clock; or "reset" if each runs on the time since its state was
        entered, which needs `id`. The rows stay on the study's clock.
    heavy_ties
        How the chances of causes and states move where a tenth of those in a state leave it at one time. "shares": so
        that those at risk are expected to make just the moves that were seen. "hazards": as at any other time and as in
        R, by the matrix exponential of each transition's own step, which then leaves too many behind. A shared
        baseline always moves as "hazards".

    Returns
    -------
    CoxFit
        Or, for several causes or transitions, a `TransitionCoxFit`, with `cumulative_incidence`,
        `state_probabilities` and `time_in_state`. For intervals, an `IntervalCoxFit`.

    References
    ----------
    Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34, 187-220.

    Finkelstein (1986). A proportional hazards model for interval-censored failure time data. Biometrics 42, 845-854.

    Lin, Wei, Yang and Ying (2000). Semiparametric regression for the mean and rate functions of recurrent events.
    Journal of the Royal Statistical Society B 62, 711-730.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.cox("Surv(years, died) ~ male + thickness + ulcer", hz.datasets.melanoma())
    >>> fit.summary()["estimate"].round(3).tolist()
    [0.459, 0.113, 1.167]
    """
    one_of("ties", ties, tuple(LIKELIHOODS))
    one_of("heavy_ties", heavy_ties, ("shares", "hazards"))
    if ties == "exact" and frailty is not None:
        raise DataError('A frailty cannot be fitted with exact ties. Use ties="efron", or put its column in strata().')
    rows: SurvivalData[Any] = prepare(
        formula,
        data,
        outcomes=(Surv, Competing, Transition, Recurrent, Interval),
        right_side="relative",
        id=id,
        weights=weights,
        sampling_weights=sampling_weights,
        missing=missing,
        merge_times=merge_times,
        cluster=frailty,
        logistic=True,
        specials=("offset", "cluster"),
        kept_apart=id if clock == "reset" else None,
    )
    check_clock(clock, rows)
    if rows.n_events == 0:
        raise DataError("There are no events, so the partial likelihood is flat. Check the event column.")
    if isinstance(rows.outcome, Interval):
        one_of("center", center, (True, False))
        others = (frailty, terms, shared, shared_baseline, robust or None, needs_robust_errors(rows) or None)
        if (ties, relative_risk) != ("efron", "exp") or rows.logistic.any() or any(one is not None for one in others):
            raise DataError(
                "With Interval() rows, cox takes plain terms, strata(), offset() and weights=, and has no rule for "
                "ties, other link, frailty or robust errors. hz.GammaChainCox takes frailty= and (1 | g)."
            )
        return interval_cox(rows, center)
    robust = _robust(rows, robust, ties)
    if isinstance(rows.outcome, Competing | Transition):
        if isinstance(rows.outcome, Competing):
            check_causes(rows.outcome)
        one_of("center", center, (True, False))
        if relative_risk != "exp" or rows.logistic.any() or frailty is not None:
            raise DataError(
                'Several causes or transitions take the "exp" relative risk, and no frailty. Use cluster(g) for rows '
                "that are dependent, or fit each on its own with Surv(...)."
            )
        return fit_transitions(rows, ties, robust, terms, shared, heavy_ties, shared_baseline, clock)
    if terms is not None or shared is not None or shared_baseline is not None:
        raise DataError("shared_baseline=, terms= and shared= are for a Competing(...) or Transition(...) outcome.")
    predictor = Predictor(rows, relative_risk, center, frailty_prior=None)
    make = partial(CoxFit, data=rows, ties=ties, relative_risk=relative_risk, center=center, robust=robust)
    return estimate(make, predictor, CoxProblem.of(predictor, ties), units_of(rows) if robust else None)


def _robust(rows: SurvivalData[Any], given: bool | str | None, ties: str) -> bool | str:
    """What `robust=` comes to for these rows."""
    one_of("robust", given, (None, True, False, "coefficients"))
    if given is False and needs_robust_errors(rows):
        raise DataError("Sampling weights and cluster() need robust errors. Leave out robust=False, or them.")
    has_states = isinstance(rows.outcome, Competing | Transition)
    is_usual = (has_states or wants_robust_errors(rows)) and ties != "exact" and rows.cluster_column is None
    robust = (needs_robust_errors(rows) or is_usual) if given is None else given
    if robust and ties == "exact":
        raise DataError('Exact ties have no robust errors, so no sampling weights or cluster(). Use ties="efron".')
    if robust and rows.cluster_column is not None:
        raise DataError("A frailty has no robust errors, so it takes no sampling weights or cluster(). Choose one.")
    return robust
