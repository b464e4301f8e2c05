"""Cox's model for each cause or transition: one Cox-type model of the rows stacked by transition."""

from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar

import numpy as np

from hazardry.core.borrowing.data import prepare_study, require_whole_weights
from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
from hazardry.core.checks import one_of
from hazardry.core.errors import Caution, DataError
from hazardry.core.likelihood.distributions import ConstantRate
from hazardry.core.likelihood.hazard import Hazard
from hazardry.core.likelihood.spline import Spline
from hazardry.core.outcomes import Competing, Outcome
from hazardry.core.outcomes.admission import check_causes
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import Transition
from hazardry.core.outcomes.visits import IntervalCompeting, Panel, Visits, with_transitions
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.priors.tail import Tail
from hazardry.core.states.allotment import BASELINE
from hazardry.core.states.sojourns import check_clock
from hazardry.core.states.stacking import Stacking
from hazardry.core.terms.centring import RISK_SET, Centring
from hazardry.core.terms.plain import DEFAULT_SCALE
from hazardry.core.terms.priors import NormalPrior
from hazardry.models.composed.model import ComposedModel
from hazardry.models.curves.tails import chosen_tail
from hazardry.models.gamma.baseline import GammaBaseline
from hazardry.models.likelihood.graphs import graphs
from hazardry.models.smooth.baseline import SmoothBaseline
from hazardry.models.smooth.cox import smooth_form
from hazardry.models.states.fit import MultiStateFit
from hazardry.models.states.hazards import FAMILIES, BetaProcesses, by_transition, scaled_chains
from hazardry.models.states.reset import ResetFit
from hazardry.models.states.visits import VisitsBaseline, VisitsFit, form_for_visits


