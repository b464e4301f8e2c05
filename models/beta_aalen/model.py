"""The monotone Aalen model with a Beta-process prior on each cumulative coefficient."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core.checks import by_name, one_of, positive
from hazardry.core.data import prepare
from hazardry.core.errors import Caution, DataError, InconsistentEstimatorWarning, warn
from hazardry.core.events.cuts import spread_runs
from hazardry.core.fits.monotone import check_monotone, inconsistency, protective_terms
from hazardry.core.guess import crude_rate
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Surv
from hazardry.core.priors.beta_process import MAX_GUESSED_HAZARD, BetaProcess
from hazardry.models.beta_aalen.fit import BetaProcessAalenFit, prior_masses
from hazardry.models.beta_aalen.moments import posterior_moments
from hazardry.models.beta_aalen.posterior import AalenPosterior
from hazardry.models.model import Model
from hazardry.samplers.beta_aalen.jumps import AalenJumps, jump_integrals
from hazardry.samplers.chains import Sampler
from hazardry.samplers.exact import PATH_KEY, ExactDraws

MAX_EPSILON_JUMPS = 200_000


def _no_prior_draws(*_: Any, **__: Any) -> None:
    raise DataError(
        "The variables of BetaProcessAalen are the jumps at the observed events, which have no prior apart from the "
        "data. To see what a BetaProcess implies, use sample_prior() of BetaProcessCox with ~ 1."
    )


class BetaProcessAalen(Model[BetaProcessAalenFit]):
    """The monotone Aalen model 1 - dA_i = Π_j (1 - dA_j)^x_ij, with independent Beta processes A_j.

    **With more than one term the posterior is inconsistent**: it settles on the wrong A_j, and every fit says
    so with `InconsistentEstimatorWarning`. Only the average intensity is recovered. Use `GammaChainAalen` to
    estimate effects. With one term, such as `~ 1` or `~ 0 + x`, it is consistent.

    The posterior is known exactly. Between events A_j is a Beta process with concentration c_j + R_j, where
    R_j sums term j over the rows at risk; at each event, one term jumps. `fit()` makes independent draws,
    `fit(method="gibbs")` runs the latent-variable sampler of the thesis on the monotone Aalen model
    (chapter 3), and `moments` needs no draws at all.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ terms`, or `Surv(entry, exit, event)`. No term may be negative.
    prior
        One `BetaProcess` for every term, or a dict of them by term. A prior with a `rate` or a `guess`
        describes one unit of its term. One without describes the term's mean positive value, so that its unit
        does not matter, and guesses a rate that makes the terms together match the crude event rate.
    ties
        "true": tied events share one jump of one term; if no term is positive for them all, they are taken as
        "rounded". "rounded": they happened one after another, in an unknown order.
    epsilon
        If given, the part between events is the thesis's compound Poisson approximation with this ε. The
        default construction is more accurate and faster.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    References
    ----------
    The monotone Aalen thesis (see Sources in the manual), chapter 3: the model is (2.1), the posterior (3.14),
    (3.18) and (3.19), and its inconsistency Theorem 8.

    Hjort (1990). Nonparametric Bayes estimators based on Beta processes in models for life history data. *Annals of
    Statistics* 18, 1259-1294.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.BetaProcessAalen("Surv(years, died) ~ 0 + thickness", hz.datasets.melanoma())
    >>> model.moments(5)["estimate"].round(3).item()
    0.105
    """

    methods = ("exact", "gibbs")
    _prior_type = BetaProcess

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: BetaProcess | Mapping[str, BetaProcess] | None = None,
        ties: str = "true",
        epsilon: float | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("ties", ties, ("true", "rounded"))
        self.data = rows = prepare(
            formula,
            data,
            outcomes=(Surv,),
            right_side="intercept",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            strata=False,
        )
        check_monotone(rows)
        given, follow_up = by_name("prior", prior, rows.terms, BetaProcess), float(rows.follow_up[0])
        typical = (rows.weights @ rows.x) / (rows.weights @ (rows.x > 0))
        exposure = (rows.weights * rows.outcome.duration) @ (rows.x / typical).sum(axis=1)
        first_entry = float(rows.outcome.start.min())
        most = MAX_GUESSED_HAZARD / 2 / (follow_up - first_entry or 1.0)
        rate = float(min(crude_rate(rows.n_events, exposure or 1.0), most))
        processes = [one.with_defaults(rate, first_entry, follow_up) for one in given]
        for one in processes:
            one.check_covers(follow_up)
        units = np.where([one.rate is None and one.guess is None for one in given], typical, 1.0)
        self._exact = AalenPosterior(rows, processes, units, ties)
        self._law = self._exact.law
        self._epsilon = None if epsilon is None else positive("epsilon", epsilon)
        if self._epsilon is not None:
            n_jumps = prior_masses(processes, follow_up).sum() / self._epsilon
            check_count("jumps in a path", n_jumps, MAX_EPSILON_JUMPS, "Raise epsilon=, or leave it out.")

    def priors(self) -> dict[str, str]:
        """The priors, with their defaults filled in.

        Returns
        -------
        dict
            A line of text for each term's prior, and for any ties or approximation.
        """
        exact = self._exact
        lines = {
            f"Prior for {term}": repr(prior) + ("" if unit == 1 else f" for each {unit:.4g} of it")
            for term, prior, unit in zip(self.data.terms, exact.processes, exact.units, strict=True)
        }
        if n_ties := int((exact.risk.n_events > 1).sum()):
            in_turns = int((exact.occasions.length > 1).sum())
            lines["Ties"] = f"{n_ties - in_turns:,} as one jump, {in_turns:,} one event after another"
        if self._epsilon is not None:
            lines["Between events"] = f"compound Poisson with epsilon={self._epsilon:g}"
        return lines

    def moments(
        self, times: Any = None, *, form: str = "exact", levy_density: Any = None, given: float | None = None
    ) -> xr.Dataset:
        """The posterior mean and covariance of the A_j(t), without sampling.

        Parameters
        ----------
        form
            "exact": equations (3.23) and (3.24) of the thesis. "large_sample": (3.25) and (3.27), which drop
            the prior's weight against the risk set's. The printed (3.27) lacks a term and is 1.5 to 2 times
            too large; "large_sample" restores the term, and "as_printed" does not.
        levy_density
            A prior to use instead of the Beta processes (section 3.7): a function f(s, t) that takes arrays, or a
            dict of them by term. Jumps of size s in (0, 1) come at the rate f(s, t) ds dt. It should be smooth.
        given
            Where the A_j start from 0. By default the first entry, unless a prior was given.

        Returns
        -------
        xarray.Dataset
            `estimate` and `sd` over `term` and `time`, and `covariance` over `term`, `other_term` and `time`.
            The coordinate `extrapolated` marks times past the follow-up, or after a stretch with nobody at risk.
        """
        self._require_unchanged("the closed form")
        from_first_entry = self._options.get("prior") is None
        moments = posterior_moments(self._exact, times, form, levy_density, given, from_first_entry)
        for category, message in self._cautions():
            warn(category, message)
        return moments

    def _build(self, pm: Any) -> Any:
        """The posterior of the jumps at the events, with the independent part between events integrated out.

        `cause` is the term that takes each occasion, `order` the order of each tie that is taken in turns, and
        `log_jump` the log v that each term would jump by. A size that is not chosen has the density that it
        would have if it were, which leaves the distribution of the chosen ones as it is.
        """
        sampler, law = self._sampler("exact"), self._law
        if not isinstance(sampler, AalenJumps):
            pm.Uniform(PATH_KEY, default_transform=None)
            return pm.math.constant(0.0, dtype=float)
        for name, chances in sampler.choices.items():
            pm.Categorical(name, p=chances, dims=self._dims()[name])
        occasions, (u, j) = law.occasions, sampler.candidates.T
        owner, row = spread_runs(occasions.low[u], occasions.high[u])
        counts = np.where(occasions.n_dying[u[owner]] == 1, 1.0, occasions.counts[row])
        start = np.log(occasions.n_dying[u] / law.b[u, j])
        log_jump = pm.CustomDist(
            "log_jump",
            start,
            logp=lambda value, _: value.zeros_like(),
            support_point=lambda _, size, start: start,
            random=_no_prior_draws,
            class_name="JumpSize",
            dims="candidate",
        )
        v = pm.math.exp(log_jump)
        dying = counts * pm.math.log1mexp(-occasions.x[j[owner], row] * v[owner])
        rest = log_jump - law.b[u, j] * v - pm.math.log1mexp(-v) - jump_integrals(occasions, law.b, 0)[u, j]
        pm.Potential("jump_density", rest.sum())
        return dying.sum()

    def _coords(self) -> dict[str, Any]:
        sampler = self._sampler("exact")
        if not isinstance(sampler, AalenJumps):
            return {}
        sizes = {self._dims()[name][0]: len(chances) for name, chances in sampler.choices.items()}
        return {dim: np.arange(n) for dim, n in (sizes | {"candidate": len(sampler.candidates)}).items()}

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {"order": ("tie",), "cause": ("occasion",), "log_jump": ("candidate",)}

    def _sampler(self, method: str) -> Sampler:
        return AalenJumps(self._law, method == "exact") if self.data.n_events else ExactDraws()

    def _direct_sampler(self, sampler: Sampler, n_draws: int) -> Sampler:
        return ExactDraws() if isinstance(sampler, AalenJumps) and sampler.exact else sampler

    def _cautions(self) -> list[Caution]:
        message = inconsistency("the Beta-process posterior")
        data, exact, cautions = self.data, self._exact, protective_terms(self.data)
        exposure = (data.weights * data.outcome.duration) @ data.x / exact.units
        for prior, own in zip(exact.processes, exposure, strict=True):
            cautions += prior.cautions(data.follow_up[0], crude_rate(data.n_events, own or 1.0), data.n_events)
        return [(InconsistentEstimatorWarning, message)] * (len(data.terms) > 1) + cautions

    def _make_fit(self, **shared: Any) -> BetaProcessAalenFit:
        exact = self._exact
        return BetaProcessAalenFit(
            **shared, processes=exact.processes, units=exact.units, ties=exact.ties, epsilon=self._epsilon
        )
