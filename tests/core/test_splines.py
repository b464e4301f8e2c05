"""`ns()` and `bs()`, inside and outside the fitted range."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from hazardry.core.formula.expressions import Expression

R = json.loads((Path(__file__).parents[1] / "reference" / "splines.json").read_text())
FRAME = pd.DataFrame({"x": R["x"]})


@pytest.mark.parametrize("text", R["columns"])
def test_columns_are_those_of_r(text):
    basis = Expression(text)
    basis.evaluate(FRAME)
    with pytest.warns(hz.ExtrapolationWarning, match="row 0, 5") if text.startswith("bs") else nullcontext():
        ours = basis.evaluate(pd.DataFrame({"x": R["new"]}))
    np.testing.assert_allclose(ours, R["columns"][text], atol=1e-9)


def test_frequencies_place_the_knots_as_repeated_rows_do():
    n = 1 + np.arange(len(FRAME)) % 3
    repeated = Expression("ns(x, df=3)").evaluate(FRAME.loc[FRAME.index.repeat(n)])
    np.testing.assert_allclose(Expression("ns(x, df=3)").evaluate(FRAME, n).to_numpy().repeat(n, axis=0), repeated)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ns(x)", "Write ns"),
        ("ns(x, df=2.5)", "whole number"),
        ("ns(x, df=2, knots=[3])", "Write ns"),
        ("ns(x, knots=[3, 20])", "strictly between 0.3 and 9"),
        ("ns(x > 8, df=3)", "too few distinct"),
    ],
)
def test_knots_that_cannot_be_are_refused(text, message):
    with pytest.raises(hz.DataError, match=message):
        Expression(text).evaluate(FRAME)


def test_a_spline_fitted_in_one_cohort_predicts_in_another(tmp_path):
    fit = hz.baselines.cox("Surv(rtime, recur) ~ bs(age, df=4) + ns(nodes, knots=[2, 8])", hz.datasets.rotterdam())
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(hz.ExtrapolationWarning, match="bs"):
        ours, again = (f.survival(hz.datasets.gbsg(), 1000).values for f in (fit, hz.load(tmp_path / "fit.nc")))
    assert ((ours > 0) & (ours < 1)).all()
    np.testing.assert_array_equal(ours, again)
