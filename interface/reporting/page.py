"""`report`: a fit as one self-contained web page."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hazardry.core.checks import probability
from hazardry.core.errors import DataError, HazardryWarning, NotReachedWarning
from hazardry.core.files import atomic_write
from hazardry.core.fits.fit import Fit
from hazardry.core.progress import if_slow
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.plots import literal
from hazardry.reporting import checks, markup, outline, wording
from hazardry.reporting.counterparts import counterpart
from hazardry.reporting.curves import MOST_ROWS, Shown
from hazardry.reporting.panels import plot_cumulative_coefficients
from hazardry.reporting.words import Words, ending

_MOST_RATIOS = 60


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    newdata: Any = None,
    by: str | None = None,
    times: Any = None,
    given: float | None = None,
    validation: Any = None,
    subject: Any = None,
    labels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    prob: float = 0.95,
    overwrite: bool = False,
) -> None:
    """Write a fit as one HTML page that needs no other file, script or network.

    It leads with the effects and the curves. Then come the checks and every warning, any validation, the estimates
    beside the matching classical ones, the data's outline, the priors, the versions and the seed.

    Parameters
    ----------
    fit
        Any Bayesian or classical fit.
    path
        The file to write.
    newdata
        The subjects whose curves to show. By default the groups, or the mean curve of the fitted subjects.
    by
        A covariate. The curves are standardised to each of its levels, or to its quartiles. They are contrasted with
        the model's reference level, or else with the first.
    times
        For the tables of the curves and of the validation. The last also ends the restricted mean.
    given
        Where the curves start. With delayed entry, by default when every group has been entered.
    validation, subject
        Other rows to score the fit on, and whose they are, as in `Fit.score`.
    labels
        Your own words for columns and levels, such as `{"rx": "Treatment", "Obs": "Observation", "sex = 1": "Men"}`.
    time_unit
        The unit of the outcome, such as "years". It only names the times, and converts none.
    prob
        The probability of every interval and band.
    overwrite
        Whether an existing file may be replaced.

    Examples
    --------
    >>> import hazardry as hz
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> fit = hz.baselines.kaplan_meier("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> with TemporaryDirectory() as folder:
    ...     hz.report(fit, page := Path(folder, "fit.html"))
    ...     "<h1>Kaplan-Meier</h1>" in page.read_text(encoding="utf-8")
    True
    """
    if not isinstance(fit, Fit):
        raise DataError(f"Write report(fit, path), with a fit such as model.fit() first; got a {type(fit).__name__}.")
    with atomic_write(path, overwrite) as temporary, if_slow("Writing the report"):
        words = Words.of(labels, time_unit, fit.data)
        page = _page(fit, newdata, by, times, given, validation, subject, words, probability("prob", prob))
        temporary.write_text(page, encoding="utf-8")


def _page(
    fit: Fit,
    newdata: Any,
    by: str | None,
    times: Any,
    given: float | None,
    other_rows: Any,
    subject: Any,
    words: Words,
    prob: float,
) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HazardryWarning)
        warnings.simplefilter("ignore", NotReachedWarning)  # the sentences say so themselves
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such labels in full
        shown, summary, ratios = Shown.of(fit, newdata, by, given, times, words), fit.summary(prob), _ratios(fit)
        other, comparison = _comparison(fit, words, prob)
        effects = _effect_figures(fit, other, ratios, shown[0], prob) + _ratios_over_time(fit, words, prob)
        lines = wording.effects(fit, summary, ratios, shown[0], prob)
        lines += [line for curves in shown for line in wording.curves(curves, prob)]
        curves = "".join(one.figure(other, prob) + outline.arms(one) + one.table(prob) for one in shown) + _origin(
            fit, prob
        )
        curves += _net_curves(fit, by, given, times, words, prob)
        checked = checks.proportional_hazards(fit, words) + checks.markov(fit, words)
        checked += checks.predictive(fit, by, words, prob) + checks.convergence(fit)
        scored = (
            "" if other_rows is None else checks.validation(fit, other_rows, times, prob, subject=subject, given=given)
        )
    if scored and (end := ending(fit.data.outcome, words)):
        scored = markup.tag("p", f"The scores are of the time to {end}.") + scored
    raised = [(w.category.__name__, str(w.message)) for w in caught if issubclass(w.category, HazardryWarning)]
    notes = dict.fromkeys([*fit.warnings, *raised])
    lead = f"<p>{markup.tag('code', fit.data.formula)}</p>{markup.tag('p', outline.lead(fit, words))}"
    if notes:
        names = ", ".join(dict.fromkeys(name for name, _ in notes))
        lead += markup.warning("Read the checks before relying on these results", f"{names}.")
    is_bayesian = fit._is_bayesian
    seed = getattr(fit, "settings", {}).get("random_seed", "not recorded" if is_bayesian else "none is needed")
    warned = "".join(markup.warning(*note) for note in notes) or markup.tag("p", "No warning was raised.")
    sections = {
        "Effects": effects,
        "Curves": curves,
        "In words": markup.bullets(lines),
        "Checks": warned + checked,
        "Validation": scored,
        "Estimates": markup.estimates(summary.rename(index=words), "Term", prob)
        + _borrowing(fit, words, prob)
        + comparison,
        "Data": outline.columns(fit, words),
        "Priors and sampling" if is_bayesian else "Method": markup.pairs(fit.details()),
        "Versions and seed": markup.pairs({"Seed": str(seed), **fit.versions}),
    }
    return markup.document(fit.title, lead, sections)


def _net_curves(fit: Any, by: str | None, given: float | None, times: Any, words: Words, prob: float) -> str:
    """For a fit of all causes with a background."""
    if not fit.data.background or fit.data.is_net:
        return ""
    net = Shown.of(fit.net, None, by if by in fit.net.data.schema.covariates else None, given, times, words)[0]
    return markup.tag("h3", "Net survival") + net.figure(_comparison(net.fit, words, prob)[0], prob) + net.table(prob)


def _ratios(fit: Any) -> Estimate | None:
    try:
        return fit.hazard_ratios() if hasattr(fit, "hazard_ratios") else None
    except DataError:  # no term has one
        return None


def _comparison(fit: Fit, words: Words, prob: float) -> tuple[Any, str]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HazardryWarning)  # they are shown with its table instead
            other = counterpart(fit)
            if other is None:
                return None, ""
            table = markup.estimates(other.summary(prob).rename(index=words), "Term", prob)
    except DataError as error:
        if term := next((one.name for one in fit.data.specials if f"the term {one.name}" in str(error)), None):
            return None, markup.tag("p", f"No classical fit is shown for comparison, since none takes {words(term)}.")
        return None, markup.tag("p", f"The matching classical estimator could not be fitted: {error}")
    heading = markup.tag("h3", f"For comparison: {other.title}") + f"<p>{markup.tag('code', other.data.formula)}</p>"
    return other, heading + table + "".join(markup.warning(*note) for note in other.warnings)


def _effect_figures(fit: Any, other: Any, ratios: Estimate | None, shown: Shown, prob: float) -> str:
    """A forest plot, or the cumulative coefficients of an additive model."""
    if ratios is not None:
        terms = ratios.to_frame()["term"].tolist()
        figure = Figure(figsize=(7.8, 0.8 + 0.32 * len(terms[:_MOST_RATIOS])), layout="constrained")
        ax = ratios.sel(term=terms[:_MOST_RATIOS]).plot(figure.subplots(), prob)
        ax.set_yticks(
            ax.get_yticks(), [literal(shown.words(text)) for text in ratios.to_frame()["label"][:_MOST_RATIOS]]
        )
        kind = "Posterior medians with {:g}% credible" if fit._is_bayesian else "Estimates with {:g}% confidence"
        adjusted = " Each is adjusted for the model's other terms." * (len(terms) > 1)
        more = f" Only the first {_MOST_RATIOS} are drawn." * (len(terms) > _MOST_RATIOS)
        return markup.image(
            figure, f"{ratios.name.replace('ratio', 'ratios')}. {kind.format(100 * prob)} intervals.{adjusted}{more}"
        )
    if not hasattr(fit, "cumulative_coefficients"):
        return ""
    fits = {one.title: one for one in (fit, other) if hasattr(one, "cumulative_coefficients")}
    terms = fit.data.terms[:MOST_ROWS]
    n_columns = min(len(terms), 3)
    n_rows = -(-len(terms) // n_columns)
    figure = Figure(figsize=(1 + 3.2 * n_columns, 3 * n_rows), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(len(terms))]
    plot_cumulative_coefficients(fits, terms=terms, prob=prob, axes=axes, given=shown.given)
    return markup.image(figure, f"Cumulative coefficients, with {100 * prob:g}% pointwise bands.")


def _borrowing(fit: Any, words: Words, prob: float) -> str:
    if getattr(fit, "_borrowing", None) is None:
        return ""
    return markup.tag("h3", "Borrowing") + markup.estimates(fit.borrowing(prob).rename(index=words), "", prob)


def _ratios_over_time(fit: Any, words: Words, prob: float) -> str:
    """Those of `tv()` terms."""
    if not any(special.kind == "tv" for special in fit.data.specials) or getattr(fit, "relative_risk", "") != "exp":
        return ""
    curves = fit.coefficients(np.linspace(fit.data.entry.min().clip(0.0), fit.data.follow_up.max(), 200))
    terms = curves.to_frame()["term"].unique()[np.ptp(curves.values, axis=1) > 0][:4]
    figure, what = (
        Figure(figsize=(7.8, 3.0 * len(terms)), layout="constrained"),
        "Time" if fit._acts_on_time else "Hazard",
    )
    clock = words.axis(fit.data.time_name) + " since entering the state" * (getattr(fit, "clock", "") == "reset")
    for place, term in enumerate(terms):
        ax = (
            curves.sel(term=term).exp(by_median=True).plot(figure.add_subplot(len(terms), 1, place + 1), prob, label="")
        )
        ax.set(title=literal(words(term)), xlabel=literal(clock), ylabel=f"{what} ratio")
    return markup.image(figure, f"Ratios that change with time, for one unit of each term, with {100 * prob:g}% bands.")


def _origin(fit: Any, prob: float) -> str:
    if not hasattr(fit, "origin"):
        return ""
    ax = Figure(figsize=(7.5, 4.0), layout="constrained").subplots()
    fit.origin.survival().sel(row=slice(0, MOST_ROWS - 1)).plot(ax, prob)
    return markup.image(ax.figure, f"Time to the origin, with {100 * prob:g}% pointwise bands.")
