"""`GammaChainCox` for doubly censored rows: a Cox model for the elapsed time, beside one for the origin."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.events.lattice import Lattice
from hazardry.core.likelihood.outcome import row_log_likelihood
from hazardry.core.outcomes import DoubleInterval, Interval
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.gamma.baseline import GammaBaseline
from hazardry.models.gamma.components import loadings
from hazardry.models.gamma.variables import add_chains
from hazardry.models.likelihood.graphs import graphs
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.gamma.double import ORIGIN, Candidates, DoubleSampler

ORIGIN_PIECES = 10


class TwoTimes(NamedTuple):
    """Doubly censored rows, seen as rows of each time alone with the widest interval that it may lie in."""

    candidates: Candidates
    elapsed: SurvivalData[Any]
    origin: SurvivalData[Any]

    @classmethod
    def of(cls, data: SurvivalData[DoubleInterval], resolution: float, discrete: bool) -> "TwoTimes":
        """The origin has the formula's plain columns and strata, and none of its other terms."""
        candidates = Candidates.of(Lattice.of(data.outcome, resolution, discrete))

        def view(seen: Interval) -> SurvivalData[Any]:
            rows: SurvivalData[Any] = copy.copy(data)
            rows.outcome, rows.follow_up = candidates.widest(seen), np.zeros(len(data.groups))
            rows.observed_times = np.unique(rows.outcome.times)
            np.maximum.at(rows.follow_up, data.group[candidates.row], seen.last_seen)
            return rows

        origin = view(candidates.origin)
        origin.specials, origin.readers, origin.cluster_column = [], {}, None
        return cls(candidates, view(candidates.elapsed), origin)


class DoubleBaseline(GammaBaseline):
    """The elapsed time's chains, and the whole model of the origin, whose chains have fixed knots."""

    def __init__(self, predictor: Predictor, prior: Any, times: TwoTimes, origin_prior: GammaChain | None) -> None:
        super().__init__(predictor, prior)
        self.ties = None  # these rows have no profile likelihood here, so they are checked only for inflation
        origin_prior = GammaChain() if origin_prior is None else origin_prior
        if not isinstance(origin_prior, GammaChain) or (origin_prior.knots is None and origin_prior != GammaChain()):
            raise DataError(f"origin_prior must be a hz.GammaChain with knots=, not {origin_prior!r}.")
        if origin_prior.knots is None:
            edges = np.linspace(times.origin.outcome.start.min(), times.origin.follow_up.max(), ORIGIN_PIECES + 1)
            origin_prior = replace(origin_prior, knots=edges[1:-1], steps="symmetric")
        if origin_prior.hierarchical:
            raise DataError("origin_prior cannot be hierarchical. Give its smoothness=.")
        self._candidates, self._origin_predictor = times.candidates, Predictor(times.origin, "exp", RISK_SET)
        self.origin = GammaBaseline(self._origin_predictor, origin_prior)

    def describe(self) -> dict[str, str]:
        of_origin = self.origin.describe() | self._origin_predictor.describe()
        return super().describe() | {f"{name}, for the origin": text for name, text in of_origin.items()}

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        of_origin = self.origin.draw_prior(rng, n) | self._origin_predictor.draw_prior(rng, n)
        return super().draw_prior(rng, n) | {ORIGIN + name: values for name, values in of_origin.items()}

    def coords(self) -> dict[str, Any]:
        return super().coords() | {ORIGIN + dim: labels for dim, labels in self.origin.coords().items()}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return super().dims() | {f"{ORIGIN}log_levels": (f"{ORIGIN}piece",), f"{ORIGIN}coef": ("term",)}

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        import pytensor.tensor as pt

        (row, origin, elapsed), first = self._candidates, self._candidates.first
        x, prior = loadings(self._data)[row], self._origin_predictor.coefficients.prior
        of_origin = prior.add_to_model(pm, f"{ORIGIN}coef") if prior.size else None
        etas = [
            pt.as_tensor_variable(predictor.fitted.graph(pm, own))[row]
            for predictor, own in ((self._predictor, coefficients), (self._origin_predictor, of_origin))
        ]
        terms = row_log_likelihood(graphs(), elapsed, add_chains(pm, self.space, self._data).of_rows(x, etas[0]))
        of_origins = add_chains(pm, self.origin.space, self._data, f"{ORIGIN}log_levels", ORIGIN)
        terms += row_log_likelihood(graphs(), origin, of_origins.of_rows(x, etas[1]))
        place = np.arange(len(row)) - first[row]
        table = pt.set_subtensor(pt.full((len(first), place.max() + 1), -1e300)[row, place], terms)
        return pt.logsumexp(table, axis=1)

    @cached_property
    def _sampler(self) -> Sampler:
        data = self._data
        copies = np.repeat(np.arange(len(data.group)), data.weights.astype(np.int64))
        return DoubleSampler(self._candidates, copies, data.group, self.joint_sampler(), self.origin.joint_sampler())
