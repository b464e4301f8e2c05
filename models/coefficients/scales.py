"""What `sd_prior=` stands for: a user's distributions for the sds that terms learn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hazardry.core.errors import DataError, listing
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.terms.plain import ClusterTerm
from hazardry.core.terms.priors import NormalPrior, Point
from hazardry.core.terms.scaled_normal import ScaledNormal
from hazardry.models.coefficients.distribution import DistributionPrior


def set_sd_priors(choices: Any, predictor: Predictor) -> None:
    """Replace the priors of the terms that are named, by themselves or by their grouping."""
    if not isinstance(choices, Mapping | None):
        raise DataError('sd_prior is a dict by grouping or term, such as {"study": pm.HalfNormal.dist(0.3)}.')
    written = {special.name: special.copy_of or special.name for special in predictor.data.specials}
    terms = {
        term: [written[term.name], *([term.by] if isinstance(term, ClusterTerm) else [])]
        for term in predictor.terms
        if isinstance(term.prior, ScaledNormal)
    }
    for name, choice in (choices or {}).items():
        chosen = [
            term for term, names in terms.items() if str(name).replace(" ", "") in (n.replace(" ", "") for n in names)
        ]
        if not chosen:
            known = listing(list(dict.fromkeys(one for names in terms.values() for one in names)), 10) or "none"
            raise DataError(
                f"sd_prior names {name!r}, but the terms that learn an sd are {known}. A frailty has frailty_prior=."
            )
        for term in chosen:
            assert isinstance(term.prior, ScaledNormal)
            if isinstance(term.prior, UnderGivenSd):
                raise DataError(f"sd_prior gives {term.name} a prior twice. Drop one.")
            term.prior = UnderGivenSd(term.prior, choice)


class UnderGivenSd(ScaledNormal):
    """The free variable is the sd in the unit that a summary shows, and σ is worked out from it."""

    def __init__(self, default: ScaledNormal, choice: Any) -> None:
        vars(self).update(vars(default))
        self._shown = f"{self._sd}_shown"
        try:
            self._given = given = DistributionPrior(NormalPrior(self._sd_labels, np.ones(self.block)), choice)
        except DataError:
            raise DataError(
                f"sd_prior takes continuous distributions with fixed parameters, such as pm.HalfNormal.dist(0.3), for "
                f"{listing(self._sd_labels)}; got {choice!r}."
            ) from None
        is_possible = np.isfinite(given.log_density(np.abs(given.mean) * np.array([[-1e-3], [0.1], [10.0]])))
        if is_possible.tolist() != [False, True, True]:
            raise DataError("An sd's prior must allow every positive value and no other, as pm.HalfNormal.dist does.")

    def scales(self, point: Point) -> np.ndarray:
        return super().scales(point | {self._sd: point[self._shown] * self._units})

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        point = super().variables(coefficients, scales)
        return point | {self._shown: point[self._sd] / self._units}

    def _log_density_of_sds(self, sd: np.ndarray) -> np.ndarray:
        return self._given.log_density(sd / self._units)

    def _draw_sds(self, rng: np.random.Generator, n: int) -> Point:
        shown = self._given.draw(rng, n)["coef"]
        return {self._shown: shown, self._sd: shown * self._units}

    def _add_sds(self, pm: Any) -> Any:
        return pm.Deterministic(self._sd, self._given.add_to_model(pm, self._shown) * self._units)

    def _describe_sds(self) -> list[str]:
        return self._given.each()
