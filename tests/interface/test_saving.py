"""Saved fits: they predict identically, old files keep opening, and bad files are explained.

`tests/saved/v<format>/` holds a small file of each fit with what it predicted when it was written. Those files
never change. `PYTHONPATH=tests python tests/interface/test_saving.py` writes only the missing ones.
"""

import json
import re
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry.core import archive, compat

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
SAVED, SUBJECTS = Path(__file__).parents[1] / "saved", {"x": [0, 1]}


SHORT = {"draws": 8, "chains": 2, "tune": 50, "random_seed": 1, "progressbar": False}


def own_model(rows):
    eta = xr.DataArray(np.random.default_rng(0).normal(0, 0.3, (2, 8, len(rows))), dims=("chain", "draw", "i"))
    idata = compat.to_idata({"posterior": xr.Dataset({"eta": eta, "first": eta[..., 0]})})
    return hz.models.BetaProcessLikelihood("Surv(t, e) ~ 1", rows).result(idata)


def cured(rows):
    chain, pm = hz.models.GammaChainLikelihood("Surv(t, e) ~ 1", rows), compat.pymc()
    with pm.Model():
        chain.observe("y", pm.Normal("slope") * rows["x"].to_numpy(), cure=pm.Beta("cured", 1, 9))
        return chain.result(pm.sample_prior_predictive(16, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}))


TABLE = hz.Mortality({"age": [0, 70], "rate": [0.01, 0.03]}, age=60, unit="years")
COUNTS = hz.Counts({"start": [20], "stop": [25], "at_risk": [30], "survived": [20], "x": [0]}, bias=0.2)
STATES, BOTH = "Transition(0, t, origin - 1, cause) ~ x", [["-1.0 -> 1", "-1.0 -> 2"]]
OTHERS = {
    "terms": lambda d: hz.BetaProcessCox("Surv(t, e) ~ tv(x) + (1 | g)", d).fit(**SHORT),
    "life-table": lambda d: hz.BetaProcessCox("Surv(t, e) ~ x", d, prior=hz.BetaProcess(period=1)).fit(**SHORT),
    "constant-terms": lambda d: hz.baselines.aalen("Surv(t, e) ~ const(x)", d),
    "late-intervals": lambda d: hz.DirichletSurvival("Interval(left, right, entry=left / 3) ~ x", d).fit(**SHORT),
    "own-model": own_model,
    "cured": cured,
    "borrowed": lambda d: hz.GammaChainCox("Surv(t, e) ~ x", d, borrow=hz.CommensuratePrior(d[::2])).fit(**SHORT),
    "power": lambda d: hz.ParametricSurvival("Surv(t, e) ~ x", d, borrow=hz.PowerPrior(d[::2])).fit(**SHORT),
    "pooled": lambda d: hz.pool(hz.baselines.cox("Surv(t, e) ~ x", d.eval(f"x = x * (g != {k})")) for k in range(5)),
    "reset": lambda d: hz.baselines.cox(STATES, d.assign(id=d.index), id="id", clock="reset", shared_baseline=BOTH),
    "reset-posterior": lambda d: hz.MultiStateCox(STATES, d.assign(id=d.index), id="id", clock="reset").fit(**SHORT),
    "recurrent": lambda d: hz.BetaProcessCox(
        "Recurrent(0, t, cause == 1, terminal=cause == 2) ~ x", d.assign(id=d.index), id="id"
    ).fit(**SHORT),
    "visits": lambda d: hz.MultiStateCox(
        "Panel(t, cause, id=id, exact=2) ~ x",
        pd.concat([d.assign(t=0, cause=0, id=d.index), d.assign(id=d.index)]),
        transitions=["0 -> 1", "0 -> 2", "1 -> 2"],
    ).fit(**SHORT),
    "lifetimes": lambda d: hz.SplineCox(
        "Surv(t, e) ~ x", d, background=TABLE, cure="~ x", cured_after=40, external=COUNTS
    ).fit(**SHORT),
}
"""Kinds of fit that the catalogue does not reach."""
MAKERS = {str(entry): partial(entry.fit, draws=8) for entry in ENTRIES} | OTHERS


def predictions(fit):
    subjects = xr.DataArray([0.0, 1.0], dims="row") if hasattr(fit.data, "predictor") else SUBJECTS
    estimates = [
        fit.survival(subjects, [0.5, 3, 7.7, 30]),
        fit.cumulative_hazard(subjects, 6),
        fit.quantile(0.4, subjects),
        fit.restricted_mean(9, subjects),
        *([fit.origin.survival(subjects, 0)] if hasattr(fit, "origin") else []),
    ]
    tables = [fit.summary(), *(estimate.to_frame() for estimate in estimates)]
    return np.concatenate([table[["estimate", "lower", "upper"]].to_numpy().ravel() for table in tables])


