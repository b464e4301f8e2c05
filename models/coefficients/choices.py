"""What `coef_prior=` stands for: the default, an improper prior, a distribution, or distributions by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.limits import cache_slices
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.horseshoe import Horseshoe
from hazardry.core.terms.priors import NormalPrior, Point
from hazardry.models.coefficients.distribution import DistributionPrior
from hazardry.models.coefficients.horseshoe import HorseshoePrior


def chosen_prior(choice: Any, predictor: Predictor) -> NormalPrior:
    """The prior of a predictor's plain coefficients."""
    default = predictor.coefficients.prior
    if choice is None:
        return default
    if isinstance(choice, str) and choice in ("flat", "jeffreys"):
        is_curved = choice == "jeffreys" and not predictor.is_exponential  # for exp(x'β) Jeffreys' prior is flat
        return JeffreysPrior(default, predictor) if is_curved else FlatPrior(default, choice)
    if isinstance(choice, Horseshoe):
        return HorseshoePrior(default, choice, predictor.data.n_events)
    if isinstance(choice, Mapping):
        kind = PartlyShrunk if any(isinstance(one, Horseshoe) for one in choice.values()) else NamedPriors
        return kind(default, choice, predictor.data) if choice else default
    return DistributionPrior(default, choice)


class FlatPrior(NormalPrior):
    """An improper prior that is constant."""

    is_its_own_guide = False

    def __init__(self, default: NormalPrior, name: str) -> None:
        super().__init__(default.labels, default.sd)
        self.name, self.is_proper, self.precision = name, not default.size, default.precision * 1e-6

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return np.zeros(len(coefficients))

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        raise DataError(f"The {self.name} prior is improper, so it cannot be drawn from. Use a proper coef_prior.")

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        return pm.Flat(name, dims="term")

    def describe(self) -> dict[str, str]:
        return {"Coefficient prior": "flat (improper)"}


class JeffreysPrior(FlatPrior):
    """Equation (16) of De Blasi and Hjort (2007): the root of |Σ_i x_i x_i' / (1 + exp(x_i'γ))² / n|."""

    def __init__(self, default: NormalPrior, predictor: Predictor) -> None:
        super().__init__(default, "jeffreys")
        self._x = predictor.fitted.columns.x[:, : default.size]
        self._share = predictor.data.weights / predictor.data.weights.sum()

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        weights = self._share * special.expit(-coefficients @ self._x.T) ** 2
        return np.linalg.slogdet((self._x.T * weights[:, None, :]) @ self._x)[1] / 2

    def top_level(self, point: Point) -> Point:
        batches = cache_slices(len(point["coef"]), self._x.size)
        return {"coef": np.concatenate([self.log_density(point["coef"][some]) for some in batches])}

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        coef = super().add_to_model(pm)
        weights = self._share * pm.math.sigmoid(-pm.math.dot(self._x, coef)) ** 2
        pm.Potential("jeffreys", pm.math.logdet(pm.math.dot(self._x.T * weights, self._x)) / 2)
        return coef

    def describe(self) -> dict[str, str]:
        return {"Coefficient prior": "Jeffreys (improper)"}


