"""The nonparametric estimate for groups of a fit's own rows, which checks and reports compare with."""

from functools import partial
from typing import Any

import pandas as pd

from hazardry.baselines.counts import nelson_aalen
from hazardry.baselines.curves.net import pohar_perme
from hazardry.baselines.curves.product_limit import kaplan_meier
from hazardry.baselines.double.fit import double_interval
from hazardry.baselines.interval.npmle import turnbull
from hazardry.baselines.states.competing import aalen_johansen
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Competing, DoubleInterval, Interval
from hazardry.core.outcomes.recurrent import Recurrent


def nonparametric(data: SurvivalData[Any], groups: pd.Series) -> Any:
    """Kaplan and Meier's estimator, or its like for the outcome, with a row for each category of `groups` in turn."""
    estimators = {
        Competing: aalen_johansen,
        Interval: turnbull,
        DoubleInterval: double_interval,
        Recurrent: nelson_aalen,
    }
    estimator: Any = estimators.get(type(data.outcome), kaplan_meier)
    if data.is_sampled and estimator is not kaplan_meier:
        raise DataError("Of the nonparametric curves, only Kaplan and Meier's takes sampling weights.")
    table = data.frame.assign(**{"(group)": groups.cat.codes.to_numpy()})
    if data.is_net and data.background:
        estimator = partial(pohar_perme, background=data.background)
    return estimator(f"{data.left_side} ~ `(group)`", table, **data.row_options)
