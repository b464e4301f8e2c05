"""Jacobsen's maximum likelihood estimator in the multiplicative intensity model."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.intensity.fit import IntensityFit, profile_problem
from hazardry.baselines.partial.likelihood import flat_columns
from hazardry.core.checks import one_of, positive
from hazardry.core.data import prepare
from hazardry.core.errors import ConvergenceWarning, DataError, SeparationWarning, listing, refuse_rows
from hazardry.core.fits.fit import warn_of
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.formula.words import unpadded
from hazardry.core.limits import MAX_ROWS
from hazardry.core.outcomes import Surv
from hazardry.core.tables import as_frame, select_columns

_KIND = "(exposure)"
"""A column added to the data: it numbers the distinct exposures, so that rows which differ are not merged."""


def intensity_mle(
    formula: str,
    data: Any,
    *,
    exposure: str | float | None = None,
    exposure_after: str | float | list[str] | None = None,
    jump_size: str | None = None,
    center: bool = True,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> IntensityFit:
    """The maximum likelihood estimator for counting processes with the intensity α(t) Z(t) (Jacobsen 1982).

    G(t) = exp(-∫α) is estimated by Π (1 - μ) over the event times. At a single event, with Z the total
    exposure just before it and Δ the change that it makes, μ = 1 - (1 + Δ/Z)^(-1/Δ), or 1 - exp(-1/Z) if Δ is 0.
    At a multiple jump or a tie, μ maximises the chance of what was seen. For lifetimes, G is the Kaplan-Meier
    curve; for one Poisson process, -log G is the count.

    Parameters
    ----------
    formula, data
        `Surv(entry, exit, event) ~ 1`, with a row for each spell in which one process has a constant
        exposure; `event` says whether it counts an event at `exit`. `strata(g)` gives each group its own α.
        Terms multiply the exposure by exp(x'β), which is Cox's model, and β maximises the full likelihood.
    exposure
        Z during the spell, as a column or a number. The default is 1.
    exposure_after
        That process's Z just after its event, as a column or a number. Without `exposure` and `jump_size` the
        default is 0, which is a lifetime. A Poisson process has 1, a birth Z + 1, and a death Z - 1.
    jump_size
        A column with the number of events that the one process counts at `exit`. Its exposure is taken to
        move to `exposure_after` in equal steps. If it does not, make `exposure_after` a list of columns with
        the exposure after the first, second, ... event; those past a row's jump may be empty.
    center
        Whether `cumulative_baseline` is for the average subject, or for covariates of 0.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies, which repeat whole processes; "raise" or "drop"; and whether times that differ by rounding
        error are tied.

    Returns
    -------
    IntensityFit
        With `integrated_intensity`, `aalen_estimate`, `event_table`, any `coefficients`, and the usual
        predictions.

    References
    ----------
    Jacobsen (1982). Maximum-likelihood estimation in the multiplicative intensity model. Preprint 4, Institute of
    Mathematical Statistics, University of Copenhagen. Theorems 5.16 and 5.18; μ is equation (5.19), and Cox's model
    is Example 5.21.

    Examples
    --------
    >>> import hazardry as hz
    >>> spells = {"start": [0, 2, 3], "stop": [2, 3, 7], "event": [1, 1, 0]}
    >>> poisson = hz.baselines.intensity_mle("Surv(start, stop, event) ~ 1", spells, exposure_after=1)
    >>> poisson.integrated_intensity(times=[1, 2, 7]).values
    array([[0., 1., 2.]])
    """
    one_of("center", center, (True, False))
    if exposure_after is None and not (exposure is None and jump_size is None):
        raise DataError(
            "The estimator depends on what an event does to the exposure. Give exposure_after=: 0 for a "
            "lifetime, the exposure itself for a Poisson process, one more for a birth, one less for a death."
        )
    after = list(exposure_after) if isinstance(exposure_after, list | tuple) else [exposure_after or 0.0]
    given = [jump_size or 1.0, 1.0 if exposure is None else exposure, *after]
    table = as_frame(data)
    kinds, kind = _read_exposures(formula, table, given, isinstance(exposure_after, list | tuple), missing)
    rows = prepare(
        formula,
        table.assign(**{_KIND: kind}),
        outcomes=(Surv,),
        right_side="relative",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
        cluster=_KIND,
        specials=(),
    )
    kinds = kinds[rows.clusters.astype(np.int64)]
    problem, n_terms = profile_problem(rows, kinds), len(rows.terms)
    shared: dict[str, Any] = {"data": rows, "exposures": kinds, "center": center}
    if n_terms == 0:
        fit, converged = IntensityFit(**shared, parameters=np.zeros(0), covariance=np.zeros((0, 0))), True
    else:
        information = problem.derivatives(np.zeros(n_terms), problem.at(np.zeros(n_terms)))[1]
        if (flat := flat_columns(information, problem.scale, max(rows.n_events, 1))).any():
            raise DataError(
                f"The likelihood does not depend on the coefficient of {listing(np.array(rows.terms)[flat].tolist())}: "
                "no event sets apart rows that differ in it. Check the event column, or remove the term."
            )
        peak = problem.maximise()
        fit = IntensityFit(**shared, parameters=peak.parameters, covariance=problem.covariance(peak))
        converged = peak.converged or bool(peak.infinite.any())
        if peak.infinite.any():
            warn_of(
                fit,
                SeparationWarning,
                f"The coefficient of {listing(np.array(rows.terms)[peak.infinite].tolist())} is infinite: the "
                "likelihood keeps rising with it, so its estimate and interval mean nothing.",
            )
    maximum = problem.at(fit.parameters)
    fit.log_likelihood = maximum.value
    if not (converged and maximum.solved):
        warn_of(fit, ConvergenceWarning, "The likelihood was not maximised. Try fewer terms, or rescale the exposure.")
    return fit


def _read_exposures(
    formula: str, table: pd.DataFrame, given: list[Any], listed: bool, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (jump size, exposure, exposures after), and each row's number; NaN if it lacks one.

    What describes a jump is needed only in the rows that have one.
    """
    if len(given) < 3:
        raise DataError("exposure_after lists no columns. Name one for each event of the largest jump.")
    parsed = parse_formula(formula)
    event = np.zeros(len(table), dtype=bool)
    if parsed.arguments:
        status = parsed.arguments[-1]
        coded = unpadded(status.evaluate(select_columns(table, status.columns)))
        event = np.broadcast_to(np.asarray(coded) == 1, len(table))
    values = np.empty((len(table), len(given)))
    names = ["jump_size", "exposure", *["exposure_after"] * (len(given) - 2)]
    for j, source in enumerate(given):
        if isinstance(source, str):
            names[j], values[:, j] = source, as_numbers(select_columns(table, [source])[source], source)
        else:
            values[:, j] = positive(f"{names[j]}, if not a column's name,", source, zero=True)
    size = np.where(event, values[:, 0], 0.0)
    refuse_rows(
        event & ((size < 1) | (size > MAX_ROWS) | (np.floor(size) < size)),
        table.index,
        f"The size {names[0]!r} of a jump must be a whole number from 1 to {MAX_ROWS:,}",
        "Correct it, or mark the row as having no event.",
        size,
    )
    if listed:
        rule = f"exposure_after lists {len(given) - 2} columns, but some jumps have more events"
        refuse_rows(size > len(given) - 2, table.index, rule, "List one column for each event.", size)
    place = np.arange(len(given)) - 1
    values = np.where((place <= 0) | (place <= size[:, None]), values, 0.0)
    values[:, 0] = size
    for name, column, k in zip(names, values.T, place, strict=True):
        if missing == "raise":
            remedy = 'Fill them in, or pass missing="drop" to leave such rows out.'
            refuse_rows(np.isnan(column), table.index, f"Values of {name!r} are missing", remedy)
        rule = f"The exposure {name!r} must be finite and not negative"
        refuse_rows((column < 0) | np.isinf(column), table.index, rule, "Correct it.", column)
        refuse_rows(
            (column == 0) & (k == 0 or (listed and k > 0)) & (k < size),
            table.index,
            f"A process cannot have an event while its exposure {name!r} is 0",
            "Give the exposure as it was just before the event.",
        )
    complete, kind = ~np.isnan(values).any(axis=1), np.full(len(table), np.nan)
    kinds, kind[complete] = np.unique(values[complete], axis=0, return_inverse=True)
    return kinds, kind
