"""Dots, hyphens and the spellings of R in a formula mean what was meant, or are refused."""

import numpy as np
import pytest

import hazardry as hz

cox = hz.baselines.cox


def test_a_hyphen_is_not_passed_over(melanoma):
    rows = melanoma.assign(**{"age-group": melanoma["age"] // 20})
    with pytest.raises(hz.DataError, match="`age-group`"):
        cox("Surv(years, died) ~ ulcer + age-group", rows)
    with pytest.raises(hz.DataError, match="no column 'group'"):
        cox("Surv(years, died) ~ ulcer + age - group", rows)
    assert cox("Surv(years, died) ~ ulcer + age - male", rows).data.terms == ["ulcer", "age"]


def test_a_dot_stands_for_the_other_columns():
    veteran = hz.datasets.veteran()[["time", "status", "karno", "age", "trt"]].assign(id=range(137))
    fit = cox("Surv(time, status) ~ . - trt", veteran, id="id")
    np.testing.assert_allclose(fit.summary()["estimate"], [-0.0337068, -0.00239164], atol=1e-7)
    assert cox("Surv(time, status) ~ . + strata(trt)", veteran, id="id").data.terms == ["karno", "age"]
    assert len(hz.cross_validate(fit, 3, progressbar=False))


@pytest.mark.parametrize(
    ("term", "ours"),
    [
        ("pspline(age)", r"s\(x\)"),
        ("tt(age)", r"tv\(x\)"),
        ('relevel(status, ref="alive")', r"C\(x, ref="),
        ("rcs(age, 4)", r"ns\(x, df=4\)"),
        ("ns(age, knots=c(40, 60))", r"knots=\[40, 60\]"),
        ("I(year %in% c(1970, 1971))", r"x in \[1, 2\]"),
    ],
)
def test_an_error_gives_our_spelling_for_that_of_r(term, ours, melanoma):
    with pytest.raises(hz.DataError, match=f"In its place write .*{ours}"):
        cox(f"Surv(years, died) ~ {term}", melanoma)


def test_a_dot_does_not_take_row_names(melanoma):
    rows = melanoma[["years", "died", "age"]].reset_index(names="Unnamed: 0")
    with pytest.raises(hz.DataError, match="where row names are written"):
        cox("Surv(years, died) ~ .", rows)
    assert list(cox("Surv(years, died) ~ . - `Unnamed: 0`", rows).summary().index) == ["age"]
