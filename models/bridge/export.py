"""The groups of `BayesianFit.to_arviz`. They come from a fit's summary and public calls, so a new fit needs no code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core.checks import one_of, whole
from hazardry.core.compat import SAMPLE
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.estimate import Estimate
from hazardry.core.subjects.subjects import Subjects
from hazardry.models.checking.predictive import Lifetimes

OUTCOME = "outcome"
"""The one name in the groups of observed, predicted and log likelihood values, by which ArviZ matches them."""
_CURVES = ("Survival", "Cumulative coefficient", "Cumulative incidence", "State probability")
_MOST_GROUPS = 10
"""A fit with coefficients and more strata than this exports curves only if they are asked for."""


def groups(
    fit: Any, times: Any, newdata: Any, subjects: Any, predictive: bool, random_seed: int
) -> dict[str, xr.Dataset]:
    """All of them, for the arguments of `to_arviz`."""
    one_of("predictive", predictive, (True, False))
    has_likelihood = fit._has_log_likelihood and not fit._is_prior
    stage = "prior" if fit._is_prior else "posterior"
    if subjects is not None and not has_likelihood:
        raise DataError("subjects= is for the log likelihood of each subject, which this fit does not have. Drop it.")
    shown = with_curves(fit._exported_variables(), fit, newdata, times)
    found = {stage: shown, "sample_stats": fit.sample_stats}
    fitted = fit.data.subjects
    dim = "subject" if subjects is None and len(fitted.first) == len(fitted.row) else "row"
    labels = subject_labels(fitted) if dim == "subject" else np.arange(len(fitted.copies))
    found |= {group: values.assign_coords({dim: labels}) for group, values in observed(fitted, dim).items()}
    if fit._log_prior is not None and not fit._is_prior:
        found["log_prior"] = by_draw(fit._log_priors(), fit.posterior)
    # ArviZ's loo_pit would set the predicted lifetimes against censored times, and take those for lifetimes.
    if has_likelihood and not (predictive and not fit.data.outcome.is_event.all()):
        found["log_likelihood"] = fit._log_likelihood(subjects)
    if predictive:
        rng = np.random.default_rng(whole("random_seed", random_seed, 0))
        drawn = lifetimes(fit.data, fit._lifetimes, fit._values_per_cell(), rng)
        found[f"{stage}_predictive"] = by_draw({OUTCOME: drawn}, fit.posterior, dim).assign_coords({dim: labels})
    return found


def subject_labels(subjects: Subjects) -> np.ndarray:
    """The subjects' identifiers or, without any or if frequencies repeat them, their numbers."""
    if subjects.linkage != "stated" or (subjects.weights != 1).any():
        return np.arange(round(subjects.weights[subjects.first].sum()))
    return np.array(subjects.labels.tolist())


def variables(posterior: xr.Dataset, summarised: list[Estimate]) -> xr.Dataset:
    """All that a summary shows apart from curves, and the numbers of random knots.

    A part whose first terms are a variable of the posterior keeps that form. Any other term is a variable of its own.
    """
    kept = {}
    for part in summarised:
        name, taken = "coef" if part.name == "Coefficient" else part.name, 0
        name = name if name in posterior else name.lower()
        if part.name.startswith(_CURVES):
            continue
        if name in posterior:
            kept[name], taken = posterior[name], posterior[name][0, 0].size
        draws = part.draws
        for k, term in list(enumerate(draws["term"].to_numpy()))[taken:]:
            kept[str(term)] = xr.DataArray(draws.to_numpy()[..., k], dims=SAMPLE)
    if "n_knots" in posterior:
        count = posterior["n_knots"]
        kept["n_knots"] = count.isel({count.dims[-1]: np.ptp(count.to_numpy(), axis=(0, 1)) > 0})
    return xr.Dataset({name: values for name, values in kept.items() if values.size}, _sample_coords(posterior))


def with_curves(others: xr.Dataset, fit: Any, newdata: Any, times: Any) -> xr.Dataset:
    """Some variables, and the curves that describe a fit. A name that is taken gains an underscore."""
    is_optional = bool(others.data_vars) and newdata is None and times is None
    if is_optional and len(fit.data.groups) > _MOST_GROUPS:
        return others
    try:
        curves = _curves(fit, newdata, times)
    except DataError:
        if is_optional and fit.settings["method"] == "prior":  # a partial likelihood has no prior on curves
            return others
        raise
    for name, curve in curves.items():
        values = _plainly_labelled(curve.draws)
        clashes = [d for d in values.dims[2:] if d in {*others, *others.dims} and not _agree(others[d], values[d])]
        others = others.assign({name + "_" * (name in others): values.rename({dim: f"{dim}_" for dim in clashes})})
    return others


