"""`report`: a fit as one self-contained web page."""

import base64
import io
import os
import warnings
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hazardry.core.checks import probability
from hazardry.core.errors import DataError, HazardryWarning, NotReachedWarning
from hazardry.core.files import atomic_write
from hazardry.core.results.fit import Fit
from hazardry.core.tables import as_frame, is_categorical
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.convergence import MAX_R_HAT
from hazardry.reporting.counterparts import counterpart
from hazardry.reporting.panels import plot_cumulative_coefficients
from hazardry.reporting.wording import MOST_ROWS, sentences

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem } code, li, td, th, p { overflow-wrap: anywhere }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: left; overflow-wrap: normal }
.warning { background: #fff3d6; border-left: 4px solid #d89000; padding: .5rem 1rem }
figure { margin: 1rem 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    fit: Fit, path: str | os.PathLike[str], *, newdata: Any = None, prob: float = 0.95, overwrite: bool = False
) -> None:
    """Write a fit as one HTML page that needs no other file, script or network.

    It holds the data's outline, the priors, the estimates in words and tables, the curves beside the matching
    classical estimator, convergence, every warning, the versions and the seed.

    Parameters
    ----------
    fit
        Any Bayesian or classical fit.
    path
        The file to write.
    newdata
        The subjects whose curves to show. By default the groups, or the average subject.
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
    with atomic_write(path, overwrite) as temporary:
        temporary.write_text(_page(fit, newdata, probability("prob", prob)), encoding="utf-8")


def _page(fit: Fit, newdata: Any, prob: float) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HazardryWarning)
        warnings.simplefilter("ignore", NotReachedWarning)  # the sentences say so themselves
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such labels in full
        summary = fit.summary(prob)
        estimates = _list(sentences(fit, summary, newdata, prob)) + _table(summary)
        other, comparison = _comparison(fit, prob)
        figures = _figures(fit, other, newdata, prob)
    raised = [(w.category.__name__, str(w.message)) for w in caught if issubclass(w.category, HazardryWarning)]
    notes = [
        f'<p class="warning"><b>{escape(name)}</b>: {escape(text)}</p>'
        for name, text in dict.fromkeys([*fit.warnings, *raised])
    ]
    is_bayesian = isinstance(fit, BayesianFit)
    seed = getattr(fit, "settings", {}).get("random_seed", "not recorded" if is_bayesian else "none is needed")
    sections = {
        "Warnings": "".join(notes) or "<p>None.</p>",
        "Data": _data(fit),
        "Priors and sampling" if is_bayesian else "Method": _pairs(fit.details()),
        "Estimates": estimates + comparison,
        "Curves": figures,
        "Convergence": _convergence(fit),
        "Versions and seed": _pairs({"Seed": str(seed), **fit.versions}),
    }
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items())
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(fit.title)}</title><style>{_STYLE}</style></head>\n<body><h1>{escape(fit.title)}</h1>"
        f"<p><code>{escape(fit.data.formula)}</code></p>\n{body}</body></html>\n"
    )


def _data(fit: Fit) -> str:
    data, weights, columns = fit.data, fit.data.row_weights, {}
    for name, column in data.frame.items():
        if is_categorical(column) or column.nunique() <= 2:
            counts = pd.Series(weights, column.index).groupby(column, observed=True).sum().sort_values(ascending=False)
            shown = [f"{level}: {count:,.0f}" for level, count in counts.head(8).items()]
            columns[str(name)] = ", ".join(shown) + (f", and {len(counts) - 8} more levels" if len(counts) > 8 else "")
        elif column.dtype.kind in "mM":
            columns[str(name)] = f"from {column.min()} to {column.max()}"
        else:
            finite = np.isfinite(column).to_numpy()
            low, middle, high = np.quantile(column[finite], [0, 0.5, 1], weights=weights[finite], method="inverted_cdf")
            open_ended = f"; {weights[~finite].sum():,.0f} infinite or empty" if not finite.all() else ""
            columns[str(name)] = f"from {low:.4g} to {high:.4g}, median {middle:.4g}{open_ended}"
    dropped = f" {data.n_dropped:,} incomplete rows were left out." if data.n_dropped else ""
    outline = f"{data.n_subjects:,} rows with {data.n_events:,} events, followed up to time {data.follow_up.max():.4g}."
    return f"<p>{outline}{dropped}</p>{_pairs(columns)}"


def _comparison(fit: Fit, prob: float) -> tuple[Any, str]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HazardryWarning)  # they are shown with its table instead
            other = counterpart(fit)
            if other is None:
                return None, ""
            table = _table(other.summary(prob))
    except DataError as error:
        return None, f"<p>The matching classical estimator could not be fitted: {escape(str(error))}</p>"
    notes = "".join(f'<p class="warning"><b>{escape(name)}</b>: {escape(text)}</p>' for name, text in other.warnings)
    return (
        other,
        f"<h3>For comparison: {escape(other.title)}</h3><p><code>{escape(other.data.formula)}</code></p>{table}{notes}",
    )


def _figures(fit: Any, other: Any, newdata: Any, prob: float) -> str:
    beside = f" Dashed lines: {other.title}." if other is not None else ""
    caption = f"with {100 * prob:g}% pointwise bands. Dotted stretches lie past the follow-up.{beside}"
    shown = newdata if newdata is None else as_frame(newdata, "newdata").head(MOST_ROWS)
    if shown is None and len(fit.data.groups) > MOST_ROWS:
        caption += f" Only the first {MOST_ROWS} groups are drawn."
    who = "each row"
    if shown is None:
        who = "the average subject" if set(fit.data.terms) - {"Intercept"} else "each group"
    curves = {f"Survival of {who}": lambda one: one.survival(shown)}
    if hasattr(fit, "cumulative_incidence"):
        curves[f"Cumulative incidence for {who}"] = lambda one: one.cumulative_incidence(shown)
    if hasattr(fit, "origin"):
        curves["Time to the origin"] = lambda one: one.origin.survival(shown)
    parts = []
    for title, curve in curves.items():
        ax = Figure(figsize=(7.5, 4.4), layout="constrained").subplots()
        _first_rows(curve(fit)).plot(ax, prob=prob, label=None if other is None else "this fit")
        if other is not None:
            ax.set_prop_cycle(None)
            try:
                _first_rows(curve(other)).plot(ax, band=False, label=other.title, linestyle="--", linewidth=1.0)
            except DataError as error:
                parts.append(f"<p>The classical curves could not be drawn: {escape(str(error))}</p>")
        parts.append(_image(ax.figure, f"{title}, {caption}"))
    if hasattr(fit, "cumulative_coefficients"):
        fits = {one.title: one for one in (fit, other) if hasattr(one, "cumulative_coefficients")}
        terms = fit.data.terms[:MOST_ROWS]
        n_columns = min(len(terms), 3)
        n_rows = -(-len(terms) // n_columns)
        figure = Figure(figsize=(1 + 3.2 * n_columns, 3 * n_rows), layout="constrained")
        axes = [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(len(terms))]
        plot_cumulative_coefficients(fits, terms=terms, prob=prob, axes=axes)
        parts.append(_image(figure, f"Cumulative coefficients, with {100 * prob:g}% pointwise bands."))
    return "".join(parts)


def _first_rows(estimate: Any) -> Any:
    return estimate.sel(row=slice(0, MOST_ROWS - 1))


def _convergence(fit: Fit) -> str:
    failed = any(name == "ConvergenceWarning" for name, _ in fit.warnings)
    if not isinstance(fit, BayesianFit):
        return "<p>It did not converge; see the warnings.</p>" if failed else "<p>Fitting reported no trouble.</p>"
    if (table := fit.diagnostics()).empty:
        return "<p>The draws are independent, so there is no chain to converge.</p>"
    verdict = "<b>The chains may not have converged</b>; see the warnings." if failed else "The chains agree."
    return (
        f"<p>{verdict} The largest R-hat is {table['r_hat'].max():.3f}, where up to {MAX_R_HAT} is good. The smallest "
        f"effective sample size is {table['ess_bulk'].min():,.0f} in the bulk "
        f"and {table['ess_tail'].min():,.0f} in the tails.</p>"
    )


def _image(figure: Any, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'


def _table(table: pd.DataFrame) -> str:
    table = table.dropna(axis=1, how="all").reset_index()
    text = table.to_html(
        index=False, border=0, na_rep="", float_format=lambda v: f"{v:.0f}" if 1000 <= abs(v) < 1e9 else f"{v:.4g}"
    )
    return f'<div class="table">{text}</div>'


def _pairs(pairs: dict[str, str]) -> str:
    rows = "".join(f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in pairs.items())
    return f'<div class="table"><table>{rows}</table></div>'


def _list(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