class MultiStateCox(ComposedModel[Any]):
    """A model of moves between states, in which each transition has its own baseline hazard and relative risk.

    Transition q has the hazard dA_q(t) exp(x'β_q), under the Beta process in the sense of `BetaProcessCox`. When
    transitions out of one state jump at the same time, their chances add up, and are scaled to 1 if they exceed it.

    Parameters
    ----------
    formula, data
        `Transition(entry, exit, state, next_state, censored="none", id=subject) ~ terms`, with any of the terms of
        `BetaProcessCox`. Each transition gets its own copy of each term. States that are seen only at visits are
        written `Panel(time, state, id=subject, exact="dead", censored="alive")`, and events that repeat until a
        terminal one `Recurrent(entry, exit, event, terminal=died)`.
    transitions
        For a `Panel`, the moves that can be made directly: `["well -> ill", "ill -> dead"]`.
    baseline
        "beta-process", whose curves jump at the events; "gamma-chain", which has a hazard rate; "spline", whose hazard
        is smooth, and which is the one to extrapolate with; "exponential", for constant rates; or an instance of a
        `parts.Hazard`. The default is the first. Visits take the last three, and by default a spline.
    prior
        A `BetaProcess` or `GammaChain`, or a dict of them by transition. What is left out is scaled to each
        transition's own crude rate. Splines take one `Spline` for all.
    tail
        As in `GammaChainCox` or `SplineCox`.
    coef_prior
        As in `BetaProcessCox`. A dict may name a term for all transitions, `"age"`, or for one, `"ill -> dead: age"`.
    terms, shared, shared_baseline, clock
        The terms of some transitions, those that have one coefficient in several, the transitions whose baselines are
        proportional, and whether time starts anew in each state: as in `baselines.cox`.
    center, sd_prior, borrow
        As in `BetaProcessCox`.
    frailty, frailty_prior
        A column whose equal values share a gamma frailty, which multiplies all their hazards; and the mean of the
        exponential prior on its variance.
    id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "default", which is the baseline family's own sampler, or "nuts".

    References
    ----------
    Hjort (1990). Nonparametric Bayes estimators based on Beta processes in models for life history data. Annals of
    Statistics 18, 1259-1294.

    Examples
    --------
    >>> import hazardry as hz
    >>> spells = {"start": [0, 2, 0, 0], "stop": [2, 5, 3, 6], "state": ["well", "ill", "well", "well"]}
    >>> spells["to"] = ["ill", "dead", "dead", "well"]
    >>> model = hz.MultiStateCox("Transition(start, stop, state, to, censored=[]) ~ 1", spells)
    >>> model.fit(random_seed=1, progressbar=False).states
    ['ill', 'well', 'dead']
    """

    methods = ("default", "nuts")
    _prior_type = BetaProcess
    _outcome_types: ClassVar[tuple[type[Outcome], ...]] = (Transition, Panel, Recurrent)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        transitions: Any = None,
        baseline: str | Hazard | None = None,
        prior: Any = None,
        tail: Tail | str | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        terms: Any = None,
        shared: Any = None,
        shared_baseline: Any = None,
        clock: str = "forward",
        center: bool | str | None = None,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        if not isinstance(baseline, Hazard | None):
            one_of("baseline", baseline, (*FAMILIES, "spline", "exponential"))
        one_of("center", center, (None, True, False, RISK_SET))
        self.data = prepare_study(
            with_transitions(formula, transitions),
            data,
            borrow,
            outcomes=self._outcome_types,
            right_side="relative",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            wide=True,
        )
        check_clock(clock, self.data)
        if isinstance(self.data.outcome, Competing | IntervalCompeting):
            check_causes(self.data.outcome)
        at_visits = isinstance(self.data.outcome, Visits)
        baseline = ConstantRate() if baseline == "exponential" else baseline or ("beta-process", "spline")[at_visits]
        if at_visits and isinstance(baseline, str) and baseline in FAMILIES:
            raise DataError(f'Visits need a smooth hazard, not a {baseline}. Pass baseline="spline" or "exponential".')
        self._stacking = stacking = Stacking(
            self.data.whole, terms, shared, center is not False, shared_baseline, clock
        )
        self._fit_type = VisitsFit if at_visits else ResetFit if clock == "reset" else MultiStateFit
        stacking.check_rank(wide=True)
        is_smooth = isinstance(baseline, Hazard) or baseline == "spline"
        priors = [] if is_smooth else by_transition(prior, str(baseline), stacking)
        is_written = any(one != FAMILIES[str(baseline)]() for one in priors)
        moves = center == RISK_SET or (center is None and not is_written)
        predictor = Predictor(stacking.data, "exp", RISK_SET if moves else False, frailty_prior)  # stacking centres x
        predictor.coefficients.prior = _default_prior(stacking)
        self._hold(predictor, _by_effect(coef_prior, stacking), sd_prior)
        filled: list[Any]
        if is_smooth:
            form, tail = (partial(form_for_visits, stacking) if at_visits else smooth_form)(
                predictor, _smooth(baseline, prior), tail
            )
            self._baseline = (partial(VisitsBaseline, stacking) if at_visits else SmoothBaseline)(predictor, form, tail)
            filled = [form]
        elif baseline == "gamma-chain":
            self._baseline = chains = GammaBaseline(predictor, scaled_chains(stacking, priors))
            filled, tail = list(chains.priors.values()), chosen_tail(tail, is_written)
        elif tail is None:
            require_whole_weights(self.data, "A Beta process")
            self._baseline = processes = BetaProcesses(predictor, stacking, priors)
            filled = processes.priors
        else:
            raise DataError('A Beta process has no hazard for tail= to carry on. Pass baseline="spline".')
        self._structure = deepcopy({"baseline_priors": filled, "terms": terms, "shared": shared, "tail": tail})
        self._structure["shared_baseline"] = deepcopy(shared_baseline)
        self._structure["baseline"] = baseline.name if isinstance(baseline, Hazard) else baseline
        self._structure["center"] = RISK_SET if moves else center is not False

    def _build(self, pm: Any) -> Any:
        terms = super()._build(pm)
        return graphs().sum_by(terms, self._stacking.source) if terms.ndim else terms

    def _remedy(self) -> str:
        instead = "" if self._predictor.centring.moves else f'Pass center="{RISK_SET}", or else use'
        return f"{instead or 'Use'} hz.baselines.cox, which has no such prior and suits small strata."

    def _make_fit(self, **shared: Any) -> MultiStateFit:
        return self._fit_type(**shared, **self._structure)

    def _find_unbounded(self) -> np.ndarray:
        """Visits do not say which moves were made. A rate that they leave open is found in the posterior instead."""
        is_exact = self._stacking.outcome.is_exact
        return super()._find_unbounded() if is_exact else np.zeros(len(self._stacking.data.terms), dtype=bool)

    def _inflation_cautions(self, fit: Any) -> list[Caution]:
        return super()._inflation_cautions(fit) if self._stacking.outcome.is_exact else []


