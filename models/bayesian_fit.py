"""`BayesianFit`: summaries, diagnostics and predictions from posterior paths."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from hazardry.core import compat
from hazardry.core.checks import whole
from hazardry.core.errors import Caution, DataError, ExtrapolationWarning, RangeWarning, warn
from hazardry.core.fits.fit import Fit, term_table, warn_of
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Outcome
from hazardry.core.paths import Paths
from hazardry.core.results.covariate_paths import CovariatePaths, Curve, Who, answer_rows
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.spells import during
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import Rows
from hazardry.core.subjects.succession import entry_of
from hazardry.models.bridge import export, pointwise
from hazardry.models.checking import convergence, predictive
from hazardry.models.curves import survivors
from hazardry.models.curves.cure import CURE, CuredCurves
from hazardry.models.curves.curves import Curves, Extent, Question
from hazardry.models.trials.forecast import TrialForecast, simulate_rest
from hazardry.models.trials.running import RunningTrial
from hazardry.samplers.exact import PATH_KEY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ADDED = "Added to the density"
"""The key in `priors` of the names of what the user added to the PyMC model."""


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianFit(Fit):
    """A posterior. One draw is one whole path, the same in every call and after loading.

    Attributes
    ----------
    posterior, sample_stats : xarray.Dataset
        The draws of the model's variables, and the sampler's statistics.
    priors : dict
        The priors in force, as text.
    settings : dict
        The method, the warm-up and the seed.
    path_seed : int
        Seeds whatever part of each path is drawn when it is needed rather than stored. A hash of the draws.
    from_first_entry : bool
        Whether predictions without `given` are for those who survive to their group's first entry, as those of
        classical estimators are. It is set unless the model was given a `prior`, which may describe earlier times,
        and always for a user's own model.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    priors: dict[str, str]
    settings: dict[str, Any]
    path_seed: int
    from_first_entry: bool = False
    _log_prior: dict[str, np.ndarray] | None = None
    """What `Model._log_prior` gave for each draw. None if the priors that were used are not known."""
    _borrowing: dict[str, np.ndarray] | None = None
    """The draws of each row of `borrowing()`."""

    _beyond_follow_up = "the prior"
    _advice_past_follow_up = "This prior is not made for that. To extrapolate, use hz.SplineCox."
    _is_bayesian = _takes_discount = True
    _has_rate = False
    """Whether the curves have no jumps, and so have a hazard rate."""

    @cached_property
    def idata(self) -> Any:
        """The sampler's own variables as an ArviZ object. For ArviZ's summaries and plots, use `to_arviz()`."""
        return compat.to_idata({"prior": self.posterior} if self._is_prior else self._idata_groups())

    def to_arviz(
        self,
        times: Any = None,
        *,
        newdata: Any = None,
        subjects: Any = None,
        predictive: bool = False,
        random_seed: int = 0,
    ) -> Any:
        """The coefficients, scales, numbers of knots and curves, with the groups that ArviZ's tools need.

        Parameters
        ----------
        times, newdata
            When and for whom to give the curves: by default at `summary_times()`, for each group. An additive model
            gives its cumulative coefficients unless there is `newdata`.
        subjects
            A label for each fitted row, if the log likelihood is to be summed over the rows of each subject.
        predictive, random_seed
            Whether to add a lifetime for each subject and draw, and their seed. One just past the end of the follow-up
            stands for any later time.

        Returns
        -------
        InferenceData (ArviZ 0) or DataTree (ArviZ 1)
            With `posterior`, `sample_stats`, `observed_data`, `log_prior` and any `posterior_predictive`. There is a
            `log_likelihood` only where leaving one subject out is valid: for gamma chains, and for a Dirichlet process
            without exact times. Draws from the prior are in `prior` and `prior_predictive`.

        References
        ----------
        Kallioinen, Paananen, Bürkner and Vehtari (2024). Detecting and diagnosing prior and likelihood sensitivity with
        power-scaling. Statistics and Computing 34, 57.

        Examples
        --------
        >>> import hazardry as hz
        >>> model = hz.GammaChainCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
        >>> list(model.fit(random_seed=1, progressbar=False).to_arviz(times=[2, 5]).posterior.data_vars)
        ['coef', 'n_knots', 'survival']
        """
        return compat.to_idata(export.groups(self, times, newdata, subjects, predictive, random_seed))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Posterior mean, sd and equal-tailed `prob` interval by term, with `r_hat`, `ess_bulk` and `ess_tail`.

        A model without coefficients is summarised by its curves at a few times.
        """
        table = pd.concat([term_table(part, prob) for part in self._summarised])
        flags = {"extrapolated": table.pop("extrapolated").eq(True)} if "extrapolated" in table else {}
        return table.join(self._diagnostics).assign(**flags)

    def diagnostics(self) -> pd.DataFrame:
        """`r_hat`, `ess_bulk` and `ess_tail` of all on which convergence is judged; empty for independent draws."""
        return self._diagnostics.iloc[: 0 if self._is_independent else None].copy()

    def predictive_check(
        self, times: Any = None, replications: int = 400, random_seed: int = 0, *, by: Any = None
    ) -> Estimate:
        """The Kaplan-Meier curves of data sets simulated from the draws, for failure from any cause.

        Each keeps the covariates, entries and censoring of the real rows. For interval-censored data they are the
        curves of the uncensored simulated times. On `sample_prior()` this is the prior predictive check.

        Parameters
        ----------
        times, replications, random_seed
            Where to read the curves, how many data sets to simulate, and their seed.
        by
            A column of the model, or a label for each fitted row, whose groups get a curve each. Numbers with more
            than six values are cut into thirds.

        Returns
        -------
        Estimate
            Over `time`, and `row` if `by` is given.
        """
        data, rng = self.data, np.random.default_rng(whole("random_seed", random_seed, 0))
        draws = np.linspace(0, np.prod(self._shape) - 1, whole("replications", replications)).astype(np.int64)
        longest = during(data.rows().take([data.follow_up.argmax()]), self._gaps.first_entry.min())
        grid, asked, beyond = self._grid(longest, times)
        labels, curves = predictive.replicated_curves(data, by, self._lifetimes, draws, grid, rng)
        axes: dict[str, Any] = {"time": asked} if by is None else {"row": labels, "time": asked}
        numbers = Draws(curves.reshape(1, len(draws), -1))
        return labelled("Survival", numbers, axes, {"extrapolated": beyond[0]}, time_name=data.time_name)

    def plot_predictive_check(self, ax: "Axes | None" = None, *, prob: float = 0.95, **options: Any) -> "Axes":
        """Draw `predictive_check(**options)` with the Kaplan-Meier (or Turnbull) curves of the real data."""
        label = "prior predictive" if self._is_prior else "posterior predictive"
        return predictive.plot(self.predictive_check(**options), label, self.data, options.get("by"), ax, prob)

    def borrowing(self, prob: float = 0.95) -> pd.DataFrame:
        """How much was taken from the historical rows of `borrow=`, and what that did.

        Parameters
        ----------
        prob
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower` and `upper`. The *unshrunk drift* is the log of their hazard over the study's
            under a vague prior; or of their lifetime, if its label says so. The *events borrowed* are as many of the
            study's own as would tell as much of its hazard. Each coefficient follows, with borrowing and without, and
            then the mean survival of the study's subjects at a few times. A warning explains any rows that are missing.
        """
        if self._borrowing is None:
            raise DataError("This fit has borrowed nothing. Build the model with borrow=hz.CommensuratePrior(table).")
        if "events borrowed" not in self._borrowing:
            warn(
                RangeWarning,
                "The events borrowed are left out. Historical rows have clusters or a coefficient of their own, which "
                "absorb an unknown part of what they tell.",
            )
        if not any(label.endswith("without borrowing") for label in self._borrowing):
            warn(
                RangeWarning,
                "There are no rows without borrowing, since this model cannot be fitted to the study alone, as with "
                "one arm or (1 | study). To compare, fit the study without that term.",
            )
        each = (labelled("", Draws(draws[None, :, None]), {"term": [name]}) for name, draws in self._borrowing.items())
        return pd.concat([term_table(part, prob) for part in each])

    def forecast(
        self,
        entry: Any,
        now: Any = None,
        *,
        accrual: Any = None,
        dropout: float | None = None,
        ongoing: Any = None,
        follow_up: float | None = None,
        unit: str | None = None,
        data: Any = None,
        replications: int = 1000,
        random_seed: int = 0,
    ) -> TrialForecast:
        """The rest of a running trial, simulated once for each of some posterior draws.

        Each patient who is still followed goes on from their own time, with their own covariates.

        Parameters
        ----------
        entry
            When each patient's clock started, on the calendar: a column of the fitted table, or a value for each of its
            rows. It holds numbers in the outcome's unit, or dates.
        now
            The calendar time of the data. By default, that of the last contact with any patient.
        accrual
            Further patients, as `(rate, number)`: so many more arrive at random, at that rate for each unit of time,
            and each is like a fitted one. Or a table of them, with the covariates, and their entries in a column
            with the name that was passed as `entry`.
        dropout
            The hazard of being lost to follow-up. By default it is learnt from those who have been.
        ongoing
            A column, or a flag for each row, that says who is still followed. By default that is whoever was last seen
            at `now`, and all who were censored earlier have dropped out. What has happened to a patient since their
            last visit is taken as unknown, and is simulated. If events are reported at once, as deaths may be, censor
            these patients at `now` before fitting, or the forecast will have too many events.
        follow_up
            The time for which each patient is followed, if that is fixed. Those who reach it have not dropped out.
        unit
            With dates, that of the outcome: "days", "weeks", "months" or "years".
        data
            The fitted table. A saved fit needs it, since it keeps only the columns that the model uses.
        replications, random_seed
            How many trials to simulate, and their seed.

        Returns
        -------
        TrialForecast
            With `events(times)`, `time_of(n)` and `probability(rule, events=)`.
        """
        trial = RunningTrial.of(self.data, entry, now, ongoing, unit, data, follow_up)
        return simulate_rest(self, trial, accrual, dropout, whole("replications", replications), random_seed)

    def details(self) -> dict[str, str]:
        chains, draws = self._shape
        settings = ", ".join(f"{key}={value}" for key, value in self.settings.items())
        cure = {"Curves": "of the cured and the uncured together"} if CURE in self.posterior else {}
        return {**self.priors, **cure, "Sampling": f"{chains} chains of {draws:,} draws; {settings}"}

    # What a fit supplies.

    @cached_property
    def _own_curves(self) -> Curves:
        """Those of the model's own hazard. By default they come from `_paths`."""
        return Curves(self._extent, self._paths, self._path_length())

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        """See `PathsOfRows`."""
        raise NotImplementedError

    def _path_length(self) -> int:
        """Roughly how many entries a path has."""
        return 200

    def _summary_parts(self) -> list[Estimate]:
        """Estimates over `term` for `summary`."""
        return [self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        """Estimates over `term` whose convergence is judged. They include those of the summary."""
        return self._summarised

    def _idata_groups(self) -> dict[str, xr.Dataset]:
        return {"posterior": self.posterior, "sample_stats": self.sample_stats}

    def _exported_variables(self) -> xr.Dataset:
        """What `to_arviz` holds beside the curves."""
        return export.variables(self.posterior, self._summarised)

    def _log_priors(self) -> dict[str, np.ndarray]:
        """The terms of the group `log_prior`, for each draw."""
        return self._log_prior or {}

    @property
    def _has_log_likelihood(self) -> bool:
        """Whether `_row_log_likelihood` is supplied, with terms that are valid for leaving one subject out."""
        return False

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        """Of one copy of each fitted row, in the shape (draws, rows)."""
        raise NotImplementedError

    @property
    def _fitted_rows(self) -> Rows:
        return self.data.fitted_rows

    # Shared steps.

    @cached_property
    def _extent(self) -> Extent:
        start = min(max(self._default_start.min(), 0.0), self._time_scale * (1 - 1e-9))
        return Extent(self._shape, start, self._time_scale, self._farthest)

    @cached_property
    def _curves(self) -> Curves:
        """Those that the fit answers with: its own, after any modifiers."""
        return self._plain_curves()

    def _plain_curves(self) -> Curves:
        """Its own, with any cured share of a user's own model."""
        if CURE not in self.posterior:
            return self._own_curves
        logits = special.logit(self._pooled(CURE))[:, None]
        return CuredCurves(self._own_curves, lambda _, draws: logits[draws], self.data.outcome.start.min())

    def _log_likelihood(self, subjects: Any) -> xr.Dataset:
        return pointwise.log_likelihood(self.data, self.posterior, subjects, self._of_each_row, self._extent.map)

    def _of_each_row(self, draws: np.ndarray) -> np.ndarray:
        """`_row_log_likelihood`, in a mixture with any cured share of a user's own model."""
        terms, curves = self._row_log_likelihood(draws), self._curves
        if CURE not in self.posterior or not isinstance(curves, CuredCurves):
            return terms
        logits = curves.logits_at(self._fitted_rows, self.data.entry)(draws)[..., 0]
        if_cured = np.where(self.data.outcome.is_event, -np.inf, special.log_expit(logits))
        return np.logaddexp(if_cured, special.log_expit(-logits) + terms)

    def _lifetimes(self, draws: np.ndarray, row: np.ndarray, rises: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """See `predictive.Lifetimes`."""
        return self._lifetimes_of(self._fitted_rows.take(row), rises, draws, entry)

    def _lifetimes_of(self, rows: Rows, rises: np.ndarray, draws: np.ndarray, entry: np.ndarray) -> np.ndarray:
        rows = during(rows, self._gaps.first_entry[rows.group])
        return self._curves.passage_times(rows, rises, draws, self._time_scale, entry)

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        """New outcomes from the first draw, in the form of `Outcome.as_observed`, for rows that enter as `seen`."""
        rises, end = rng.standard_exponential((1, len(rows.x))), self._time_scale
        times = self._lifetimes_of(rows, rises, np.zeros(1, dtype=np.int64), entry_of(seen))[0]
        return np.column_stack([np.minimum(times, end), np.where(times <= end, times, np.inf)])

    @property
    def _is_prior(self) -> bool:
        """Whether the draws ignore the outcomes."""
        return self.settings["method"] == "prior"

    @property
    def _fills_gaps(self) -> bool:  # type: ignore[override]
        return not self._is_prior

    @property
    def _default_start(self) -> np.ndarray:
        return self._gaps.first_entry if self.from_first_entry else super()._default_start

    @property
    def _is_independent(self) -> bool:
        """Whether the draws come from no Markov chain."""
        return self._is_prior or PATH_KEY in self.posterior

    @property
    def _shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @cached_property
    def _variables(self) -> dict[str, np.ndarray]:
        return {str(name): self._pooled(str(name)) for name in self.posterior.data_vars}

    def _pooled(self, name: str) -> np.ndarray:
        """A variable with its chains laid end to end."""
        values = self.posterior[name].to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    @cached_property
    def _summarised(self) -> list[Estimate]:
        return [*map(self._by_entry, self.data.own_variables), *self._summary_parts()]

    def _by_entry(self, name: str) -> Estimate:
        """A variable over terms such as `slope[a]`."""
        labels = product(*(self.posterior[dim].to_numpy() for dim in self.posterior[name].dims[2:]))
        terms = [f"{name}[{', '.join(map(str, entry))}]" if entry else name for entry in labels]
        return labelled(name, self._draws(self._pooled(name).astype(float)), {"term": terms})

    def _among_survivors(self, who: Who, given: float | None) -> Who:
        if given is None or not self.data.is_in_new_cluster(answer_rows(who)).any():
            return who
        return survivors.with_likely_effects(
            self.data, who, partial(self._reaching, given=given), self.path_seed, self._values_per_cell()
        )

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence.diagnostics(self._judged_parts())

    def _cautions(self) -> list[Caution]:
        """Warnings that the draws themselves call for."""
        if self._is_independent:
            return []
        divergences = int(self.sample_stats["diverging"].sum()) if "diverging" in self.sample_stats else 0
        return convergence.cautions(self._diagnostics, self._shape[0], divergences)

    @property
    def _time_scale(self) -> float:
        return float(self._follow_up.max()) or 1.0

    def _draws(self, values: np.ndarray, by_median: bool = False) -> Draws:
        """Values of shape (draws, ...) as cells."""
        return Draws(values.reshape(*self._shape, -1), by_median)

    def _who(self, newdata: Any, given: float | None, subject: str | None, is_rate: bool = False) -> Who:
        who = super()._who(newdata, given, subject, is_rate)
        if isinstance(who, CovariatePaths) and CURE in self.posterior:
            raise DataError("A fit with a cured share takes no covariate path. Give one predictor for each subject.")
        return who

    def _survival(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._draws(self._curves.answer("survival", rows, times))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._draws(self._curves.answer("cumulative_hazard", rows, times))

    def _hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        if not self._has_rate:
            return super()._hazard(rows, times)
        return self._draws(self._curves.answer("hazard", rows, times))

    def _restricted_mean(self, rows: Rows, tau: float) -> Draws:
        return self._draws(self._curves.answer("area", rows, np.array([tau])))

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Draws, np.ndarray]:
        passage = self._curves.first_passages(rows, -np.log(level))
        not_reached = (passage > self._follow_up[rows.group]).mean(axis=0)
        return self._draws(np.subtract(passage, origin, out=passage), by_median=True), not_reached

    def _quick(self, curve: Curve, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        questions: dict[Curve, Question] = {
            self._survival: "survival",
            self._cumulative_hazard: "cumulative_hazard",
            self._area: "area",
        }
        return self._curves.for_many(questions[curve], rows, times) if curve in questions else None

    def _log_risk_estimates(self, rows: Rows) -> np.ndarray | None:
        return self._curves.mean_log_risks(rows)

    def _resampler(self, counts: np.ndarray) -> Draws:
        """Rubin's (1981) Bayesian bootstrap, from a generator that NumPy promises never to change."""
        check_memory("Resampling these subjects", 3 * len(counts) * self._values_per_cell(), "Give fewer as over=.")
        gammas = np.random.RandomState(self.path_seed % 2**32).standard_gamma(counts, (*self._shape, len(counts)))
        return Draws(gammas / counts)

    def _default_times(self) -> np.ndarray:
        return np.linspace(0.0, self._time_scale, 201)

    def _values_per_cell(self) -> int:
        return int(np.prod(self._shape))


def seed_of(posterior: xr.Dataset) -> int:
    """The `path_seed` of some draws."""
    digest = hashlib.blake2b(digest_size=7)
    for name in sorted(posterior.data_vars):
        digest.update(np.ascontiguousarray(posterior[name].to_numpy()).data)
    return int.from_bytes(digest.digest(), "big")


def judge(fit: BayesianFit) -> None:
    """Raise the warnings that a new fit's draws call for, and keep them in it."""
    rows = fit._rows(None, None)
    if (crossing := fit._gaps.crossed(rows, fit._follow_up[:, None])[:, 0]).any():
        warn_of(fit, ExtrapolationWarning, fit._gap_message(rows.take(crossing)))
    for caution in fit._cautions():
        warn_of(fit, *caution)


def replicate_two_times(
    elapsed: BayesianFit, origin: BayesianFit, rows: Rows, seen: Outcome, rng: np.random.Generator
) -> np.ndarray:
    """`_replicate` for doubly censored rows, from the fits of both times."""
    first, later = (BayesianFit._replicate(fit, rows, seen, rng) for fit in (origin, elapsed))
    return np.column_stack([first, np.where(np.isfinite(first[:, 1:]), first[:, 1:] + later, [0.0, np.inf])])
