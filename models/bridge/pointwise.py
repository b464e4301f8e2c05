"""The group `log_likelihood`: a term for each subject and draw. A large one is worked out only when it is read."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hazardry.core.data import SurvivalData
from hazardry.core.events.cuts import number_runs
from hazardry.core.limits import check_memory
from hazardry.core.subjects.labels import labels_for
from hazardry.models.bridge.export import OUTCOME, subject_labels

MOST_EAGER_TERMS = 10_000_000


def log_likelihood(
    data: SurvivalData[Any],
    posterior: xr.Dataset,
    subjects: Any,
    of_rows: Callable[[np.ndarray], np.ndarray],
    map_draws: Callable[..., np.ndarray],
) -> xr.Dataset:
    """The sums of a fit's `_row_log_likelihood` over each subject, or over the sets that `subjects` labels."""
    check_memory("A label for each subject", 4.0 * data.n_subjects, "Use fit.posterior.")
    rows = np.repeat(np.arange(len(data.frame)), data.row_weights.astype(np.int64))
    if subjects is None:
        data.subjects.warn_if_in_doubt("The log likelihood has a term for each row.")
        fitted, copy = data.subjects, number_runs(data.row_weights.astype(np.int64))[1]
        counts = fitted.weights[fitted.first].astype(np.int64)
        labels, subject = (
            subject_labels(fitted),
            (np.cumsum(counts) - counts)[fitted.owner[fitted.spell_of_row[rows]]] + copy,
        )
    else:
        labels, subject = np.unique(np.asarray(labels_for(data.frame, subjects, "subjects"))[rows], return_inverse=True)
    coords = {"chain": posterior["chain"].to_numpy(), "draw": posterior["draw"].to_numpy(), "subject": labels}
    order = data.row_of[rows[np.argsort(subject, kind="stable")]]
    terms = _Terms(tuple(map(len, coords.values())), order, np.bincount(subject), of_rows, map_draws)
    group = xr.Dataset(
        {OUTCOME: (tuple(coords), indexing.MemoryCachedArray(indexing.LazilyIndexedArray(terms)))}, coords
    )
    return group.load() if np.prod(terms.shape) <= MOST_EAGER_TERMS else group


class _Terms(BackendArray):
    """The terms as an array that xarray reads on demand, as it would a file's.

    `order` lists the fitted rows of each subject in turn, and `counts` says how many each has.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        order: np.ndarray,
        counts: np.ndarray,
        of_rows: Callable[[np.ndarray], np.ndarray],
        map_draws: Callable[..., np.ndarray],
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._order, self._starts = order, np.cumsum(counts) - counts
        self._of_rows, self._map_draws = of_rows, map_draws

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def __deepcopy__(self, memo: Any) -> Self:
        """It cannot be changed, and a copy would copy the whole fit."""
        return self

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        draws = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape[:2])[key[0]][..., key[1]]
        wanted = np.arange(self.shape[2])[key[2]]
        remedy = "Thin the draws first, as in idata.isel(draw=slice(None, None, 10)), or use hz.compare."
        check_memory("A log likelihood for each subject and draw", draws.size * wanted.size, remedy)

        def sums(some: np.ndarray) -> np.ndarray:
            return np.add.reduceat(self._of_rows(some)[:, self._order], self._starts, axis=1)[:, wanted]

        values = self._map_draws(sums, 4 * len(self._order), np.ravel(draws)) if draws.size else np.zeros(0)
        return values.reshape(draws.shape + wanted.shape)
