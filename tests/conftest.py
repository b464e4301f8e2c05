from fnmatch import fnmatchcase

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import hazardry as hz

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SLOW = {
    "test_beta_cox.py": "*articles_sampler* *brute_force?frailty* *brute_force?competing* *brute_force?extended*",
    "test_classical.py": "*covers_whole_curves*",
    "test_contract.py": "*awkward_data* *memory* *units_change* *calendar_year* *delayed_entry* *by_rounding*",
    "test_dirichlet.py": "*trajectory_alone* *cosmesis_values* *memory* *thousand* *pymc_model*",
    "test_dirichlet_double.py": "*haemophilia* *pymc_model*",
    "test_extremes.py": "*spares_the_frailty_model*",
    "test_gamma_chain.py": "*melanoma_reference* *loo_tells* *splitting_a_row* *hierarchical* *?frailty? *?strata?",
    "test_jit.py": "*another_folder*",
    "test_project.py": "*each_study* *need_no_pymc* *in_a_process* *switched_off*",
    "test_pymc.py": "*inside_a_users_model* *fork_and_spawn* *NUMBA* *goes_to_nuts* *pm_sample_with*",
    "test_replication.py": "*on_a_cluster*",
    "test_saving.py": "*round_trip*",
}
"""By file, the tests that `make test-quick` leaves out, besides those that are marked `slow` where they stand."""


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test-quick`")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if any(fnmatchcase(item.name, pattern) for pattern in SLOW.get(item.path.name, "").split()):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def melanoma():
    return hz.datasets.melanoma()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
