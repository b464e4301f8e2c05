"""`Predictor`: the one place where terms are added up to a log relative risk."""

from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.checks import one_of, positive
from hazardry.core.data import PREDICTOR_TERMS, Rows, SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.predictor.centring import Centring
from hazardry.core.predictor.log_risk import Columns, LogRisk
from hazardry.core.predictor.priors import Point, Prior
from hazardry.core.predictor.terms import KINDS, Coefficients, Frailty, Term
from hazardry.core.priors.frailty import check_clusters

LINKS = ("exp", "logistic", "extended")


class Predictor:
    """The named terms of a Cox-type model, and the link through which their sum becomes a relative risk.

    Its *parameters* are the coefficients of each term in turn, and then κ if the link has one.

    Parameters
    ----------
    link, center
        What `relative_risk=` and `center=` say.
    frailty_prior
        The mean of the frailty variance's prior, if the data have clusters. None leaves the frailty out.
    """

    def __init__(
        self, data: SurvivalData[Any], link: str = "exp", center: Any = True, frailty_prior: float | None = 1.0
    ) -> None:
        one_of("relative_risk", link, LINKS)
        if link != "exp" and data.logistic.any():
            raise DataError(f'logistic() marks some terms of an "exp" relative risk. Drop it, or "{link}".')
        if link == "extended" and not data.terms:
            raise DataError('The "extended" relative risk needs a covariate, or κ has no meaning. Add one.')
        self.data, self.link, self.free_kappa = data, link, link == "extended"
        self.bounded = data.logistic | (link != "exp")
        specials = [special for special in data.specials if special.kind in PREDICTOR_TERMS]
        self.is_exponential = not (self.bounded.any() or (link != "exp" and specials))
        self.centring = Centring(data, center)
        self.coefficients = Coefficients(data, self.centring, self.bounded)
        self.terms: list[Term] = [self.coefficients, *(KINDS[s.kind](s, data, self.centring) for s in specials)]
        variance_mean = frailty_prior is not None and positive("frailty_prior", frailty_prior)
        if variance_mean and data.cluster_column is not None:
            check_clusters(data, self.is_exponential)
            self.terms.append(Frailty(data, variance_mean))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(term.size for term in self.terms)

    @property
    def priors(self) -> list[Prior]:
        """The priors of the terms that have coefficients, in their order."""
        return [term.prior for term in self.terms if term.prior and term.size]

    @cached_property
    def fitted(self) -> LogRisk:
        """log r of the fitted rows."""
        return self.log_risk(self.data.fitted_rows)

    def log_risk(self, rows: Rows) -> LogRisk:
        """log r of any rows, as a function of the parameters."""
        parts = [term.columns(rows) for term in self.terms]
        starts = np.cumsum([0, *(term.size for term in self.terms)])
        dense = [part.x for part in parts if part.x.size] or [parts[0].x]
        columns = Columns(
            x=dense[0] if len(dense) == 1 else np.hstack(dense),
            z=np.hstack([part.z for part in parts]),
            place=np.hstack([part.place + start for part, start in zip(parts, starts, strict=False)]),
            offset=np.sum([part.offset for part in parts], axis=0),
        )
        bounded: Any = not self.is_exponential
        if self.data.logistic.any():
            bounded = np.pad(self.bounded, (0, columns.x.shape[1] - len(self.bounded)))
        return LogRisk(columns, self.size, bounded, self.free_kappa)

    def parameters(self, point: Point) -> np.ndarray:
        """The parameters that some draws of the model's variables stand for, of shape (draws, parameters)."""
        n_draws = len(next(iter(point.values())))
        parts = [prior.coefficients(point) for prior in self.priors]
        return np.column_stack([np.zeros((n_draws, 0)), *parts, *([point["kappa"]] if self.free_kappa else [])])

    def summarised(self, point: Point) -> Point:
        """The draws of each number that a summary shows, by its label."""
        numbers = {label: draws for prior in self.priors for label, draws in prior.summarised(point).items()}
        return numbers | ({"kappa": point["kappa"]} if self.free_kappa else {})

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        """Independent draws of the variables."""
        draws = {name: values for prior in self.priors for name, values in prior.draw(rng, n).items()}
        return draws | ({"kappa": rng.random(n)} if self.free_kappa else {})

    def add_to_model(self, pm: Any) -> tuple[Any, Any]:
        """Add the variables to the PyMC model in context. Returns what `LogRisk.graph` takes."""
        parts = [prior.add_to_model(pm) for prior in self.priors]
        coefficients = pm.math.concatenate(parts) if len(parts) > 1 else parts[0] if parts else None
        return coefficients, pm.Uniform("kappa", 0.0, 1.0) if self.free_kappa else 1.0

    def describe(self) -> dict[str, str]:
        """The priors as text."""
        lines = {name: text for prior in self.priors for name, text in prior.describe().items()}
        return lines | ({"Prior of kappa": "Uniform(0, 1)"} if self.free_kappa else {})

    def coords(self) -> dict[str, Any]:
        """The labels of the variables' dimensions."""
        return {dim: labels for prior in self.priors for dim, labels in prior.coords().items()}

    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable."""
        return {name: dims for prior in self.priors for name, dims in prior.dims().items()}
