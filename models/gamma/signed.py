"""Additive effects of either sign, written as a monotone Aalen model (§4.4 of the monotone Aalen thesis asks for them).

Scale each covariate to u in [0, 1] over its fitted range. Every additive hazard that is not negative on that box is

    α_0(t) + Σ_j [α_j⁺(t) u_j + α_j⁻(t) (1 - u_j)]

for some *parts* α_0, α⁺ and α⁻ that are not negative. The effect α_j⁺ - α_j⁻ is identified, although the parts are not.
A factor has one part for each level, so that no two of its levels are ever combined.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution, DataError, PriorWarning, listing
from hazardry.core.monotone import ONE_PERCENT, constant_effects


class Parts(NamedTuple):
    """A row with the terms x has the multiples x @ matrix of the parts. So the coefficients are matrix @ parts."""

    names: list[str]
    matrix: np.ndarray
    family: np.ndarray
    """Equal for the parts of one covariate or factor, whose multiples add up to 1."""
    low: np.ndarray
    high: np.ndarray
    """The range of each term."""

    @classmethod
    def of(cls, data: SurvivalData[Any]) -> "Parts":
        """For a design whose first term is the intercept."""
        if data.terms[0] != "Intercept":
            raise DataError("Effects of either sign need the intercept. Drop the 0 +.")
        low, high, unit = data.x.min(axis=0), data.x.max(axis=0), np.eye(len(data.terms))
        names, columns, family = ["Intercept"], [unit[0]], [0]
        for number, own in enumerate(_exclusive(data), 1):
            rising = [(unit[j] - low[j] * unit[0]) / (high[j] - low[j]) for j in own]
            names += [*(f"+{data.terms[j]}" for j in own), f"-{data.terms[own[0]].rsplit('[T.', 1)[0]}"]
            columns += [*rising, unit[0] - sum(rising)]
            family += [number] * (len(own) + 1)
        return cls(names, np.column_stack(columns), np.array(family), low, high)

    def multiples(self, x: np.ndarray) -> np.ndarray:
        """For rows of the design. A value outside the fitted range counts as its nearer end."""
        values = x.clip(self.low, self.high) @ self.matrix
        return np.where(values < 1e-9, 0.0, values)

    def as_terms(self, data: SurvivalData[Any]) -> SurvivalData[Any]:
        """The same rows, with the parts as their terms."""
        view = copy.copy(data)
        view.x, view.terms = self.multiples(data.x), self.names
        return view

    def cautions(self, data: SurvivalData[Any], is_default: bool) -> list[Caution]:
        """A warning if least squares with constant effects puts the lowest corner of the box below 0, or near it.

        The hazard there is a sum of one positive part for each family. Under the default prior, k of those raise it by
        about k / 2z standard errors, where z is its height in standard errors. That matters from a half on.
        """
        effects, errors = constant_effects(data)
        corner = np.where(effects < 0, self.high, self.low)
        for own in _exclusive(data):
            corner[own] = np.where(np.arange(len(own)) == effects[own].argmin(), corner[own], self.low[own])
        hazard, error, n_families = corner @ effects, np.linalg.norm(errors @ corner), self.family.max() + 1
        where = listing([f"{term} = {value:g}" for term, value in zip(data.terms[1:], corner[1:], strict=True)], 10)
        if hazard < -ONE_PERCENT * error:
            message = (
                f"By least squares the hazard is negative at {where}, but this model keeps it positive for all values "
                "within the covariates' ranges. So it shrinks their effects. Transform or cap a skewed covariate, or "
                "use a Cox model."
            )
            return [(AssumptionWarning, message)]
        message = (
            f"The hazard is near 0 at {where}, and keeping it positive raises it there and shrinks the effects. Bands "
            "for such subjects may cover too seldom. hz.baselines.aalen has no such bound."
        )
        return [(PriorWarning, message)] if is_default and n_families > 1 and hazard < n_families * error else []


def _exclusive(data: SurvivalData[Any]) -> list[list[int]]:
    """The columns after the intercept: those of one factor together, and every other alone."""
    groups: dict[Any, list[int]] = {}
    for j, term in list(enumerate(data.terms))[1:]:
        factor = next((name for name in data.references if j in data.columns_of(name) and term.startswith(name)), j)
        groups.setdefault(factor, []).append(j)
    return list(groups.values())
