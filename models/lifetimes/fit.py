"""`LifetimeFit`: what a fit answers once it may have a background, a cure, outside counts or a waning effect."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import special

from hazardry.baselines.curves.net import table_cautions
from hazardry.core.checks import positive
from hazardry.core.errors import Caution, DataError
from hazardry.core.fits.fit import Fit
from hazardry.core.lifetimes.modifiers import CURE_TERMS, CureTerms, Modifiers
from hazardry.core.lifetimes.mortality import BACKGROUND, require_fixed_keys
from hazardry.core.results.covariate_paths import CovariatePaths, Who, for_each_spell, spell_rows
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.populations import Population
from hazardry.core.rows import Rows
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.thresholds import OLDEST_AGE
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.curves.cure import CuredCurves
from hazardry.models.curves.curves import Curves
from hazardry.models.curves.lifetimes import BackgroundCurves, EndedCurves, WaningCurves, beside_first
from hazardry.models.lifetimes import cautions
from hazardry.models.lifetimes.rows import CURE_COEF, LOG_BIAS, LOG_MULTIPLIER

_OF_ALL_CAUSES = "The data have deaths from all causes, so net survival cannot be held against them. Drop .net."


@dataclass(eq=False, repr=False, kw_only=True)
class LifetimeFit(ComposedFit):
    """With a background, the predictions are for all causes, and `newdata` needs the keys of the life table."""

    _is_net: bool = False
    _waning: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self._is_net:
            self.data = self.data.for_net_survival()

    @cached_property
    def net(self) -> Self:
        """The same posterior without the background: what would be seen if nobody died of anything else.

        It has every prediction call and `standardize`, and `newdata` needs no keys of the life table.
        """
        if not self._given.background:
            raise DataError("This model has no background=, so there is no net survival apart from its own curves.")
        return replace(self, _is_net=True)

    def cure_fraction(self, newdata: Any = None) -> Estimate:
        """The share who are cured, among those alive at the first entry.

        Parameters
        ----------
        newdata
            It needs only the columns of `cure=`. By default, the average subject.

        Returns
        -------
        Estimate
            Over `row`.
        """
        if not isinstance(terms := self.data.readers.get(CURE_TERMS), CureTerms):
            raise DataError("This model has no cured share. Build it with cure=True.")
        labels, values = self.data.read_alone(terms, newdata)
        shares = special.expit(self._pooled(CURE_COEF) @ terms.centred(values).T)
        return labelled("Cure fraction", self._draws(shares), {"row": labels})

    def population_survival(self, newdata: Any = None, times: Any = None, *, given: float | None = None) -> Estimate:
        """Survival of a subject from a new cluster: the average over the gamma frailty.

        Those who survive past `given` tend to have the lower frailties, which is allowed for.
        """
        if self.data.modifiers or self._waning:
            raise DataError(
                "This closed form is for a plain hazard. Use standardize(over=), without the clusters' column."
            )
        return super().population_survival(newdata, times, given=given)

    @property
    def _given(self) -> Modifiers:
        return self.data.modifiers or Modifiers()

    @property
    def _hazard_name(self) -> str:  # type: ignore[override]
        given = self._given
        return f"the {'excess ' if given.background else ''}hazard{' of the uncured' if given.cure else ''}"

    @property
    def _ratio_name(self) -> str:  # type: ignore[override]
        return self._hazard_name.removeprefix("the ").replace("hazard", "hazard ratio").capitalize()

    def _titled(self, title: str) -> str:
        title += " with a cured share" if self._given.cure else ""
        return f"{title}: {'net survival' if self._is_net else 'all causes'}" if self._given.background else title

    def _with_evidence(self, rests_on: str) -> str:
        given = self._given
        parts = [f"the outside counts up to {given.later_times.max():g}"] if given.external else []
        parts += ["the life table"] if given.background and not self._is_net else []
        parts += ["the cure"] if given.cure or given.cured_after else []
        return ", ".join([*parts, rests_on])

    def _stated(self, name: str, who: Who) -> str:
        if self._given.background:
            name = f"{'Net' if self._is_net else 'All-cause'} {name[0].lower()}{name[1:]}"
        return super()._stated(name, who)

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        if isinstance(who := super()._who(newdata, given, subject, is_rate), CovariatePaths) and self._given.cure:
            raise DataError("A fit with a cured share takes no covariate path. Give one row for each subject.")
        if isinstance(who, CovariatePaths) and BACKGROUND in (spells := spell_rows(who)).extra:
            require_fixed_keys(spells.extra[BACKGROUND], for_each_spell(who, np.arange(len(who.labels))))
        return who

    @property
    def _farthest(self) -> float:
        table = self._given.background
        return max(
            super()._farthest, OLDEST_AGE / table._years if table else 0.0, 2 * self._given.later_times.max(initial=0)
        )

    @cached_property
    def _net_curves(self) -> Curves:
        given, curves = self._given, self._plain_curves()
        if given.cured_after:
            curves = EndedCurves(curves, given.cured_after)
        if given.cure:
            curves = CuredCurves(curves, self._cure_logits, float(self.data.outcome.start.min()))
        return curves

    @cached_property
    def _curves(self) -> Curves:
        given, curves = self._given, self._net_curves
        kinks = np.append(self._predictor.breaks, [given.cured_after or 0.0, *given.later_times[-1:]])
        if self._waning:
            curves = WaningCurves(curves, kinks, *self._waning)
        if not given.background or self._is_net:
            return curves
        logs = (
            self._pooled(LOG_MULTIPLIER)[:, 0]
            if LOG_MULTIPLIER in self.posterior
            else given.background._log_multiplier[:1]
        )
        return BackgroundCurves(curves, np.append(kinks, self._waning or []), given.background, np.exp(logs))

    def _cure_logits(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        terms = self.data.readers[CURE_TERMS]
        assert isinstance(terms, CureTerms)
        return self._variables[CURE_COEF][draws] @ terms.centred(rows.extra[CURE_TERMS]).T

    def _waned(self, population: Population, waning: Any) -> tuple[Fit, Population]:
        if np.shape(waning) != (2,) or len(population.scenarios) < 2:
            raise DataError("waning= is two times, such as (36, 60), and needs scenarios to compare with the first.")
        start, stop = (positive("Each time of waning", time, zero=True) for time in waning)
        if stop < start:
            raise DataError(f"The effect cannot have waned by time {stop:g} if it starts to wane at {start:g}.")
        who = f"{population.who}, with any difference from the first scenario waning between {start:g} and {stop:g}"
        members = partial(_beside_first, population)
        return replace(self, _waning=(start, stop)), replace(population, members=members, who=who)

    def _held_out(self, data: Any, given: float | None, cause: Any, **reading: Any) -> HeldOut:
        if self._is_net:
            raise DataError(_OF_ALL_CAUSES)
        return super()._held_out(data, given, cause, **reading)

    def _lifetimes_of(self, rows: Rows, rises: np.ndarray, draws: np.ndarray, entry: np.ndarray) -> np.ndarray:
        if self._is_net:
            raise DataError(_OF_ALL_CAUSES)
        return super()._lifetimes_of(rows, rises, draws, entry)

    def _summary_parts(self) -> list[Estimate]:
        numbers: dict[str, np.ndarray] = {}
        if isinstance(terms := self.data.readers.get(CURE_TERMS), CureTerms):
            own = self._pooled(CURE_COEF)
            at_zero = own @ terms.centred(np.eye(1, len(terms.terms))[0])
            numbers |= dict(zip([f"cure: {term}" for term in terms.terms], [at_zero, *own.T[1:]], strict=True))
        for name, label in ((LOG_BIAS, "log(outside hazard ratio)"), (LOG_MULTIPLIER, "log(multiplier)")):
            numbers |= {label: self._pooled(name)[:, 0]} if name in self.posterior else {}
        values = self._draws(np.column_stack(list(numbers.values()))) if numbers else None
        return super()._summary_parts() + ([labelled("Parameter", values, {"term": list(numbers)})] if values else [])

    def _cautions(self) -> list[Caution]:
        found = super()._cautions()
        if not self.data.modifiers or self._is_prior:
            return found
        bias = self._pooled(LOG_BIAS)[:, 0] if LOG_BIAS in self.posterior else None
        uncured = self._net_curves.uncured if isinstance(self._net_curves, CuredCurves) else None
        found += table_cautions(self.data) + cautions.no_plateau(self.data, uncured)
        return found + (cautions.conflict(self.data, self._curves, bias) or cautions.misfit(self.data, self._curves))


def _beside_first(population: Population, scenario: int) -> Rows:
    return beside_first(population.members(scenario), population.members(0))
