"""The fit of `BetaProcessAalen`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core.archive import record
from hazardry.core.errors import DataError
from hazardry.core.fits.additive import MeanAtRisk
from hazardry.core.paths import Paths
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import Rows
from hazardry.models.additive_fit import BayesianAdditiveFit
from hazardry.models.bayesian_fit import ADDED
from hazardry.models.beta_aalen.moments import posterior_moments
from hazardry.models.beta_aalen.posterior import AalenPosterior
from hazardry.samplers.beta_aalen.jumps import exact_jumps
from hazardry.samplers.exact import PATH_KEY
from hazardry.samplers.redraw.beta_aalen import epsilon_paths, term_paths
from hazardry.samplers.redraw.timeline import on_guessed_clock, stretches_until


@record("beta_process_aalen")
@dataclass(eq=False, repr=False, kw_only=True)
class BetaProcessAalenFit(BayesianAdditiveFit):
    """The posterior of `BetaProcessAalen`.

    Attributes
    ----------
    processes : list of BetaProcess
        Each term's prior, with its defaults filled in.
    units : ndarray, shape (terms,)
        The amount of each term whose cumulative hazard the prior describes.
    ties, epsilon
        As the model was given them.
    """

    processes: list[BetaProcess]
    units: np.ndarray
    ties: str
    epsilon: float | None

    @property
    def title(self) -> str:
        return "Beta-process monotone Aalen model"

    @property
    def _needs_events(self) -> bool:
        return all(prior._is_vague for prior in self.processes) and not self._is_prior

    def moments(
        self, times: Any = None, *, form: str = "exact", levy_density: Any = None, given: float | None = None
    ) -> xr.Dataset:
        """The posterior mean and covariance of the A_j(t), in closed form.

        Parameters
        ----------
        times, form, levy_density, given
            As in `BetaProcessAalen.moments`.

        Returns
        -------
        xarray.Dataset
            `estimate` and `sd` over `term` and `time`, and `covariance` over `term`, `other_term` and `time`.
        """
        if ADDED in self.priors:
            raise DataError(f"The closed form would ignore {self.priors[ADDED]}. Use cumulative_coefficients().")
        return posterior_moments(self._exact, times, form, levy_density, given, self.from_first_entry)

    @cached_property
    def _exact(self) -> AalenPosterior:
        return AalenPosterior(self.data, self.processes, self.units, self.ties)

    def _components(self, draws: np.ndarray, horizon: float) -> list[Paths]:
        exact, components = self._exact, []
        ends = [term.line.time[stretches_until(term.line, horizon) - 1] for term in exact.terms]
        n_times = int(np.searchsorted(exact.event_times, max(ends), side="right"))
        if PATH_KEY in self.posterior:
            cause, size = exact_jumps(exact.law, self.path_seed, draws, n_times)
        else:
            point = {str(name): self._pooled(str(name))[draws] for name in self.posterior.data_vars}
            cause, size = exact.chosen_jumps(point, n_times)
        for term, prior, end in zip(exact.terms, self.processes, ends, strict=True):
            shared = (term, cause, size, self.path_seed, draws, int(np.searchsorted(term.line.time, end, side="right")))
            paths = term_paths(*shared) if self.epsilon is None else epsilon_paths(*shared, self.epsilon)
            components.append(on_guessed_clock(paths, term.line, prior))
        return components

    def _multiples(self, rows: Rows) -> np.ndarray:
        return super()._multiples(rows) / self.units

    def _cumulative_coefficients(self, rows: Rows, times: np.ndarray) -> Draws:
        per_unit = self._cumulative_hazard(rows._replace(x=rows.x * self.units), times)
        return Draws(per_unit.values / np.repeat(self.units, len(times)))

    @cached_property
    def _mean_at_risk(self) -> MeanAtRisk:
        time, level, area = MeanAtRisk.of(self.data)
        return MeanAtRisk(time, level / self.units, area / self.units)

    def _path_length(self) -> int:
        masses = prior_masses(self.processes, self._time_scale)
        between = 30 * np.minimum(masses, 500) if self.epsilon is None else masses / self.epsilon
        return int(np.sum(between + len(self._exact.terms[0].place) + 50))

    def _idata_groups(self) -> dict[str, xr.Dataset]:
        times = self.summary_times()
        numbers = self._cumulative_coefficients(self._rows(self._unit_rows, None), self.data.snap(times))
        curves = labelled("", numbers, {"term": self.data.terms, "time": times}).draws.drop_vars(["chain", "draw"])
        return super()._idata_groups() | {"posterior": self.posterior.assign(cumulative_coefficient=curves)}


def prior_masses(processes: list[BetaProcess], end: float) -> np.ndarray:
    """∫ c dA0 up to `end`, for each prior."""
    return np.concatenate([p.mass_between(np.zeros(1), p.mean.cumulative_hazard(np.array([end]))) for p in processes])
