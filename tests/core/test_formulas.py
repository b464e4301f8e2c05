"""Formulas mean what a statistician expects, take any table, and cannot run Python."""

import contextlib
import copy
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import hazardry as hz
from hazardry.core.data import prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "t": RNG.exponential(size=30),
        "e": np.arange(30) % 2,
        "a": RNG.uniform(1, 2, 30),
        "b": RNG.normal(size=30),
        "arm": np.resize(["x", "y", "z"], 30),
        "ph.ecog": RNG.integers(3, size=30),
        "size (mm)": RNG.uniform(size=30),
    }
)


def rows(formula, data=DATA, **options):
    return prepare(formula, data, outcomes=(Surv,), right_side="relative", **options)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a * b", {"a": DATA["a"], "b": DATA["b"], "a:b": DATA["a"] * DATA["b"]}),
        ("(a + b)^2 - a", {"b": DATA["b"], "a:b": DATA["a"] * DATA["b"]}),
        (
            "np.log(a) + I((a + b)^2 / 2)",
            {"np.log(a)": np.log(DATA["a"]), "I((a + b)^2 / 2)": (DATA["a"] + DATA["b"]) ** 2 / 2},
        ),
        ("arm - 1", {"arm[T.y]": DATA["arm"] == "y", "arm[T.z]": DATA["arm"] == "z"}),
        ("C(arm, ref='z')", {"C(arm, ref='z')[T.x]": DATA["arm"] == "x", "C(arm, ref='z')[T.y]": DATA["arm"] == "y"}),
        ("factor(ph.ecog)", {f"factor(ph.ecog)[T.{k}]": DATA["ph.ecog"] == k for k in (1, 2)}),
        ("`size (mm)`", {"size (mm)": DATA["size (mm)"]}),
        (
            "I(b > 0 & !(arm in ['x', 'y']))",
            {"I(b > 0 & !(arm in ['x', 'y']))": (DATA["b"] > 0) & (DATA["arm"] == "z")},
        ),
        ("scale(a)", {"scale(a)": (DATA["a"] - DATA["a"].mean()) / DATA["a"].std()}),
    ],
)
def test_terms(right, expected):
    data = rows(f"Surv(t, e) ~ {right}")
    assert data.terms == list(expected)
    np.testing.assert_allclose(data.x[data.row_of], pd.DataFrame(expected).to_numpy(dtype=float))
    np.testing.assert_allclose(data.rows(DATA.iloc[[4]]).x[0], data.x[data.row_of[4]])


def test_bases_keep_their_knots_and_count_weights():
    formula, n = "Surv(t, e) ~ bs(a, df=5) + poly(b, 2)", 1 + np.arange(30) % 4
    weighted, repeated = rows(formula, weights=n), rows(formula, DATA.loc[DATA.index.repeat(n)])
    assert len(weighted.terms) == 7
    np.testing.assert_allclose(weighted.rows(DATA.head(2)).x, repeated.rows(DATA).x[:2], atol=1e-12)


@pytest.mark.parametrize("right", ["center(a) + scale(b)", "poly(a, 2)", "bs(a, df=4)"])
def test_a_copied_or_pickled_fit_keeps_the_constants_of_its_transforms(right):
    fit = hz.baselines.cox(f"Surv(t, e) ~ {right}", DATA)
    expected = fit.survival(DATA.head(5), times=1).to_frame()
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(twin.survival(DATA.head(5), times=1).to_frame(), expected)


def test_a_spline_is_the_b_spline_basis_and_warns_outside_the_fitted_range():
    data = rows("Surv(t, e) ~ bs(a, knots=[1.3, 1.7])")
    knots = [DATA["a"].min()] * 4 + [1.3, 1.7] + [DATA["a"].max()] * 4
    basis = BSpline.design_matrix(DATA["a"], knots, 3).toarray()
    np.testing.assert_allclose(data.x[data.row_of], basis[:, 1:], atol=1e-12)
    with pytest.warns(hz.ExtrapolationWarning, match="carried on for row 1"):
        data.rows({"a": [1.5, 2.5]})


@pytest.mark.parametrize("label", ["__other__", "{field}", "x]:v1v[T.y"])
def test_a_level_keeps_its_column_whatever_its_name(label):
    table = DATA.assign(arm=np.resize(["A", label], 30))
    data = rows("Surv(t, e) ~ arm * a", table)
    assert data.terms == [f"arm[T.{label}]", "a", f"arm[T.{label}]:a"]
    np.testing.assert_array_equal(data.x[data.row_of, 0], table["arm"] == label)


