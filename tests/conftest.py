import os
from fnmatch import fnmatchcase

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

SLOW = {
    "test_aalen.py": "its_own_limit",
    "test_arviz.py": "*",
    "test_beta_aalen.py": "brute_force closed_form*gibbs in_pm_sample",
    "test_beta_cox.py": "articles_sampler brute_force",
    "test_classical.py": "covers_whole_curves",
    "test_command.py": "every_model_runs a_second_report horseshoe standardises",
    "test_contract.py": (
        "awkward memory units_change calendar_year delayed_entry by_rounding "
        "missing_values a_factor row_order separation whole_path ordinary_data not_reached"
    ),
    "test_default_priors.py": "*",
    "test_defaults.py": "*",
    "test_designs.py": "*",
    "test_dirichlet.py": (
        "trajectory_alone cosmesis_values memory thousand pymc_model far_into_the_tail prob_outlives brute_force"
    ),
    "test_dirichlet_double.py": "haemophilia pymc_model close_to_continuous brute_force",
    "test_double_interval.py": "over_replications bootstrap",
    "test_doubts.py": "*",
    "test_extremes.py": "spares_the_frailty_model",
    "test_faults.py": "*",
    "test_gamma_chain.py": "melanoma loo_tells splitting_a_row hierarchical frailty strata brute_force ?rough]",
    "test_given.py": "*",
    "test_interval_cox.py": "fixed_schedule do_not_stall",
    "test_interval_guards.py": "*",
    "test_jit.py": "another_folder full_disk",
    "test_lanes.py": "one_draw_at_a_time*concentration=300 one_draw_at_a_time*1e+06",
    "test_offset.py": "*",
    "test_own_model.py": "*",
    "test_project.py": "each_study need_no_pymc in_a_process switched_off docstring_examples",
    "test_pymc.py": "inside_a_users_model fork_and_spawn NUMBA goes_to_nuts pm_sample_with gamma_chain_density",
    "test_pymc_model.py": "*",
    "test_replication.py": "cluster on_the_executor",
    "test_saving.py": "round_trip every_released_format",
    "test_scores.py": "*",
    "test_standardize.py": "*",
    "test_states.py": "the_command",
    "test_states_bayesian.py": "*",
    "test_steps.py": "NUMBA",
    "test_terms.py": "*",
}
"""By file, parts of the names of tests that `make test-quick` leaves out, besides those marked `slow` themselves."""

LONG = {
    "test_calibration.py": "uniform?GammaChainCox",
    "test_contract.py": "memory*cox-Interval memory*Transition",
    "test_project.py": "each_study?calibration",
    "test_standardize.py": "flexible_terms",
    "test_states_bayesian.py": "every_term*beta-process",
    "test_terms.py": "agrees_with_nuts converge?2000",
}
"""Likewise, the longest, which only `make test-long` runs."""

BOTH_VERSIONS = {
    "test_arviz.py": "*",
    "test_designs.py": "life_table",
    "test_manual.py": "examples_run*[[]pymc] examples_run*schemes examples_run*README",
    "test_own_model.py": "predicts_as_ours gamma_chain dirichlet_block_agrees",
    "test_project.py": "need_no_pymc",
    "test_public_api.py": "*",
    "test_pymc.py": "*",
    "test_pymc_model.py": "*",
    "test_saving.py": "every_released_format",
    "test_steps.py": "*",
}
"""Likewise, those that CI repeats on an installed wheel with the other PyMC and ArviZ."""


def pytest_configure(config):
    config.addinivalue_line("markers", "both_versions: depends on PyMC, on ArviZ or on how the package is installed")
    config.addinivalue_line("markers", "long: run by `make test-long` alone")
    config.addinivalue_line("markers", "slow: left out of `make test-quick`")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        for marker, listed in (("slow", SLOW), ("long", LONG), ("both_versions", BOTH_VERSIONS)):
            if any(fnmatchcase(item.name, f"*{part}*") for part in listed.get(item.path.name, "").split()):
                item.add_marker(marker)


@pytest.fixture(scope="session")
def melanoma():
    return hz.datasets.melanoma()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
