"""Normal coefficients whose scale is learnt: the prior of smooths, time-varying effects and random effects alike."""

import re
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.terms.priors import Point, Prior

SD_MEAN = 1.0
"""The mean of each sd's exponential prior. Terms scale their columns so that an sd is one of the log hazard."""
LKJ_SHAPE = 2.0


class ScaledNormal(Prior):
    """Independent blocks b_g = diag(σ) L z_g of k coefficients, with z standard normal and LL' a correlation matrix.

    Each σ is exponential, which keeps weight near 0, where the term vanishes (Simpson and others 2017). The
    correlations are LKJ (Lewandowski, Kurowicka and Joe 2009), through their partial correlations 2u - 1, where the u
    are independent Beta variables. The variables are z, σ and u; the scales are log σ and logit u.

    Parameters
    ----------
    term
        The term's name.
    sd_labels, units
        For each of the k: what a summary calls its σ, and the unit in which it shows it.
    correlation_labels
        Likewise for the entries below the diagonal, row by row. None if the k are independent.
    """

    def __init__(
        self,
        term: str,
        n_blocks: int,
        sd_labels: list[str],
        units: Any = 1.0,
        correlation_labels: list[str] | None = None,
    ) -> None:
        self.block, self.mean = len(sd_labels), np.zeros(n_blocks * len(sd_labels))
        self._sd_labels, self._correlation_labels = sd_labels, correlation_labels or []
        self._units = np.broadcast_to(units, self.block)
        self._below = np.tril_indices(self.block if correlation_labels else 0, -1)
        self._shapes = LKJ_SHAPE + (self.block - 2 - self._below[1]) / 2
        self.n_scales = self.n_shared = self.block + len(self._shapes)
        self._z, self._sd, self._u = (f"{variable_name(term)}_{part}" for part in ("z", "sd", "partial_corr"))

    def coefficients(self, point: Point) -> np.ndarray:
        z = point[self._z]
        return (z @ np.swapaxes(self._root(self.scales(point)), 1, 2)).reshape(len(z), -1)

    def scales(self, point: Point) -> np.ndarray:
        return np.hstack([np.log(point[self._sd]), *([special.logit(point[self._u])] if self._shapes.size else [])])

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        point = {self._z: self._standardised(coefficients, scales), self._sd: np.exp(scales[:, : self.block])}
        return point | ({self._u: special.expit(scales[:, self.block :])} if self._shapes.size else {})

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        log_determinant = np.log(np.diagonal(self._root(scales), axis1=1, axis2=2)).sum(axis=1)
        squares = (self._standardised(coefficients, scales) ** 2).sum(axis=(1, 2))
        return self.log_density_of_shared(scales) - self.size // self.block * log_determinant - squares / 2

    def log_density_of_shared(self, scales: np.ndarray) -> np.ndarray:
        log_sd, logit = scales[:, : self.block], scales[:, self.block :]
        of_partial = (special.log_expit(logit) + special.log_expit(-logit)) @ self._shapes
        return log_sd.sum(axis=1) + self._log_density_of_sds(np.exp(log_sd)) + of_partial

    def top_level(self, point: Point) -> Point:
        of_sd = {self._sd: self._log_density_of_sds(point[self._sd])}
        if not self._shapes.size:
            return of_sd
        return of_sd | {self._u: np.log(point[self._u] * (1 - point[self._u])) @ (self._shapes - 1)}

    def precisions(self, scales: np.ndarray) -> np.ndarray:
        inverse = self._inverse_root(scales)
        return (np.swapaxes(inverse, 1, 2) @ inverse)[:, None]

    def of_new_cluster(self, point: Point, uniforms: np.ndarray) -> np.ndarray:
        return self.coefficients(point | {self._z: special.ndtri(uniforms)[:, None]})

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        point = {self._z: rng.standard_normal((n, self.size // self.block, self.block))} | self._draw_sds(rng, n)
        return point | (
            {self._u: rng.beta(self._shapes, self._shapes, (n, len(self._shapes)))} if self._shapes.size else {}
        )

    def add_to_model(self, pm: Any) -> Any:
        z = pm.Normal(self._z, shape=(self.size // self.block, self.block))
        sd = self._add_sds(pm)
        if self._shapes.size:
            rows = self._unit_rows(2 * pm.Beta(self._u, self._shapes, self._shapes) - 1)
            z = pm.math.stack([sum(entry * z[:, j] for j, entry in enumerate(row)) for row in rows], axis=1)
        return (z * sd).flatten()

    def describe(self) -> dict[str, str]:
        lines = {f"Prior of {label}": text for label, text in zip(self._sd_labels, self._describe_sds(), strict=True)}
        return lines | {f"Prior of {label}": f"LKJ({LKJ_SHAPE:g})" for label in self._correlation_labels}

    def summarised(self, point: Point) -> Point:
        sd, root = point[self._sd], self._root(self.scales(point))
        unit_root = root / sd[..., None]
        correlations = (unit_root @ np.swapaxes(unit_root, 1, 2))[:, *self._below]
        labels = [*self._sd_labels, *self._correlation_labels]
        return dict(zip(labels, np.hstack([sd / self._units, correlations]).T, strict=True))

    def coords(self) -> dict[str, Any]:
        return {}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {}

    def _log_density_of_sds(self, sd: np.ndarray) -> np.ndarray:
        return -sd.sum(axis=1) / SD_MEAN

    def _draw_sds(self, rng: np.random.Generator, n: int) -> Point:
        return {self._sd: rng.exponential(SD_MEAN, (n, self.block))}

    def _add_sds(self, pm: Any) -> Any:
        return pm.Exponential(self._sd, 1 / SD_MEAN, shape=self.block)

    def _describe_sds(self) -> list[str]:
        return [f"Exponential with mean {mean:.3g}" for mean in SD_MEAN / self._units]

    def _unit_rows(self, partial: Any) -> list[list[Any]]:
        """The rows of L up to the diagonal, from the partial correlations, be they arrays or tensors."""
        rows, used = [], 0
        for i in range(self.block):
            row, left = [], 1.0
            for _ in range(i):
                row.append(partial[used] * left)
                left, used = left * (1 - partial[used] ** 2) ** 0.5, used + 1
            rows.append([*row, left])
        return rows

    def _root(self, scales: np.ndarray) -> np.ndarray:
        """diag(σ) L, of shape (draws, k, k)."""
        root = np.exp(scales[:, : self.block, None]) * np.eye(self.block)
        if self._shapes.size:
            for i, row in enumerate(self._unit_rows(np.tanh(np.clip(scales[:, self.block :].T, -30, 30) / 2))):
                for j, entry in enumerate(row):  # the diagonal, which is σ until then, comes last
                    root[:, i, j] = entry * root[:, i, i]
        return root

    def _inverse_root(self, scales: np.ndarray) -> np.ndarray:
        if self._shapes.size:
            return np.linalg.inv(self._root(scales))
        return np.exp(-scales[..., None]) * np.eye(self.block)

    def _standardised(self, coefficients: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return coefficients.reshape(len(scales), -1, self.block) @ np.swapaxes(self._inverse_root(scales), 1, 2)


def variable_name(term: str) -> str:
    """A term's name in letters, digits and underscores, which PyMC and NetCDF both take."""
    return re.sub(r"\W+", "_", term.replace("|", " by ")).strip("_")