def test_new_rows_are_coded_by_the_fitted_levels():
    data = rows("Surv(t, e) ~ arm")
    assert data.rows({"arm": pd.Categorical(["y", "x"], ["y", "w", "x"])}).x.tolist() == [[1, 0], [0, 0]]
    with pytest.raises(hz.DataError, match="a level that the fitted data lack"):
        data.rows({"arm": ["w"]})


def test_a_name_finds_its_one_near_spelling():
    assert rows("Surv(follow_up, e) ~ 1", {"Follow up ": [3], "E": [1]}).outcome.exit.tolist() == [3]
    with pytest.raises(hz.DataError, match="no column 'age'"):
        rows("Surv(t, e) ~ age", DATA.assign(Age=DATA["a"], AGE=DATA["b"]))


def test_dates_subtract_to_days():
    start = pd.Series(pd.to_datetime(["2020-02-27", "2021-01-01"]))
    dates = {"start": start.dt.date, "end": start + pd.to_timedelta([3, 0.5], "D"), "e": [1, 1]}
    assert rows("Surv(end - start, e) ~ 1", dates).outcome.exit.tolist() == [0.5, 3]
    with pytest.raises(hz.DataError, match="'end' holds dates. Subtract"):
        rows("Surv(end, e) ~ 1", dates)


def test_every_kind_of_table_gives_the_same_fit():
    import polars
    import pyarrow

    formula = "Surv(t, e) ~ a + ph.ecog + arm"
    expected = hz.baselines.cox(formula, DATA).summary()
    nullable = DATA.convert_dtypes().astype({"e": "boolean"})
    unused_level = DATA.astype({"arm": pd.CategoricalDtype(["w", "x", "y", "z"], ordered=True)})
    tables = [polars.from_pandas(DATA), pyarrow.Table.from_pandas(DATA), DATA.to_dict("list"), nullable, unused_level]
    for data in (
        *tables,
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        DATA.astype(object),
        DATA.set_axis(["same"] * 30),
    ):
        pd.testing.assert_frame_equal(hz.baselines.cox(formula, data).summary(), expected)
    nullable.loc[3, "ph.ecog"] = pd.NA
    with pytest.raises(hz.DataError, match="'ph.ecog' are missing: see row 3"):
        rows(formula, nullable)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(t, e) ~ aa", "no column 'aa'.*Did you mean 'a'"),
        ("Surv(t, arm == 'w') ~ a", "'w', which is not among its values: 'x', 'y', 'z'"),
        ("Surv(t, arm) ~ a", 'arm == "VALUE"'),
        ("Surv(arm, e) ~ a", "'arm' must hold numbers"),
        ("Surv(t) ~ a", "The outcome is written"),
        ("Interval(t, t) ~ a", "does not take the outcome Interval"),
        ("t ~ a", "must be one outcome"),
        ("Surv(t, e)", "has one ~"),
        ("Surv(t, e) ~ a > 1", "inside I"),
        ("Surv(t, e) ~ 2 * a", "inside I"),
        ("Surv(t, e) ~ log(b)", r"'log\(b\)' must be finite: see rows"),
        ("Surv(t, e) ~ a:offset(b)", "interaction"),
        ("Surv(t, e) ~ (a + b)^99", "Too many terms"),
        ("Surv(t, e) ~ bs(a, df=100000)", "Too many columns"),
        ("Surv(t, e) ~ I(a * 9^9^9)", "must be finite"),
    ],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(hz.DataError, match=message):
        rows(formula)


def test_the_order_of_spline_knots_does_not_matter():
    backwards, forwards = (rows(f"Surv(t, e) ~ bs(a, knots={knots})") for knots in ([1.7, 1.3], [1.3, 1.7]))
    np.testing.assert_array_equal(backwards.x, forwards.x)


def test_numbers_with_a_typo_are_not_taken_for_a_factor():
    typed = DATA["a"].round(3).astype(str).where(DATA.index != 11, "1.2o")
    with pytest.raises(hz.DataError, match=r"looks like numbers, but holds text: see row 11 \('1.2o'\)"):
        rows("Surv(t, e) ~ a", DATA.assign(a=typed))


@pytest.mark.parametrize(
    ("weights", "message"), [(np.full(30, 0.5), "frequencies"), (np.zeros(30), "no rows"), ([1, 2], "each of 30")]
)
def test_bad_weights(weights, message):
    with pytest.raises(hz.DataError, match=message):
        rows("Surv(t, e) ~ a", weights=weights)


