"""`offset(z)` is a coefficient fixed at 1, in every Cox-type model."""

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry.core import compat
from monte_carlo import assert_agree, assert_differ, of_draws

pytestmark = pytest.mark.slow

SET_T = pd.DataFrame({"t": [1, 1, 2, 2, 2, 3, 4, 4], "e": [1, 1, 1, 1, 0, 1, 1, 0], "x": [1, 1, 1, 0, 1, 0, 1, 0]})
TAKERS = [entry for entry in ENTRIES if entry.kind == "cox" and entry.name != "intensity_mle"]


def test_cox_agrees_with_r():
    fit = hz.baselines.cox("Surv(t, e) ~ x + offset(z)", SET_T.assign(z=np.arange(1, 9) / 4))
    assert fit.summary().loc["x", ["estimate", "sd"]].tolist() == pytest.approx([0.97092, 0.87101], abs=1e-5)


def test_an_offset_of_a_covariate_moves_its_coefficient_and_nothing_else(melanoma):
    plain = hz.baselines.cox("Surv(years, died) ~ age + ulcer", melanoma)
    moved = hz.baselines.cox("Surv(years, died) ~ age + ulcer + offset(0.5 * ulcer)", melanoma)
    np.testing.assert_allclose(moved.parameters, plain.parameters - [0, 0.5], atol=1e-8)
    for rows in (None, melanoma.head(3)):
        columns = ["estimate", "lower", "upper"]
        tables = [fit.survival(rows, [2, 8]).to_frame()[columns] for fit in (plain, moved)]
        np.testing.assert_allclose(*tables, rtol=1e-7)


def test_coxs_tests_are_of_the_coefficients_beside_the_offset(melanoma):
    estimate = hz.baselines.cox("Surv(years, died) ~ ulcer", melanoma).parameters[0]
    at_estimate = hz.baselines.cox(f"Surv(years, died) ~ ulcer + offset({estimate:.15f} * ulcer)", melanoma)
    np.testing.assert_allclose(at_estimate.tests()["statistic"], 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning", "ignore::hazardry.AssumptionWarning")
@pytest.mark.parametrize("entry", [entry for entry in TAKERS if entry.is_bayesian], ids=str)
def test_an_offset_is_a_shift_of_the_prior(entry):
    """β x + offset(x) with β ~ N(-1, 1) is β x with β ~ N(0, 1)."""
    pm, data = compat.pymc(), ordinary()

    def moments(right, prior_mean, shift):
        fit = entry.fit(data, right, draws=1000, coef_prior=pm.Normal.dist(prior_mean, 1))
        return of_draws(fit.posterior["coef"] + shift, fit.survival({"x": [0, 1]}, 5).draws)

    with_offset = moments("x + offset(x)", -1, 1)
    assert_agree(with_offset, moments("x", 0, 0))
    assert_differ(with_offset, moments("x", -1, 1))


@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if entry not in TAKERS], ids=str)
def test_other_methods_refuse_it(entry):
    with pytest.raises(hz.DataError, match=r"does not take the term offset\(g\)"):
        entry.build(ordinary(), "x + offset(g)")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x:offset(x)", "cannot be part of an interaction"),
        ("offset(x, t)", r"Write offset\(column\)"),
        ("offset(log(x))", "must be finite"),
        ("offset(poly(t2, 2))", "is a basis"),
    ],
)
def test_misuse_is_explained(right, message):
    with pytest.raises(hz.DataError, match=message):
        hz.baselines.cox(f"Surv(t, e) ~ {right}", SET_T.assign(t2=SET_T["t"]))