def observed(subjects: Subjects, dim: str) -> dict[str, xr.Dataset]:
    """The outcome of each spell, repeated as often as its weight says.

    Right-censored rows take the form of ArviZ's survival plots: the time, and the status under the same name among the
    constants. Those plots know nothing of entries or intervals, so other outcomes keep their own names.
    """
    outcome = subjects.outcome.take(subjects.copies)
    columns, constants = outcome.arrays(), {}
    if isinstance(outcome, Surv) and not (outcome.entry > 0).any():
        constants = {OUTCOME: outcome.event.astype(np.int64), "event": outcome.event}
        constants |= {"cause": outcome.cause} if isinstance(outcome, Competing) else {}
        columns = {OUTCOME: outcome.exit}
    elif ((entry := columns.pop("entry", np.zeros(0))) > 0).any():
        columns["entry"] = np.maximum(entry, 0.0)
    return {
        group: xr.Dataset({name + "_" * (name == dim): (dim, values) for name, values in own.items()})
        for group, own in (("observed_data", columns), ("constant_data", constants))
    }


def lifetimes(data: SurvivalData[Any], draw: Lifetimes, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """An uncensored lifetime for each draw and spell, given survival to its entry.

    ArviZ's `plot_ppc_censored` counts tied times once, and drops late times as if they had never been drawn. So all
    past the follow-up are put just after its end, and ties are broken in the tenth digit.
    """
    if isinstance(data.outcome, Transition):
        raise DataError("Predictive draws need one row for each subject, which a Transition outcome does not have.")
    subjects = data.subjects
    rows, end = data.row_of[subjects.row[subjects.copies]], float(data.follow_up.max()) or 1.0
    check_memory("A lifetime for each subject and draw", 4.0 * n_draws * len(rows), "Fit with fewer draws.")
    entry = subjects.entry[subjects.copies]
    times = draw(np.arange(n_draws), rows, rng.standard_exponential((n_draws, len(rows))), entry)
    nudge = 1e-10 * end * (1 + np.arange(len(rows)) / len(rows))
    return np.where(times > end, end + nudge, np.abs(times - nudge))


def by_draw(values: Mapping[str, np.ndarray], posterior: xr.Dataset, *dims: str) -> xr.Dataset:
    """Arrays whose first axis runs through the chains, under the labels of a posterior's draws."""
    shape = [posterior.sizes[dim] for dim in SAMPLE]
    group = xr.Dataset({name: ((*SAMPLE, *dims), a.reshape(*shape, *a.shape[1:])) for name, a in values.items()})
    return group.assign_coords(_sample_coords(posterior) | {dim: np.arange(group.sizes[dim]) for dim in dims})


def _curves(fit: Any, newdata: Any, times: Any) -> dict[str, Estimate]:
    when = fit.summary_times() if times is None else times
    if hasattr(fit, "cumulative_coefficients") and newdata is None:
        return {"cumulative_coefficient": fit.cumulative_coefficients(when)}
    if isinstance(fit.data.outcome, Transition):
        return {"state_probability": fit.state_probabilities(newdata, when)}
    if isinstance(fit.data.outcome, Competing):
        return {"cumulative_incidence": fit.cumulative_incidence(newdata, when)}
    curves = {"survival": fit.survival(newdata, when)}
    if (origin := getattr(fit, "origin", fit)) is not fit:
        curves["origin_survival"] = origin.survival(newdata, origin.summary_times())
    return curves


def _plainly_labelled(draws: xr.DataArray) -> xr.DataArray:
    """With one label for each place on each axis, which is all that ArviZ shows. A lone, unnamed row is dropped."""
    labels = {dim: draws[dim].to_numpy().astype(float if dim == "time" else str) for dim in draws.dims[2:]}
    columns = {name: c.to_numpy() for name, c in draws.coords.items() if c.dims == ("row",) and name != "row"}
    if columns:
        names = [", ".join(f"{name}={c[k]}" for name, c in columns.items()) for k in range(draws.sizes["row"])]
        labels["row"] = np.array(names) if len(set(names)) == len(names) else labels["row"]
    plain = xr.DataArray(draws.to_numpy(), labels, draws.dims)
    return plain.squeeze("row", drop=True) if plain.sizes.get("row") == 1 and not columns else plain


def _agree(one: xr.DataArray, other: xr.DataArray) -> bool:
    return one.dims == other.dims and one.to_numpy().tolist() == other.to_numpy().tolist()


def _sample_coords(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {dim: posterior[dim].to_numpy() for dim in SAMPLE}