class NamedPriors(NormalPrior):
    """Distributions for the coefficients that are named, and the default for the others.

    Each part is a variable of its own, so that PyMC can respect its bounds, and `coef` is all of them in order.
    """

    is_its_own_guide = False

    def __init__(self, default: NormalPrior, choices: Mapping[Any, Any], data: SurvivalData[Any]) -> None:
        super().__init__(default.labels, default.sd)
        self._parts: dict[str, tuple[list[int], NormalPrior]] = {}
        left, self._shrunk = list(range(self.size)), list[int]()
        for name, choice in choices.items():
            places = self._places(name, data)
            if not set(places) <= set(left):
                raise DataError(f"coef_prior gives {name!r} a prior twice, by its column and by its term. Drop one.")
            left = [j for j in left if j not in places]
            if isinstance(choice, Horseshoe):
                self._shrunk += places
            else:
                self._parts[f"coef_{places[0]}"] = places, DistributionPrior(self._default_of(places), choice)
        if left:
            self._parts["coef_others"] = left, self._default_of(left)
        for places, prior in self._parts.values():
            self.mean[places], self.precision[places] = prior.mean, prior.precision
        self._order = np.argsort([*(j for places, _ in self._parts.values() for j in places), *self._shrunk])

    def coefficients(self, point: Point) -> np.ndarray:
        return np.hstack([point[name] for name in self._parts])[:, self._order]

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        return {"coef": coefficients} | {name: coefficients[:, places] for name, (places, _) in self._parts.items()}

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return np.sum([prior.log_density(coefficients[:, places]) for places, prior in self._parts.values()], axis=0)

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        point = {name: prior.draw(rng, n)["coef"] for name, (_, prior) in self._parts.items()}
        return {"coef": self.coefficients(point)} | point

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        parts = [prior.add_to_model(pm, own) for own, (_, prior) in self._parts.items()]
        return pm.Deterministic(name, pm.math.concatenate(parts)[self._order], dims="term")

    def each(self) -> list[str]:
        return np.concatenate([prior.each() for _, prior in self._parts.values()])[self._order].tolist()

    def describe(self) -> dict[str, str]:
        return {f"Prior of {label}": text for label, text in zip(self.labels, self.each(), strict=True)}

    def _places(self, name: Any, data: SurvivalData[Any]) -> list[int]:
        """With competing risks, a term without a cause stands for that term of every cause."""
        if name in self.labels:
            return [self.labels.index(name)]
        if not (columns := data.columns_of(str(name))):
            raise DataError(
                f"coef_prior names {name!r}, which is no column or term. The columns are {listing(self.labels, 20)}."
            )
        return [start + j for start in range(0, self.size, len(data.terms)) for j in columns]

    def _default_of(self, places: list[int]) -> NormalPrior:
        return NormalPrior([self.labels[j] for j in places], self.sd[places])


class PartlyShrunk(NamedPriors):
    """One horseshoe for all the terms that are given one, as for interactions whose parts are not to be shrunk."""

    n_shared = HorseshoePrior.n_shared

    def __init__(self, default: NormalPrior, choices: Mapping[Any, Any], data: SurvivalData[Any]) -> None:
        super().__init__(default, choices, data)
        first, *others = (one for one in choices.values() if isinstance(one, Horseshoe))
        if any(other != first for other in others):
            raise DataError("The terms of coef_prior share one horseshoe. Give each the same.")
        self._horseshoe = own = HorseshoePrior(self._default_of(self._shrunk), first, data.n_events, "shrunk_term")
        self.local, self.n_scales = np.array(self._shrunk), own.n_scales

    def coefficients(self, point: Point) -> np.ndarray:
        return np.hstack([*(point[name] for name in self._parts), self._horseshoe.coefficients(point)])[:, self._order]

    def scales(self, point: Point) -> np.ndarray:
        return self._horseshoe.scales(point)

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        own = self._horseshoe.variables(coefficients[:, self.local], scales)
        return own | {"coef_shrunk": own["coef"]} | super().variables(coefficients, scales)

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return super().log_density(coefficients) + self._horseshoe.log_density(coefficients[:, self.local], scales)

    def log_density_of_shared(self, scales: np.ndarray) -> np.ndarray:
        return self._horseshoe.log_density_of_shared(scales)

    def top_level(self, point: Point) -> Point:
        return self._horseshoe.top_level(point) | ({"coef": super().log_density(point["coef"])} if self._parts else {})

    def precisions(self, scales: np.ndarray) -> np.ndarray:
        every = np.repeat(super().precisions(scales), len(scales), axis=0)
        every[:, self.local] = self._horseshoe.precisions(scales)
        return every

    def redraw_own_scales(self, coefficients: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._horseshoe.redraw_own_scales(coefficients[self.local], scales, rng)

    def candidate_scales(self, scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._horseshoe.candidate_scales(scales, rng)

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        point = self._horseshoe.draw(rng, n) | {
            name: own.draw(rng, n)["coef"] for name, (_, own) in self._parts.items()
        }
        return self.variables(self.coefficients(point), self.scales(point))

    def add_to_model(self, pm: Any, name: str = "coef") -> Any:
        parts = [prior.add_to_model(pm, own) for own, (_, prior) in self._parts.items()]
        parts.append(self._horseshoe.add_to_model(pm, "coef_shrunk"))
        return pm.Deterministic(name, pm.math.concatenate(parts)[self._order], dims="term")

    def each(self) -> list[str]:
        texts = [text for _, prior in self._parts.values() for text in prior.each()]
        return np.array(texts + [self._horseshoe.name] * len(self.local))[self._order].tolist()

    def coords(self) -> dict[str, Any]:
        return super().coords() | {"shrunk_term": self._horseshoe.labels}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return self._horseshoe.dims() | {"coef_shrunk": ("shrunk_term",)}
