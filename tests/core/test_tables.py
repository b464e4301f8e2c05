"""A table in memory means the same whichever library holds it, and in whatever precision."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hazardry as hz
from hazardry.core.times import as_written

km = hz.baselines.kaplan_meier
TENTHS = [0.1, 0.2, 0.3, 0.4]
ARMS = {"t": [1, 2, 3, 4, 5, 6], "e": [1] * 6, "arm": list("bacabc")}


def test_a_dict_of_series_is_matched_by_label():
    t, w = pd.Series([4, 1, 3, 2]).sort_values(), pd.Series([1, 7, 1, 1])
    assert km("Surv(t, 1) ~ 1", {"t": t, "w": w}, weights="w").survival(times=1).values.item() == pytest.approx(0.3)
    with pytest.raises(hz.DataError, match="row labels of column 'w' of data .* do not match"):
        km("Surv(t, 1) ~ 1", {"t": t, "w": w.set_axis([7, 8, 9, 10])}, weights="w")


@pytest.mark.parametrize(
    "times",
    [
        np.float32(TENTHS),
        np.float16(TENTHS),
        np.float32(TENTHS).astype(float),
        pd.Series(TENTHS, dtype="Float32"),
        pd.Series(TENTHS, dtype="float32[pyarrow]"),
        polars.Series(TENTHS, dtype=polars.Float32),
        TENTHS,
    ],
    ids=lambda times: str(getattr(times, "dtype", "list")),
)
def test_times_in_single_precision_land_on_their_own_step(times):
    fit = km("Surv(t, 1) ~ 1", {"t": times})
    for asked in (TENTHS[:3], np.float32(TENTHS[:3])):
        np.testing.assert_allclose(fit.survival(times=asked).values, [[0.75, 0.5, 0.25]])
    assert fit.survival(times=0.1 - 1e-9).values.item() == 1


@given(st.integers(0, 999_999), st.integers(0, 8))
def test_six_digits_come_back_from_single_precision(digits, places):
    number = float(f"{digits}e-{places}")
    assert as_written(np.float32(number)) == number


@pytest.mark.parametrize(
    ("table", "reference"),
    [
        (lambda: polars.DataFrame(ARMS).cast({"arm": polars.Categorical}), "a"),
        (lambda: polars.DataFrame(ARMS).cast({"arm": polars.Enum(list("cab"))}), "c"),
        (lambda: polars.DataFrame(ARMS).cast({"arm": polars.Enum(list("cab"))}).to_dict(), "c"),
        (lambda: pyarrow.table(ARMS | {"arm": pyarrow.array(ARMS["arm"]).dictionary_encode()}), "a"),
        (lambda: pyarrow.Table.from_pandas(pd.DataFrame(ARMS).astype({"arm": pd.CategoricalDtype(list("cab"))})), "c"),
        (
            lambda: pd.DataFrame(ARMS).assign(
                arm=pd.arrays.ArrowExtensionArray(pyarrow.array(ARMS["arm"]).dictionary_encode())
            ),
            "a",
        ),
    ],
)
def test_the_order_of_rows_does_not_pick_the_reference_level(table, reference):
    assert hz.baselines.cox("Surv(t, e) ~ arm", table()).data.references == {"arm": reference}


def test_polars_needs_no_pyarrow_and_an_unused_column_blocks_nothing(monkeypatch):
    table = polars.DataFrame(ARMS).cast({"arm": polars.Enum(list("cab"))})
    table = table.with_columns(visits=polars.concat_list("t", "e"), key=polars.col("t").cast(polars.Int128) * 10**20)
    monkeypatch.setattr(polars.DataFrame, "to_pandas", None)
    assert km("Surv(t, e) ~ arm", table).data.groups["arm"].tolist() == list("cab")
    assert len(km("Surv(t, e) ~ key", table).data.groups) == 6
    with pytest.raises(hz.DataError, match="Column 'visits' holds"):
        km("Surv(t, e) ~ visits", table)


def test_dates_with_a_time_zone_subtract_to_the_time_elapsed():
    table = pd.DataFrame({"start": pd.to_datetime(["2021-03-10"]), "end": pd.to_datetime(["2021-04-09"])})
    zoned = table.apply(lambda column: column.dt.tz_localize("Europe/Berlin"))
    assert km("Surv(end - start, 1) ~ 1", table).data.outcome.exit.item() == 30
    assert km("Surv(end - start, 1) ~ 1", zoned).data.outcome.exit.item() == pytest.approx(30 - 1 / 24)


@pytest.mark.filterwarnings("ignore::hazardry.ReadingWarning")
def test_the_last_date_there_is():
    start, end = datetime.date(2020, 1, 1), datetime.date.max
    with pytest.raises(hz.DataError, match="out of range") if pd.__version__ < "3" else contextlib.nullcontext():
        assert km("Surv(end - start, 0) ~ 1", {"start": [start], "end": [end]}).data.outcome.exit == (end - start).days


@pytest.mark.parametrize(
    ("levels", "advice"),
    [
        (["DECEASED", "LIVING"], '"DECEASED"'),
        (["0:LIVING", "1:DECEASED"], '"1:DECEASED"'),
        (["a", "b"], '"VALUE"'),
        ([1, 2], "VALUE"),
    ],
)
def test_a_value_is_advised_as_the_event_only_if_its_word_says_so(levels, advice):
    with pytest.raises(hz.DataError, match=rf"status == {advice}\)"):
        km("Surv(t, status) ~ 1", {"t": [1, 2], "status": levels})


@pytest.mark.parametrize(
    "term", ["I(" + "t + " * 150 + "t)", "I(" + "-" * 5000 + "t)", "(" * 300 + "t" + ")" * 300], ids=len
)
def test_a_formula_too_deep_is_called_so(term):
    with pytest.raises(hz.DataError, match="too deep.*100 levels"):
        km(f"Surv(t, e) ~ {term}", ARMS)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_long_identifiers_beside_a_null_stay_apart(library):
    module, columns = pytest.importorskip(library), {"t": [1, 2, 3], "site": [2**53, 2**53 + 1, None]}
    options = {"dtype": "Int64"} if library == "pandas" else {}
    table = module.table(columns) if library == "pyarrow" else module.DataFrame(columns, **options)
    with pytest.warns(hz.MissingDataWarning):
        fit = hz.baselines.kaplan_meier("Surv(t, 1) ~ site", table, missing="drop")
    assert fit.data.groups["site"].tolist() == ["9007199254740992", "9007199254740993"]