class CauseSpecificCox(MultiStateCox):
    """Competing risks, with a baseline hazard and coefficients for each cause.

    This is `MultiStateCox` with one state that can be left. Terms are labelled `cause: term`.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ terms`, or `Competing(entry, exit, cause, ...)`. Causes that are
        found at visits are written `Competing(Interval(left, right), cause, ...)`.
    baseline, prior, tail, coef_prior, sd_prior, borrow, terms, shared, shared_baseline, center
        As in `MultiStateCox`, with the causes for the names of the transitions.
    frailty, frailty_prior, id, weights, missing, merge_times
        As in `MultiStateCox`.

    References
    ----------
    Hjort (1990). Nonparametric Bayes estimators based on Beta processes in models for life history data. Annals of
    Statistics 18, 1259-1294.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.CauseSpecificCox('Competing(years, status, censored="alive") ~ ulcer', hz.datasets.melanoma())
    >>> model.fit(random_seed=1, progressbar=False).summary().index.tolist()
    ['melanoma: ulcer', 'other: ulcer']
    """

    _outcome_types = (Competing, IntervalCompeting)


def _smooth(baseline: str | Hazard, prior: Any) -> Spline | Hazard:
    if not isinstance(baseline, Hazard):
        if not isinstance(prior, Spline | None):
            raise DataError(f'With baseline="spline", prior must be one hz.Spline for all; not {prior!r}.')
        return prior or Spline()
    if baseline.accelerates or prior is not None:
        raise DataError("Causes and states take a Hazard that covariates multiply, with its own priors and no prior=.")
    return baseline


def _default_prior(stacking: Stacking) -> NormalPrior:
    """That of a single event, with each column's spread taken over the rows of its own transitions."""
    data, centring, effects = stacking.data, Centring(stacking.data, RISK_SET), stacking.allotment.effects
    weight = np.bincount(stacking.transition, data.row_weights, len(stacking.moves))
    share = np.array([weight @ effect.acts_on for effect in effects]) / weight.sum()
    if not stacking.shares_baselines:
        spread, sd = centring.spread(data.x), centring.sd(data.x)
        return NormalPrior(data.terms, DEFAULT_SCALE / np.where(spread == sd, sd / np.sqrt(share), spread))
    original, plain = stacking.original, [effect for effect in effects if effect.key != BASELINE]
    keys = [effect.key for effect in plain]
    sds = DEFAULT_SCALE / Centring(original, True).spread(original.x)[keys]
    # Baselines are compared at covariates of 0. If those are far from the data, their difference must be left as free.
    differs = [
        [effect.acts_on[q] != effect.acts_on[leader] for effect in plain]
        for q, leader in enumerate(stacking.allotment.leader)
        if q != leader
    ]
    between = np.sqrt((2 * DEFAULT_SCALE) ** 2 + np.array(differs) @ (sds * original.x_mean[keys]) ** 2)
    return NormalPrior(data.terms, np.append(sds, between))


def _by_effect(coef_prior: Any, stacking: Stacking) -> Any:
    """A dict of priors with the stacked columns for its names. One for a transition overrules one for all."""
    if not isinstance(coef_prior, Mapping):
        return coef_prior
    named = {}
    for name in map(str, coef_prior):
        named[name] = [name] if name in stacking.data.terms else [e.name for e in stacking.allotment.effects_of(name)]
        if not named[name]:
            raise DataError(f"coef_prior names {name!r}, which terms= leaves out. Drop one of them.")
    priors = {str(name): prior for name, prior in coef_prior.items()}
    return {
        column: priors[name] for name in sorted(named, key=lambda name: -len(named[name])) for column in named[name]
    }
