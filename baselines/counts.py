"""`nelson_aalen`: the cumulative hazard of one event, or the mean count of events that recur."""

from typing import Any

from hazardry.baselines.curves.product_limit import NelsonAalenFit, prepare_groups, warn_of_lone_clusters
from hazardry.baselines.states.estimators import TransitionFit
from hazardry.core.checks import one_of
from hazardry.core.errors import DataError
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.results.uncertainty import INTERVALS


def nelson_aalen(
    formula: str,
    data: Any,
    *,
    ties: str = "true",
    variance: str = "poisson",
    interval: str = "log",
    id: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> Any:
    """The Nelson-Aalen estimate of the cumulative hazard A in each group. Its survival is exp(-A).

    For events that recur, A is their mean number, and `id=` gives its band. If death can end them, write
    `Recurrent(entry, exit, event, terminal=died)` and ask for `mean_count`.

    Parameters
    ----------
    formula, data, id, weights, sampling_weights, missing, merge_times
        As in `kaplan_meier`.
    ties
        "true" if tied events happen at one instant: A rises by d/Y. "rounded" if they only look tied:
        A rises by Σ 1/(Y - k), with variance Σ 1/(Y - k)², for k from 0 to d - 1.
    variance
        For true ties: "poisson", d/Y², as in R; or "binomial", d (Y - d) / Y³, for time that is discrete.
    interval
        The scale on which limits for A are symmetric: "log" or "plain".

    Returns
    -------
    NelsonAalenFit
        With `event_table`, `n_at_risk` and the usual predictions. For a `Recurrent` outcome it is a `TransitionFit`,
        whose `survival` is that of the terminal event.

    References
    ----------
    Aalen (1978). Nonparametric inference for a family of counting processes. *Annals of Statistics* 6, 701-726.

    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.nelson_aalen("Surv(t, e) ~ 1", {"t": [1, 2, 3, 4], "e": [1, 0, 1, 0]})
    >>> fit.cumulative_hazard(times=[1, 3]).values  # 1/4, and then 1/4 + 1/2
    array([[0.25, 0.75]])
    """
    one_of("ties", ties, ("true", "rounded"))
    one_of(f"variance with {ties} ties", variance, ("poisson", "binomial")[: 1 + (ties == "true")])
    one_of("interval", interval, INTERVALS[:2])
    rows = prepare_groups(formula, data, id, weights, sampling_weights, missing, merge_times, Recurrent)
    if isinstance(rows.outcome, Recurrent):
        if (ties, variance, interval) != ("true", "poisson", "log"):
            raise DataError("With a terminal event, errors are robust and there is no ties=, variance= or interval=.")
        fit: Any = TransitionFit(data=rows)
    else:
        fit = NelsonAalenFit(data=rows, ties=ties, variance=variance, interval=interval)
    warn_of_lone_clusters(fit)
    return fit