def test_limits_refuse_before_allocating(melanoma):
    with pytest.raises(hz.DataError, match="Too many columns in the design.*'id' has the most"):
        rows("Surv(t, e) ~ id", {"t": np.ones(5000), "e": np.ones(5000), "id": [f"p{i}" for i in range(5000)]})
    with pytest.raises(hz.DataError, match="Too many rows"):
        rows("Surv(t, t) ~ 1", pd.DataFrame({"t": np.broadcast_to(np.int8(1), 10_000_001)}, copy=False))
    model = hz.BetaProcessCox("Surv(years, died) ~ age", melanoma)
    with pytest.raises(hz.DataError, match="GB of memory.*fewer draws"):
        model.fit(10**10)
    with pytest.raises(hz.DataError, match="GB of memory.*fewer rows or times"):
        model.fit(random_seed=1, progressbar=False).survival({"age": np.linspace(20, 80, 10_000)}).draws  # noqa: B018


CALLS = []
HOSTILE = [
    "__import__('test_formulas').CALLS.append(1)",
    "I(__import__('test_formulas').CALLS.append(1))",
    "{CALLS.append(1)}",
    "I(a.__class__)",
    "I((lambda: 1)())",
    "I([c for c in a])",
    "I(a[0])",
    "I(f'{a}')",
    "I((b := a))",
    "log(a, out=b)",
    "np.load('x')",
    "bs(a, _state=a)",
    "I(*a)",
    "I(log(a)(b))",
    "`a`; import os",
    "I(" * 500 + "a" + ")" * 500,
]


@pytest.mark.parametrize("text", HOSTILE, ids=lambda text: text[:30])
def test_python_is_refused_on_either_side(text):
    for formula in (f"Surv(t, e) ~ {text}", f"Surv({text}, e) ~ a", f"Surv(t, e) ~ strata({text})"):
        with pytest.raises(hz.DataError):
            rows(formula)
    assert not CALLS


def test_names_and_labels_that_look_like_code_are_data():
    name = "__import__('test_formulas').CALLS.append(1)"
    data = rows(f"Surv(t, e) ~ `{name}` + arm", DATA.assign(**{name: DATA["a"]}, arm=np.resize(["v0v", "]:v1v["], 30)))
    assert data.terms == [name, "arm[T.v0v]"]
    assert not CALLS


PIECES = [
    *"ab()[],+-*/:^~=<>&|!'\"`.01 ",
    "arm",
    "I(",
    "log(",
    "C(",
    "bs(",
    "poly(",
    "strata(",
    "scale(",
    "ref=",
    "df=",
    "2",
    "==",
    " in ",
    "'x'",
    "exec(",
    "_",
]
EXECUTED = []
rows("Surv(t, e) ~ arm + bs(a, df=4) + poly(b, 2)")  # imports, which execute code, happen before the watch starts
sys.addaudithook(lambda event, arguments: EXECUTED and event == "exec" and EXECUTED.append(arguments[0].co_filename))


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12),
    st.sampled_from(["Surv(t, e) ~ {}", "Surv(t, e) ~ I({})", "Surv({}, e) ~ 1"]),
)
@example("log(a) + arm + bs(b, df=4)", "Surv(t, e) ~ {}")
def test_any_text_gives_a_design_or_a_data_error_and_executes_nothing(text, template):
    EXECUTED.append("watching")
    try:
        with contextlib.suppress(hz.DataError):
            assert np.isfinite(rows(template.format(text)).x).all()
        assert not [name for name in EXECUTED[1:] if name == "<string>"]
    finally:
        EXECUTED.clear()


@given(
    st.lists(
        st.tuples(st.integers(-1, 4), st.integers(1, 4), st.booleans(), st.integers(0, 1), st.floats(-20, 20)),
        min_size=1,
        max_size=12,
    )
)
def test_risk_sets_are_their_definition(spells):
    entry, length, event, group, log_value = map(np.array, zip(*spells, strict=True))
    entry, group = np.maximum(entry, 0), np.unique(group, return_inverse=True)[1]
    order = np.lexsort([entry + length, group])
    outcome = Surv(1.0 * (entry + length), 1.0 * entry, event).take(order)
    group = group[order]
    value = np.exp(log_value[order])
    risk = RiskSets(outcome, np.ones(len(group)), group)
    at_risk = (
        (group == risk.group[:, None]) & (outcome.entry < risk.time[:, None]) & (risk.time[:, None] <= outcome.exit)
    )
    np.testing.assert_allclose(risk.sum_at_risk(value), at_risk @ value, rtol=1e-12)
    np.testing.assert_array_equal(risk.n_events, (at_risk & (risk.time[:, None] == outcome.exit)) @ (1 * outcome.event))
    np.testing.assert_allclose(risk.sum_while_at_risk(risk.time), risk.time @ at_risk)
