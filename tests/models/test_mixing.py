"""R-hat and the effective sample sizes, against ArviZ's."""

import numpy as np
import pytest
from scipy import signal

from hazardry.core import compat
from hazardry.models.checking.mixing import diagnose


@pytest.mark.parametrize("shape", [(4, 1000), (1, 501), (3, 77), (2, 8), (2, 11), (1, 9)])
@pytest.mark.parametrize("memory", [-0.8, 0.0, 0.6, 0.999])
@pytest.mark.parametrize("kind", ["plain", "counts", "apart"])
def test_they_equal_those_of_arviz(shape, memory, kind):
    az, rng = compat.arviz(), np.random.default_rng(0)
    draws = signal.lfilter([1], [1, -memory], rng.standard_normal(shape))
    draws = {"plain": draws, "counts": np.round(2 * draws), "apart": draws + np.arange(shape[0])[:, None]}[kind]
    chains = draws if len(draws) > 1 else draws[:, : shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        expected = az.rhat(chains), az.ess(draws, method="bulk"), az.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(diagnose(draws), expected, rtol=1e-9)
