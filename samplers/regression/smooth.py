"""The sampler of a `SmoothLikelihood`: the regression samplers, with the baseline's coefficients among the others."""

import numpy as np

from hazardry.core.likelihood.smooth import SmoothLikelihood
from hazardry.core.terms.joint_prior import JointPrior
from hazardry.core.terms.log_risk import Columns, LogRisk, LogRisks
from hazardry.core.terms.priors import Point, Prior
from hazardry.samplers.chains import Sampler
from hazardry.samplers.independence import in_chunks, independence_sampler
from hazardry.samplers.regression.approximation import MOST_DENSE, Approximation
from hazardry.samplers.regression.arrow import Arrow
from hazardry.samplers.regression.hamiltonian import Hamiltonian
from hazardry.samplers.regression.whitened import scale_proposal, whitened_sampler

_STEP = 1e-3
_MOST_TRIES, _ROWS_A_DRAW = 16, 20_000


class _OfCoefficients:
    """The likelihood in the form that those samplers take. Its "log risks" are the coefficients themselves."""

    def __init__(self, likelihood: SmoothLikelihood) -> None:
        self._likelihood, self.value_and_gradient = likelihood, likelihood.value_and_gradient
        place = np.arange(likelihood.size)[:, None]
        self.argument = LogRisk(Columns.of(likelihood.size, z=np.ones(place.shape), place=place), likelihood.size)

    def cost(self, log_risk: LogRisk) -> int:
        return 4 * len(self._likelihood.rows.weights)

    def values(self, log_risks: LogRisks) -> np.ndarray:
        weights = self._likelihood.rows.weights
        with np.errstate(all="ignore"):
            values = in_chunks(
                lambda some: self._likelihood.of_draws(some) @ weights, log_risks.coefficients, len(weights)
            )
        return np.where(np.isfinite(values), values, -np.inf)


class _Target:
    """The posterior where no scales are learnt."""

    def __init__(self, approximation: Approximation, likelihood: _OfCoefficients) -> None:
        self._prior, self._likelihood, self.cost = approximation.prior, likelihood, likelihood.cost(likelihood.argument)
        whitening = approximation.whitening(np.zeros((1, 0)))
        self.mode = whitening.unwhiten(np.zeros((1, len(approximation.linear))))[0]
        self.scale = np.linalg.norm(whitening.unwhiten(np.eye(len(self.mode))) - self.mode, axis=0)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        log_likelihood = self._likelihood.values(self._likelihood.argument.of_draws(points))
        return log_likelihood + self._prior.log_density(points, points[:, :0])

    def guide(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), (of_prior, slope) = (
            self._likelihood.value_and_gradient(point),
            self._prior.guide(point, point[:0]),
        )
        return value + of_prior, gradient + slope

    def to_variables(self, points: np.ndarray) -> Point:
        return self._prior.variables(points, points[:, :0])

    def from_variables(self, point: Point) -> np.ndarray:
        return self._prior.at(point)[0]


def smooth_sampler(likelihood: SmoothLikelihood, priors: list[Prior]) -> Sampler:
    """An independence sampler if the posterior is near enough to normal, and else the Hamiltonian one."""
    prior, own = JointPrior(priors), _OfCoefficients(likelihood)
    is_dense = likelihood.size <= 2 * MOST_DENSE or not likelihood.log_risk.columns.z.size
    n_apart, block = (0, 1) if is_dense else (priors[-1].size, priors[-1].block)
    approximation = Approximation.at_mode(
        prior, own.argument, own, lambda at: (_information(likelihood, at, n_apart, block), np.zeros((0, len(at))))
    )
    if prior.n_scales:
        scales = scale_proposal(approximation)
        found = whitened_sampler(approximation, own, scales, df=10.0 + likelihood.size)
    else:
        scales, target = None, _Target(approximation, own)
        found = independence_sampler(target, start=target.mode)
    if found:  # with few events the posterior has skewed tails, in which a chain could stick; and proposals are cheap
        wanted = _MOST_TRIES if prior.n_scales else 2 * found.tries
        found.tries = max(found.tries, min(wanted, _ROWS_A_DRAW // len(likelihood.rows.weights)))
    general = Hamiltonian(approximation, own, scales)
    general.threaded = len(likelihood.rows.weights) > 20_000
    return found or general


def _information(likelihood: SmoothLikelihood, at: np.ndarray, n_apart: int, block: int) -> Arrow:
    """Minus the Hessian, with each curvature taken as its size. The last `n_apart` coefficients are in blocks.

    No row is in two clusters, so one step in all the blocks at once gives a column of each.
    """
    m, units = len(at) - n_apart, likelihood.units
    along = np.array([likelihood.curvature(at, _STEP * units * (np.arange(len(at)) == j)) for j in range(m)])
    along *= units / _STEP
    blocks, side = np.zeros((n_apart // block, block, block)), along[:, m:].T.reshape(-1, block, m)
    for j in range(block if n_apart else 0):
        direction = np.append(np.zeros(m), np.arange(n_apart) % block == j)
        blocks[..., j] = likelihood.curvature(at, _STEP * direction)[m:].reshape(-1, block) / _STEP
    blocks = _positive(blocks) + 1e-6 * np.eye(block)
    explained = np.einsum("gim,gin->mn", side, np.linalg.solve(blocks, side))
    corner = _positive(along[:, :m] - explained) + explained
    return Arrow(corner / np.outer(units[:m], units[:m]), side / units[:m], blocks)


def _positive(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh((matrices + np.swapaxes(matrices, -1, -2)) / 2)
    return (axes * np.abs(values)[..., None, :]) @ np.swapaxes(axes, -1, -2)
