"""A `Form` as the baseline of a Cox-type model."""

from functools import cached_property
from typing import Any

from hazardry.core.errors import Caution, TiesWarning
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.events.whereabouts import is_too_coarse, tied_events
from hazardry.core.likelihood.forms import Form, FormulaForm
from hazardry.core.likelihood.smooth import SmoothLikelihood
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.tail import Tail
from hazardry.core.thresholds import SPIKING_TIE
from hazardry.models.composed.baseline import Baseline
from hazardry.models.lifetimes.rows import ModifiedRows
from hazardry.models.likelihood.graphs import graphs
from hazardry.samplers.chains import Sampler
from hazardry.samplers.regression.smooth import smooth_sampler


def likelihood_of(form: Form, predictor: Predictor) -> SmoothLikelihood[ModifiedRows]:
    """That of the predictor's rows."""
    rows = ModifiedRows(predictor, is_flexible=not isinstance(form, FormulaForm))
    return SmoothLikelihood(form, rows, rows.log_risk, rows.rows.group, (rows.start, rows.stop))


class SmoothBaseline(Baseline):
    """Its variables are the form's coefficients. A `Tail` has none, since it is drawn afterwards."""

    def __init__(self, predictor: Predictor, form: Form, tail: Tail | None) -> None:
        self._predictor, self.form, self.tail = predictor, form, tail
        self._is_formula = isinstance(form, FormulaForm)
        self.ties = None if self._is_formula or predictor.data.modifiers else "efron"  # those are meant to have a say
        if isinstance(form, FormulaForm):
            form.require_possible(predictor.data)
        self._likelihood = likelihood_of(form, predictor)
        self.variables = [*form.priors, *self._likelihood.rows.priors]

    def describe(self) -> dict[str, str]:
        tail = {} if self.tail is None else {"Past the follow-up": str(self.tail)}
        return self.form.describe() | tail | self._likelihood.rows.describe()

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        own = pm.math.concatenate([prior.add_to_model(pm) for prior in self.variables])
        terms = self._likelihood.terms(graphs(), own, self._likelihood.log_risk.graph(pm, coefficients))
        self._likelihood.rows.add_evidence(pm, graphs(), terms)
        return self._likelihood.rows.of_fitted(graphs(), terms)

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

    @cached_property
    def _sampler(self) -> Sampler:
        return smooth_sampler(self._likelihood, [*self.variables, *self._predictor.priors])
