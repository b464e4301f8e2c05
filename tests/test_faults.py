"""An interrupt, a full disk or an unusual process leaves a complete result or none."""

import io
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import hazardry as hz
from hazardry.core import compat
from hazardry.core.results.noise import Noise, Source
from hazardry.samplers import through_pymc
from read_only import writing_only_in

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
FORMULA = "Surv(years, died) ~ ulcer"


@posix
@pytest.mark.parametrize(
    ("way", "cores", "at"), [("SIGINT", 1, 3), ("SIGINT", 2, 30), ("SIGTERM", 1, 30), ("raise", 1, 30)]
)
def test_an_interrupt_inside_pymc_is_an_interrupt(way, cores, at, melanoma):
    calls = []

    def interrupt(**_):
        calls.append(1)
        if len(calls) == at:
            if way == "raise":
                raise KeyboardInterrupt
            signal.raise_signal(getattr(signal, way))

    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = [signal.signal(number, signal.default_int_handler) for number in numbers]  # as the command has it
    try:
        with pytest.raises(KeyboardInterrupt):
            hz.BetaProcessCox(FORMULA, melanoma).fit(
                100, tune=10, chains=2, cores=cores, callback=interrupt, progressbar=False
            )
        assert [signal.getsignal(number) for number in numbers] == [signal.default_int_handler] * 2
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
    assert len(calls) == at


def test_a_shortened_run_is_never_returned(monkeypatch):
    import xarray as xr

    short = compat.to_idata({"posterior": xr.Dataset({"x": (("chain", "draw"), np.zeros((2, 7)))})})
    monkeypatch.setattr(compat.pymc(), "sample", lambda *_, **__: short)
    assert through_pymc.sample(7, chains=2, cores=1) is short
    with pytest.raises(KeyboardInterrupt):
        through_pymc.sample(8, chains=2, cores=1)


@posix
def test_nuts_runs_in_an_unguarded_script_that_spawns_and_in_a_daemonic_worker(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, warnings
import hazardry as hz
warnings.simplefilter("ignore")
print("started", flush=True)
model = hz.BetaProcessCox("{FORMULA}", hz.datasets.melanoma().head(40))

def fit(**options):
    fit = model.fit(10, tune=10, chains=2, cores=2, method="nuts", random_seed=1, progressbar=False, **options)
    print(fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], flush=True)

fit(mp_ctx="spawn")
worker = multiprocessing.get_context("fork").Process(target=fit, daemon=True)  # as Dask's workers are
worker.start()
worker.join()
""")
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert run.stdout.splitlines() == ["started", "2 10", "2 10"], run.stderr


@posix
def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path, melanoma):
    melanoma.to_csv(tmp_path / "data.csv", index=False)
    script = f"""
import resource, sys
from hazardry.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
sys.exit(main(["fit", "data.csv", "{FORMULA}", "--model", "kaplan-meier", "--out", "out", "--quiet"]))
"""
    run = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (1, "hazardry: error: out/fit.nc: File too large\n")
    assert list((tmp_path / "out").iterdir()) == []


@posix
def test_a_user_who_can_write_neither_at_home_nor_in_the_install_gets_a_fit_from_the_cache(tmp_path):
    script = f"""
import hazardry as hz
fit = hz.BetaProcessCox("{FORMULA}", hz.datasets.melanoma()).fit(random_seed=1, progressbar=False)
print(fit.survival(times=5).values.item(), fit.summary()["r_hat"].max())
"""
    expected = subprocess.check_output([sys.executable, "-c", script], text=True)  # it also fills the cache
    (scratch := tmp_path / "scratch").mkdir()
    environment = {name: text for name, text in os.environ.items() if not name.startswith(("XDG_", "MPL", "HAZARDRY"))}
    environment |= {"HOME": os.fspath(tmp_path / "home"), "TMPDIR": os.fspath(scratch)}
    command = [sys.executable, "-c", writing_only_in(scratch) + script]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.stdout == expected, run.stderr
    assert "compiling" not in run.stderr


def test_a_broken_arviz_loses_no_draws(melanoma, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    fit = hz.BetaProcessCox(FORMULA, melanoma).fit(random_seed=1, progressbar=False)
    assert np.isfinite(fit.summary()["r_hat"]).all()
    with pytest.raises(ImportError, match="arviz"):
        fit.to_arviz()


@pytest.mark.parametrize("outcome", ["Competing(t, id)", "Transition(0, t, t * 0 - 1, id)"])
def test_an_identifier_as_the_cause_is_refused_before_its_values_are_sorted_out(outcome):
    rows = {"t": np.linspace(1, 2, 50_000), "id": np.arange(50_000)}
    with pytest.raises(hz.DataError, match=r"Too many causes or states in 'id': 50,000.*an identifier"):
        hz.baselines.aalen_johansen(f"{outcome} ~ 1", rows)


def test_millions_of_chains_are_refused(melanoma):
    with pytest.raises(hz.DataError, match="Too many chains: 10,000,000"):
        hz.BetaProcessCox(FORMULA, melanoma).fit(1, chains=10**7)


def test_editing_idata_leaves_the_fit_alone(melanoma):
    fit = hz.BetaProcessCox(FORMULA, melanoma).sample_prior(20, random_seed=1)
    before = fit.posterior.copy(deep=True)
    for name in before.data_vars:
        fit.idata.prior[name].values[...] = 0
    fit.idata.prior["mine"] = fit.idata.prior[name] + 1
    assert fit.posterior.identical(before)


def test_a_log_rank_test_prints_to_a_windows_console(melanoma):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    print(hz.baselines.logrank(FORMULA, melanoma), file=stream, flush=True)
    assert b"chi-squared = 29.56 on 1 df" in stream.buffer.getvalue()


def test_a_band_is_simulated_from_numbers_that_never_change():
    """The first normal numbers of NumPy's frozen generator, whichever way the eigenvectors point."""
    noise = Noise.linear(Source(np.array([[[2.0, 1.0], [1.0, 2.0]]])), np.array([[1.0, 0.0]]))
    root = np.array([np.sqrt(3) + 1, np.sqrt(3) - 1]) / 2
    expected = root @ [1.764052345967664, 0.4001572083672233] / np.sqrt(2)
    assert noise.largest_deviations(1).item() == pytest.approx(expected, rel=1e-12)
    assert np.quantile(noise.largest_deviations(10_000), 0.95) == pytest.approx(special.ndtri(0.975), abs=0.06)
