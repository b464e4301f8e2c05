"""A `Form` as the baseline of a Cox-type model."""

from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.errors import Caution, TiesWarning
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.events.whereabouts import is_too_coarse, tied_events
from hazardry.core.likelihood.forms import Form, FormulaForm
from hazardry.core.likelihood.smooth import Modified, SmoothLikelihood
from hazardry.core.likelihood.stretches import Stretches
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.tail import Tail
from hazardry.core.thresholds import SPIKING_TIE
from hazardry.models.composed.baseline import Baseline
from hazardry.models.likelihood.graphs import graphs
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.regression.smooth import smooth_sampler


def likelihood_of(form: Form, predictor: Predictor) -> SmoothLikelihood:
    """That of the predictor's rows."""
    data = predictor.data
    stretches = Stretches.of(data.outcome, predictor.breaks)
    rows = data.fitted_rows.take(stretches.row)
    log_risk = predictor.log_risk(rows, stretches.stop if len(predictor.breaks) else None)
    return SmoothLikelihood(form, Modified(stretches, data.weights), log_risk, rows.group)


class SmoothBaseline(Baseline):
    """Its variables are the form's coefficients. A `Tail` has none, since it is drawn afterwards."""

    def __init__(self, predictor: Predictor, form: Form, tail: Tail | None) -> None:
        self._predictor, self.form, self.tail = predictor, form, tail
        self._is_formula = isinstance(form, FormulaForm)
        self.ties = None if self._is_formula else "breslow"  # a formula is an assumption, and is meant to have a say
        if isinstance(form, FormulaForm):
            form.require_possible(predictor.data)
        self._likelihood = likelihood_of(form, predictor)
        self._priors = [*form.priors, *self._likelihood.rows.priors]

    def describe(self) -> dict[str, str]:
        return self.form.describe() | ({} if self.tail is None else {"Past the follow-up": str(self.tail)})

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        own = pm.math.concatenate([prior.add_to_model(pm) for prior in self._priors])
        terms = self._likelihood.terms(graphs(), own, self._likelihood.log_risk.graph(pm, coefficients))
        return self._likelihood.rows.by_row(graphs(), terms)

    def sampler(self, method: str) -> Sampler | None:
        return None if method == "nuts" else self._sampler

    def cautions(self) -> list[Caution]:
        data = self._predictor.data
        found = [] if self._is_formula else thin_risk_sets(data)
        if (heaviest := tied_events(data.outcome, data.weights)[1].max(initial=0)) < SPIKING_TIE or not is_too_coarse(
            data
        ):
            return found
        message = (
            f"As many as {heaviest:,.0f} events share one time. That is so large a share of those at risk that a model "
            "of continuous time puts the survival curve too high. Write the times as the intervals that they stand "
            "for, or use BetaProcessCox, which allows for ties."
        )
        return [*found, (TiesWarning, message)]

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return {name: values for prior in self._priors for name, values in prior.draw(rng, n).items()}

    def log_prior(self, point: Point) -> Point:
        return {name: values for prior in self._priors for name, values in prior.top_level(point).items()}

    def coords(self) -> dict[str, Any]:
        return {dim: labels for prior in self._priors for dim, labels in prior.coords().items()}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {name: dims for prior in self._priors for name, dims in prior.dims().items()}

    @cached_property
    def _sampler(self) -> Sampler:
        return smooth_sampler(self._likelihood, [*self._priors, *self._predictor.priors])
