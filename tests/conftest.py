import gc
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import hazardry as hz

matplotlib.use("Agg")
os.environ["HAZARDRY_QUIET"] = "1"  # or whichever test compiled first would find a notice on standard error
settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # by default the collector goes through all the imported modules again and again


@pytest.fixture(scope="session")
def melanoma():
    return hz.datasets.melanoma()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
