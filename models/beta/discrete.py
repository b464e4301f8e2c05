"""The Beta process in discrete time as the baseline of a Cox-type model: the model of a life table."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.errors import Caution, DataError, refuse_rows
from hazardry.core.events.cuts import spread_runs
from hazardry.core.events.lattice import lattice_times
from hazardry.core.limits import check_count, check_memory
from hazardry.core.paths import Paths
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.models.beta import marginal
from hazardry.models.beta.marginal import filled_in
from hazardry.models.checking.partial import partial_regression
from hazardry.models.composed.baseline import Baseline
from hazardry.models.likelihood.graphs import graphs
from hazardry.samplers.beta.discrete import LOG_ODDS, DiscreteSampler, Trials
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma.space import log_gamma
from hazardry.samplers.numeric.keyed import keyed_uniforms
from hazardry.samplers.regression.choice import hamiltonian

MAX_PERIODS = 2_000


class DiscreteBaseline(Baseline):
    """A chance of failing for each stratum and period, whose logits are the variable `log_odds`."""

    def __init__(self, predictor: Predictor, prior: BetaProcess, logistic: bool) -> None:
        data, period = predictor.data, float(prior.period or 0)
        if predictor.free_kappa or len(predictor.breaks) or predictor.centring.moves:
            raise DataError('BetaProcess(period=) takes no "extended" link, tv() term or moving centre. Drop one.')
        ends = np.array([data.outcome.start, data.outcome.exit]) / period
        entered, ended = np.round(ends).astype(np.int64)
        refuse_rows(
            (np.abs(ends - np.round(ends)) > 1e-7).any(axis=0) | (ended == 0),
            data.labels,
            f"With period={period:g}, every time must be the end of a period, from {period:g} on",
            "Give an event the end of its period, and a withdrawal the end of the last period that it survived.",
        )
        self.n_periods = int(ended.max())
        check_count("periods", self.n_periods, MAX_PERIODS, "Leave period= out, for continuous time.")
        check_memory(
            "The rows of each period", 12.0 * np.sum(ended - entered), "Leave period= out, for continuous time."
        )
        typical_risk = 1.0 if predictor.is_exponential else 0.5
        self.prior = replace(filled_in(replace(prior, period=None), data, typical_risk), period=period)
        self.prior.check_covers(self.n_periods * period)
        self._predictor, self.ties = predictor, "breslow" if logistic else "efron"
        self._a, self._b = (np.tile(shape, len(data.groups)) for shape in shapes(self.prior, 0, self.n_periods))
        row, number = spread_runs(entered, ended)
        dies = data.outcome.event[row] & (number == ended[row] - 1)
        trials = Trials(row, data.group[row] * self.n_periods + number, data.weights[row], dies, logistic, self._a)
        deaths, others = (trials.by_period(trials.weight * which) for which in (dies, ~dies * typical_risk))
        self._trials = trials._replace(log_odds=np.log((self._a + deaths) / (self._b + others)))

    def describe(self) -> dict[str, str]:
        return {"Baseline prior": repr(self.prior)}

    def cautions(self) -> list[Caution]:
        return marginal.cautions(self.prior, self._predictor.data)

    def coords(self) -> dict[str, Any]:
        data, ends = self._predictor.data, lattice_times(np.arange(1, self.n_periods + 1), self.prior.period or 0)
        strata = [data.group_name(group) for group in range(len(data.groups))]
        return {"period": [f"{end:.13g}{f' | {name}' * bool(name)}" for name in strata for end in ends]}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {LOG_ODDS: ("period",)}

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return {LOG_ODDS: _draw(self._a, self._b, rng, (n, len(self._a)))}

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        import pytensor.tensor as pt

        def density(value: Any, a: Any, b: Any) -> Any:
            return -a * pt.softplus(-value) - b * pt.softplus(value) - pt.special.betaln(a, b)

        law = {"logp": density, "random": _draw, "support_point": lambda _, size, a, b: pt.log(a / b)}
        log_odds = pm.CustomDist(LOG_ODDS, self._a, self._b, **law, class_name="LogitBeta", dims="period")
        row, period, _, dies, logistic, _ = self._trials
        log_r = pt.as_tensor_variable(self._predictor.fitted.graph(pm, coefficients))[row]
        # The log of the chance of dying under the logistic link, and of surviving under the exponential one.
        plain = log_r - pt.softplus(-log_odds[period]) if logistic else -pt.softplus(log_odds[period]) * pt.exp(log_r)
        is_plain = dies == logistic
        return graphs().sum_by(pt.switch(is_plain, plain, pt.log1mexp(pt.switch(is_plain, -1.0, plain))), row)

    def sampler(self, method: str) -> Sampler | None:
        if method == "gibbs":
            raise DataError('method="gibbs" is for continuous time. Leave method= out.')
        return None if method == "nuts" else self._sampler

    @cached_property
    def _sampler(self) -> Sampler:
        predictor = self._predictor
        regression = hamiltonian(partial_regression(predictor, "efron")) if predictor.size else None
        return DiscreteSampler(self._trials, self._a, self._b, predictor.fitted, regression)


def shapes(prior: BetaProcess, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The two shapes of the Beta priors of some periods, which are numbered from 0."""
    guessed = prior.mean.cumulative_hazard(np.arange(first, stop + 1) * (prior.period or 0)).clip(max=1e6)
    c, rise = prior.concentration_at(guessed[:-1]), np.diff(guessed)
    return np.maximum(c * -np.expm1(-rise), 1e-8), np.maximum(c * np.exp(-rise), 1e-8)


def discrete_paths(
    log_odds: np.ndarray, prior: BetaProcess, seed: int, draws: np.ndarray, group: int, horizon: float
) -> Paths:
    """Paths from one stratum's `log_odds` in some draws. Later periods are drawn from the prior."""
    jumps, period = np.logaddexp(0.0, log_odds), prior.period or 0
    if (n_periods := int(horizon / period + 1e-7)) > jumps.shape[1]:
        check_memory("Curves so far past the follow-up", 3.0 * n_periods * len(draws), "Ask for earlier times.")
        a, b = shapes(prior, jumps.shape[1], n_periods)
        chances = special.betaincinv(a, b, keyed_uniforms(seed, draws, -1 - group, len(a)))
        jumps = np.hstack([jumps, -np.log1p(-chances.clip(max=1 - 1e-16))])
    times = np.tile(lattice_times(np.arange(1, jumps.shape[1] + 1), period), len(draws))
    return Paths(np.arange(len(draws) + 1) * jumps.shape[1], times, np.zeros(jumps.size), jumps.ravel())


def _draw(a: np.ndarray, b: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    ones = np.ones(np.shape(a) if size is None else size)
    return log_gamma(rng, a * ones, ones) - log_gamma(rng, b * ones, ones)
