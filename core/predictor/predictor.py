"""`Predictor`: the one place where terms are added up to a log relative risk."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.checks import one_of, positive
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.kinds import KINDS
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.predictor.episodes import Episodes
from hazardry.core.priors.frailty import check_clusters
from hazardry.core.rows import N_NODES, NODE, OWN, Rows
from hazardry.core.terms.centring import RISK_SET, Centring, weighted_means
from hazardry.core.terms.log_risk import Columns, LogRisk
from hazardry.core.terms.plain import TIME, ClusterTerm, Coefficients, Frailty, OwnPredictor, Term
from hazardry.core.terms.priors import Point, Prior
from hazardry.core.terms.scaled_normal import variable_name

_LATTICE = 19
"""The multiplier of Korobov's lattice rule with `N_NODES` points."""
LINKS = ("exp", "logistic", "extended")


class Predictor:
    """The named terms of a Cox-type model, and the link through which their sum becomes a relative risk.

    Its *parameters* are the coefficients of each term in turn, and then κ if the link has one. Terms for clusters
    come last, with the largest at the end. `breaks` are the times at which a subject's relative risk may change.

    Parameters
    ----------
    link, center
        What `relative_risk=` and `center=` say. A centre of None moves with the risk set if the link allows.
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
        self.kappa_label = "kappa_" if "kappa" in data.terms else "kappa"
        self.bounded = data.logistic | (link != "exp")
        specials = [(make, special) for special in data.specials if (make := KINDS[special.kind].make)]
        self.has_given = OWN in data.fitted_rows.extra
        terms: list[Term] = [OwnPredictor()] if self.has_given else []
        has_terms = bool(data.terms or specials or terms)
        self.is_exponential = not (data.logistic.any() or (link != "exp" and has_terms))
        self.centring = Centring(data, (RISK_SET if self.is_exponential else True) if center is None else center)
        if self.centring.moves and not self.is_exponential:
            raise DataError(f'Under a logistic link the centre is part of the model. Drop center="{RISK_SET}".')
        self.coefficients = Coefficients(data, self.centring, self.bounded)
        terms += [make(special, data, self.centring) for make, special in specials]
        variance_mean = frailty_prior is not None and positive("frailty_prior", frailty_prior)
        if variance_mean and data.cluster_column is not None:
            check_clusters(data, self.is_exponential)
            terms.append(Frailty(data, variance_mean))
        self.terms = [self.coefficients, *sorted(terms, key=lambda term: isinstance(term, ClusterTerm) * term.size)]
        self.breaks = np.unique(np.concatenate([term.breaks for term in self.terms]))
        names = [variable_name(term.name) for term in terms if term.size]
        if len(set(names)) < len(names):
            raise DataError(f"Two of the terms {listing([term.name for term in terms], 10)} have like names. Drop one.")

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(term.size for term in self.terms)

    @property
    def priors(self) -> list[Prior]:
        """The priors of the terms that have coefficients, in their order."""
        return [term.prior for term in self.terms if term.prior and term.size]

    def span(self, term: Term) -> slice:
        """Where a term's coefficients are among the parameters."""
        start = sum(earlier.size for earlier in self.terms[: self.terms.index(term)])
        return slice(start, start + term.size)

    @cached_property
    def episodes(self) -> Episodes:
        """The fitted rows, cut at the `breaks`."""
        return Episodes.of(self.data, self.breaks, sum(t.size for t in self.terms if not isinstance(t, ClusterTerm)))

    @cached_property
    def fitted(self) -> LogRisk:
        """log r of the episodes."""
        rows, episodes = self.data.fitted_rows, self.episodes
        return (
            self.log_risk(rows.take(episodes.row), episodes.outcome.exit) if len(self.breaks) else self.log_risk(rows)
        )

    @cached_property
    def within_blocks(self) -> LogRisk:
        """`fitted`, less its mean in each block of `Centring`.

        A likelihood with a moving centre is the same for both, and this one stays small however a covariate drifts.
        """
        block, weights = self.centring.block[self.episodes.row], self.episodes.weights
        if block.max() < len(self.data.groups):
            return self.fitted
        columns = self.fitted.columns
        x, offset = (
            part - weighted_means(part, weights, block)[block] for part in (columns.x, columns.offset[:, None])
        )
        return replace(self.fitted, columns=columns._replace(x=x, offset=offset[:, 0]))

    def log_risk(self, rows: Rows, time: Any = None) -> LogRisk:
        """log r of any rows, as a function of the parameters; at a time, or else averaged over the events."""
        if time is not None:
            rows = rows._replace(extra={**rows.extra, TIME: np.broadcast_to(time, len(rows.x))[:, None]})
        parts = [term.columns(rows) for term in self.terms]
        dense = [part.x for part in parts if part.x.size] or [parts[0].x]
        columns = Columns(
            x=dense[0] if len(dense) == 1 else np.hstack(dense),
            z=np.hstack([part.z for part in parts]),
            place=np.hstack([part.place + self.span(term).start for part, term in zip(parts, self.terms, strict=True)]),
            offset=np.sum([part.offset for part in parts], axis=0),
        )
        bounded: Any = not self.is_exponential
        if self.data.logistic.any():
            bounded = np.pad(self.bounded, (0, columns.x.shape[1] - len(self.bounded)))
        return LogRisk(columns, self.size, bounded, self.free_kappa)

    def given(self, rows: Rows, draws: np.ndarray) -> np.ndarray | None:
        """The sum of `Term.given`, or None if no term has any."""
        parts = [part for term in self.terms if (part := term.given(rows, draws)) is not None]
        return np.sum(parts, axis=0) if parts else None

    def beyond_parameters(
        self, rows: Rows, point: Point, draws: np.ndarray, uniforms: Callable[[int, int], np.ndarray]
    ) -> np.ndarray | None:
        """The part of η that the parameters do not give, of shape (draws, rows); None if there is none.

        That is the effects of clusters that the fitted data lack, and what is `given`.
        `uniforms(key, k)` gives k uniform variables for each draw, which depend on nothing but the draw and the key.
        A row's `NODE` moves them along a lattice rule, whose points together cover the effects evenly.
        """
        noise, n_effects = self.given(rows, draws), 0
        for number, term in enumerate(self.terms):
            if isinstance(term, ClusterTerm) and (is_new := term.cluster_codes(rows) < NO_CLUSTER).any():
                codes, values = term.cluster_codes(rows), term.cluster_values(rows)
                own = {name: point[name][draws] for name in point}
                noise = np.zeros((len(draws), len(codes))) + (0.0 if noise is None else noise)
                stride = np.array([pow(_LATTICE, n_effects + j, N_NODES) for j in range(values.shape[1])]) / N_NODES
                for code in np.unique(codes[is_new]):
                    some = np.flatnonzero(codes == code)
                    nodes = rows.extra[NODE][some] if NODE in rows.extra else np.zeros((len(some), 1), dtype=np.int8)
                    first = uniforms(number - code * len(self.terms), values.shape[1])
                    kinds, place = np.unique(nodes[:, draws] if nodes.shape[1] > 1 else nodes, False, True, axis=0)
                    for kind, node in enumerate(kinds):
                        drawn = term.prior.of_new_cluster(own, (first + node[:, None] * stride) % 1)
                        noise[:, some[place == kind]] += drawn @ values[some[place == kind]].T
                n_effects += values.shape[1]
        return noise

    def parameters(self, point: Point) -> np.ndarray:
        """The parameters that some draws of the model's variables stand for, of shape (draws, parameters)."""
        n_draws = len(next(iter(point.values())))
        parts = [prior.coefficients(point) for prior in self.priors]
        return np.column_stack([np.zeros((n_draws, 0)), *parts, *([point["kappa"]] if self.free_kappa else [])])

    def summarised(self, point: Point) -> Point:
        """The draws of each number that a summary shows, by its label."""
        numbers = {label: draws for prior in self.priors for label, draws in prior.summarised(point).items()}
        return numbers | ({self.kappa_label: point["kappa"]} if self.free_kappa else {})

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
