"""A column that can be used, but probably not as it was meant, never passes unremarked."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import hazardry as hz

pytestmark = pytest.mark.slow

km, cox = hz.baselines.kaplan_meier, hz.baselines.cox
TIMES = np.arange(1, 13)


def table(**columns):
    return pd.DataFrame({"t": TIMES, "e": 1} | {name: np.resize(values, 12) for name, values in columns.items()})


def test_weights_in_a_series_are_matched_by_label():
    rows, weights = pd.DataFrame({"t": [4, 1, 3, 2]}).sort_values("t"), pd.Series([1, 7, 1, 1])
    assert km("Surv(t, 1) ~ 1", rows, weights=weights).survival(times=1).values.item() == pytest.approx(0.3)
    assert km("Surv(t, 1) ~ 1", rows, weights=weights.to_numpy()).survival(times=1).values.item() == pytest.approx(0.9)
    with pytest.raises(hz.DataError, match="row labels of weights .* do not match"):
        km("Surv(t, 1) ~ 1", rows, weights=weights.set_axis(list("abcd")))


@pytest.mark.parametrize(
    ("values", "doubtful", "settled"),
    [
        (["Dead", "Alive", "[Not Available]"], 's == "Dead"', 's not in ["Alive", "[Not Available]"]'),
        (["Dead", "Alive", "Unknown"], 's != "Alive"', 's not in ["Alive", "unknown"]'),
        (["Dead", "Alive", "N/A not first tumor"], 's == "Dead"', 's not in ["Alive", "N/A not first tumor"]'),
        ([1, 0, 9], "s == 1", "s not in [0, 9]"),
        ([1, 0, -99], "s == 1", "s not in [0, -99]"),
    ],
)
def test_a_status_with_a_missing_code(values, doubtful, settled):
    with pytest.warns(hz.ReadingWarning, match=r"looks like a code for a missing value, but those rows \(4\)"):
        km(f"Surv(t, {doubtful}) ~ 1", table(s=values))
    assert km(f"Surv(t, {settled}) ~ 1", table(s=values)).data.n_events == 4


@pytest.mark.parametrize(
    ("formula", "values", "code"),
    [
        ("Surv({}, e) ~ 1", ["0091", "0019", "0043", "9999"], "9999"),
        ("Surv({} / 12, e) ~ 1", [91, 19, 43, 9999], "9999"),
        ("Surv(t, e) ~ {}", [66.9, 60.4, 53.3, 999], "999"),
        ("Surv(t, e) ~ log({})", [66.9, 60.4, 53.3, 999.9], "999.9"),
        ("Surv(t, e) ~ {}", [66.9, 60.4, 53.3, -9], "-9"),
    ],
)
def test_a_missing_code_among_amounts(formula, values, code):
    with pytest.warns(hz.ReadingWarning, match=rf"'x' holds {code}, .* rows \(3\) .* write I\(x\)"):
        km(formula.format("x"), table(x=values))


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("Surv(t, e) ~ x", [61, 85, 45, 99]),
        ("Surv(x, e) ~ 1", [12, 991, 587, 999]),
        ("Surv(t, e) ~ x", [-12, 3, 20, -9]),
        ("Surv(I(x), e) ~ 1", [91, 19, 43, 9999]),
        ("Surv(t, e) ~ C(x)", [1, 2, 3, 99]),
    ],
)
def test_nines_that_are_like_the_other_values_or_are_vouched_for(formula, values, recwarn):
    km(formula, table(x=values))
    assert not recwarn


def test_a_missing_code_is_no_competing_cause():
    with pytest.warns(hz.ReadingWarning, match="holds 'Unknown'"):
        hz.baselines.aalen_johansen('Competing(t, s, censored="alive") ~ 1', table(s=["alive", "cancer", "Unknown"]))


@pytest.mark.parametrize(
    ("values", "event"),
    [
        (["melanoma", "alive", "other"], 's == "melanoma"'),
        (["Relapse", "None"], 's == "Relapse"'),
        (["Relapse", "No relapse", "Death"], 's == "Relapse"'),
        (["ER+", "ER-", "alive"], 's == "ER+"'),
        ([1, 0, 2], "s == 1"),
        ([1, -1], "s == 1"),
        (range(12), "s < 4"),
    ],
)
def test_an_ordinary_third_value_passes(values, event, recwarn):
    km(f"Surv(t, {event}) ~ 1", table(s=list(values)))
    assert not recwarn


@pytest.mark.parametrize("twin", ["dead", "Dead.", "Ｄead", "<b>Dead</b>", "De\nad"])
def test_a_second_spelling_of_the_event_is_not_censored(twin):
    rows = table(s=["Dead", "Alive", twin])
    with pytest.raises(hz.DataError, match="holds both 'Dead' and"):
        km('Surv(t, s == "Dead") ~ 1', rows)
    assert km(f'Surv(t, s in ["Dead", "{twin}"]) ~ 1', rows).data.n_events == 8


@pytest.mark.parametrize("slip", ["Daed", "Dead, see notes"])
def test_a_slip_in_a_status(slip):
    with pytest.warns(hz.ReadingWarning, match=f"holds both 'Dead' and '{slip}'"):
        km('Surv(t, s == "Dead") ~ 1', table(s=[slip, *["Dead", "Alive"] * 6]))


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cens", "is_alive"])
def test_an_event_that_is_named_for_censoring(name):
    rows = table(**{name: [0, 0, 1]})
    with pytest.warns(hz.ReadingWarning, match=f"means censored.*{name} == 0"):
        km(f"Surv(t, {name}) ~ 1", rows)
    assert [km(f"Surv(t, {name} == {code}) ~ 1", rows).data.n_events for code in (0, 1)] == [8, 4]


def test_numbers_that_are_dates_and_dates_that_are_none():
    with pytest.warns(hz.ReadingWarning, match="looks like dates, such as 20200"):
        km("Surv(end - start, e) ~ 1", table(start=[20200204], end=[20200305]))
    dates = table(start=np.array(["2020-02-04"], "M8[us]"), end=np.array(["2020-03-05", "9999-12-31"], "M8[us]"))
    with pytest.warns(hz.ReadingWarning, match="holds the date 9999-12-31"):
        km("Surv(end - start, e) ~ 1", dates)


@pytest.mark.parametrize(
    ("levels", "message"), [([f"{5 * k}%" for k in range(6)], "amounts as text"), (["A", "?", "B"], r"the level '\?'")]
)
def test_levels_that_are_probably_none(levels, message):
    with pytest.warns(hz.ReadingWarning, match=message):
        km("Surv(t, e) ~ x", table(x=levels))
    assert len(km("Surv(t, e) ~ C(x)", table(x=levels)).data.groups) == len(levels)


def test_an_identifier_as_the_group_is_refused_before_any_fitting():
    rows = {"t": np.arange(1, 50_001), "id": np.arange(50_000)}
    with pytest.raises(hz.DataError, match="Too many groups: 50,000 from 'id'.*identifier"):
        hz.baselines.turnbull("Interval(t, t + 1) ~ id", rows)


def test_a_chain_of_terms_too_deep_is_called_so(request):
    request.addfinalizer(partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(1000)  # Python's own, which importing PyTensor raises
    with pytest.raises(hz.DataError, match="too deep"):
        cox("Surv(t, e) ~ " + "x:" * 5000 + "x", table())


def test_a_default_prior_prints_to_a_windows_console():
    assert b"n^(1/3)" in repr(hz.DirichletProcess()).encode("cp1252")
