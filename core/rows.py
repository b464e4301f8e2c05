"""Subjects as numbers: `Rows`, as a prediction takes them, and `Sample`, as they were fitted."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hazardry.core.formula.specials import Reader

CLUSTER = "cluster"
"""The key in `Rows.extra` of `cluster(g)`."""
FRAILTY = "frailty"
"""The key in `Rows.extra` of the cluster whose frailty a row shares."""
OWN = "(own predictor)"
"""The key in `Rows.extra` of each row's linear predictor in each draw of a user's own model."""
NODE = "(node)"
"""The key in `Rows.extra` of which of `N_NODES` evenly spread effects a row's new cluster has, perhaps in each draw."""
N_NODES = 64


class Rows(NamedTuple):
    """The subjects to predict for."""

    x: np.ndarray
    """Their design, shape (rows, terms), not centred."""
    group: np.ndarray
    """Their stratum or group."""
    labels: pd.DataFrame
    """What to show beside each."""
    extra: Mapping[str, np.ndarray] = MappingProxyType({})
    """What each term other than the plain columns reads, of shape (rows, ...), by its name."""

    def having(self, name: str, values: np.ndarray) -> "Rows":
        """The same subjects, with one more entry of `extra`."""
        return self._replace(extra={**self.extra, name: values})

    def without(self, name: str) -> "Rows":
        """The same subjects, less one entry of `extra`."""
        return self._replace(extra={key: values for key, values in self.extra.items() if key != name})

    def take(self, rows: Any) -> "Rows":
        """Some of the subjects."""
        extra = {name: values[rows] for name, values in self.extra.items()}
        return Rows(self.x[rows], self.group[rows], self.labels.iloc[rows], extra)


class Sample(Protocol):
    """The fitted rows, as the parts below `SurvivalData` read them. That class describes each attribute."""

    outcome: Any
    x: np.ndarray
    terms: list[str]
    weights: np.ndarray
    spell_weights: np.ndarray
    group: np.ndarray
    groups: pd.DataFrame
    cluster: np.ndarray
    clusters: np.ndarray
    cluster_column: str | None
    labels: np.ndarray
    readers: dict[str, Reader]

    @property
    def own_weights(self) -> np.ndarray: ...

    @property
    def n_events(self) -> int: ...

    @property
    def fitted_rows(self) -> Rows: ...

    def columns_of(self, term: str) -> list[int]: ...

    def group_name(self, group: int) -> str: ...
