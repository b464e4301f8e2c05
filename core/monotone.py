"""What the monotone Aalen model asks of covariates: every term adds hazard, and none takes any away."""

from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import refuse_rows


def check_monotone(data: SurvivalData[Any]) -> None:
    """Refuse a negative covariate, and an event in a row whose hazard the model holds at 0."""
    labels = data.frame.index
    if (data.x < 0).any():
        check_not_negative(data.x[data.row_of], data.terms, labels)
    refuse_rows(
        (data.outcome.is_event & ~data.x.any(axis=1))[data.row_of],
        labels,
        "In a monotone Aalen model the hazard is Σ x_j α_j(t), so a row whose terms are all 0 cannot have "
        "an event",
        "Keep the intercept in the formula, or add a term that is positive there.",
    )


def check_not_negative(x: np.ndarray, terms: list[str], labels: Any = None) -> None:
    """Refuse a design, fitted or new, with a negative entry. `labels` name its rows."""
    for term, column in zip(terms, x.T, strict=True):
        refuse_rows(
            column < 0,
            np.arange(len(x)) if labels is None else labels,
            f"A monotone Aalen model assumes that every term adds hazard, so {term!r} cannot be negative",
            "Measure it from its value of lowest risk rather than from its mean, or use "
            'hz.baselines.aalen(method="ols"), which takes any sign.',
            column,
        )