@pytest.mark.slow
@pytest.mark.parametrize("entry", list(MAKERS)[::-1])  # so as not to compile what the contract's worker is compiling
def test_round_trip(entry, tmp_path):
    fit = MAKERS[entry](ordinary())
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(predictions(loaded), predictions(fit))
    assert repr(loaded) == repr(fit)
    assert (SAVED / f"v{archive.FORMAT_VERSION}" / f"{entry}.nc").exists()


@pytest.mark.both_versions
@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("v*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_released_format_predict_as_they_did(path):
    np.testing.assert_allclose(
        predictions(hz.load(path)), json.loads(path.with_suffix(".json").read_text()), rtol=1e-8, atol=1e-11
    )


def test_a_format_1_fit_that_lost_a_level_keeps_its_design():
    """Format 1 gave no column to a level that starts with two underscores. A new fit does."""
    old = hz.load(SAVED / "v1-dropped-level.nc")
    assert old.summary()["estimate"].round(5).to_dict() == {"x[T.c]": 0.34862}
    assert hz.baselines.cox(old.data.formula, old.data.frame).data.terms == ["x[T.__b]", "x[T.c]"]


def test_formulas_columns_and_priors_of_every_kind_survive(tmp_path, melanoma):
    from scipy import stats

    start = pd.Timestamp("1970-01-01")
    data = melanoma.assign(
        start=start, end=start + pd.to_timedelta(melanoma["days"], "D"), big=melanoma["thickness"] > 2
    )
    data = data.astype({"ulcer": "category"}).set_axis([f"patient {i}" for i in range(205)])
    formula = 'Surv(end - start, status == "melanoma") ~ bs(age, df=4) + ulcer + big + strata(male)'
    prior = hz.BetaProcess(guess=stats.weibull_min(1.1, scale=7000), prior_size=4)
    fit = hz.BetaProcessCox(formula, data, prior=prior, weights=1 + np.arange(205) % 2).fit(
        20, random_seed=1, progressbar=False
    )
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.survival(data.head(3)).draws, fit.survival(data.head(3)).draws)
    pd.testing.assert_frame_equal(loaded.data.frame, fit.data.frame)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf"), fit.posterior)


@pytest.fixture
def saved(tmp_path):
    hz.baselines.cox("Surv(t, e) ~ x", ordinary()).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_bad_files_are_explained(saved):
    whole = saved.read_bytes()
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (b"", "not a saved"),
        (b"t,e\n1,1\n", "not a saved"),
    ):
        saved.write_bytes(content)
        with pytest.raises(hz.DataError, match=message):
            hz.load(saved)
    xr.Dataset({"a": ("i", [1])}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(hz.DataError, match="a NetCDF file, but not a saved hazardry fit"):
        hz.load(saved)
    saved.write_bytes(whole)
    with h5py.File(saved, "r+") as file:
        file["array0"][0] += 1
    with pytest.raises(hz.DataError, match="checksum"):
        hz.load(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = archive.FORMAT_VERSION + 1
    with pytest.raises(hz.DataError, match="Upgrade hazardry"):
        hz.load(saved)


@pytest.mark.slow
def test_a_damaged_block_anywhere_is_refused_or_harmless(saved):
    """In a process of its own, which can be stopped if HDF5 spins. The blocks of text are what it would spin on."""
    whole = saved.read_bytes()
    texts = [heap.start() for heap in re.finditer(b"GCOL", whole)]
    assert texts
    starts = [
        *(start + offset for start in texts for offset in (16, 64)),
        *range(8, len(whole) - 512, len(whole) // 25),
    ]
    for start in starts:
        saved.with_name(f"{start}.nc").write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
    script = f"""
import hazardry as hz
for start in {starts}:
    try:
        print(hz.load(f"{{start}}.nc").summary().equals(hz.load("fit.nc").summary()))
    except hz.DataError as error:
        print("damaged" in str(error) and "refused")
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=saved.parent, capture_output=True, text=True, timeout=900)
    assert run.stderr == ""
    assert run.stdout.split()[: 2 * len(texts)] == ["refused"] * 2 * len(texts)
    assert set(run.stdout.split()) <= {"refused", "True"}


def test_a_formula_in_a_file_cannot_run_python(saved, tmp_path):
    fit = hz.load(saved)
    fit.data.formula = f"Surv(t, e) ~ I(open('{tmp_path / 'ran'}', 'w'))"
    fit.save(saved, overwrite=True)
    with pytest.raises(hz.DataError, match="cannot call 'open'"):
        hz.load(saved)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_loses_nothing(saved, monkeypatch):
    def full_disk(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    before, fit = saved.read_bytes(), hz.load(saved)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(saved)
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(saved, overwrite=True)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hz.HazardryWarning)
    folder = SAVED / f"v{archive.FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for entry, make in MAKERS.items():
        if not (path := folder / f"{entry}.nc").exists():
            fit = make(ordinary())
            fit.save(path)
            path.with_suffix(".json").write_text(
                json.dumps([float(f"{value:.12g}") for value in predictions(fit)]) + "\n"
            )
