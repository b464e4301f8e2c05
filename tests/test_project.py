"""The project's own promises: import directions, a light start, docstrings that run, and studies that hold."""

import ast
import doctest
import graphlib
import importlib
import os
import runpy
import subprocess
import sys
from collections import Counter

import pytest
from matplotlib.figure import Figure

import hazardry as hz
from kernel_use import compiles_nothing_more
from manual_examples import PAGES, ROOT
from study_checks import CHECKS, Study, empty_panels

MAY_IMPORT = {
    "core": {"core"},
    "samplers": {"core", "samplers"},
    "baselines": {"core", "baselines"},
    "models": {"core", "samplers", "baselines", "models"},
}
MODULES = {
    ".".join(["hazardry", *path.relative_to(ROOT).with_suffix("").parts[layer == "interface" :]]).removesuffix(
        ".__init__"
    ): path
    for layer in (*MAY_IMPORT, "interface")
    for path in sorted((ROOT / layer).rglob("*.py"))
}
STUDIES = [
    path for path in sorted((ROOT / "case_studies").glob("*.py")) if "__main__" in path.read_text(encoding="utf-8")
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_import_directions(layer):
    for path in (ROOT / layer).rglob("*.py"):
        names = [[*name.split("."), ""] for name in imported(path)]
        assert {name[1] for name in names if name[0] == "hazardry"} <= MAY_IMPORT[layer], path
        if layer in ("core", "baselines") and path.name != "compat.py":
            assert not {name[0] for name in names} & {"pymc", "pytensor"}, path


def test_every_folder_is_a_package_of_modest_size():
    """`pkgutil`, and so `load`, would pass over a folder without `__init__.py`."""
    for folder, n_files in Counter(path.parent for path in MODULES.values()).items():
        assert (folder / "__init__.py").exists(), folder
        assert n_files <= 17, folder


def test_no_imports_go_in_a_circle():
    """Those for type checkers and those inside functions count too. The lazy lists of public names do not."""

    def home(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {
        module: {home(name) for name in imported(path) if name.startswith("hazardry.")}
        for module, path in MODULES.items()
        if "on_first_use(__name__" not in path.read_text(encoding="utf-8")
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100

    def folder(module):
        return MODULES[module].relative_to(ROOT).parts[:2]

    folders = {}
    for module, others in graph.items():
        folders.setdefault(folder(module), set()).update({folder(other) for other in others} - {folder(module)})
    assert len(list(graphlib.TopologicalSorter(folders).static_order())) >= len(folders) > 50


def test_studies_use_only_the_public_api():
    for path in (ROOT / "case_studies").rglob("*.py"):
        assert not [name for name in imported(path) if name.startswith("hazardry.")], path


def test_every_public_name_resolves_and_is_documented():
    for package in (hz, hz.baselines, hz.models, hz.parts):
        assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


@pytest.mark.both_versions
@pytest.mark.slow
def test_baselines_default_fits_and_loading_need_no_pymc(tmp_path):
    script = """
import sys, hazardry as hz
assert "numpy" not in sys.modules
data, formula = hz.datasets.melanoma(), "Surv(years, died) ~ age"
hz.baselines.cox(formula, data).survival().to_frame()
assert "arviz" not in sys.modules
hz.BetaProcessCox(formula, data).fit().save("fit.nc")
hz.load("fit.nc").survival()
assert not {"pymc", "pytensor"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_a_pymc_prior_works_in_a_process_that_has_built_no_model(tmp_path):
    hz.datasets.melanoma().to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["fit", "rows.csv", "Surv(years, died) ~ ulcer", "--model", "beta-process-cox", "--out", "results"]
    command = [sys.executable, "-m", "hazardry", *arguments, "--coef-prior", "Normal(0, 1)", "--quiet"]
    assert b"Coefficient prior: Normal(0, 1)" in subprocess.check_output(command, cwd=tmp_path)


@pytest.mark.slow
def test_a_fit_runs_with_compiling_switched_off(tmp_path):
    script = """
import hazardry as hz
fit = hz.BetaProcessCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma()).fit(20, chains=1, random_seed=1)
print(fit.survival(times=5).values.item())
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert 0.7 < float(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)) < 0.9


@pytest.mark.slow
def test_docstring_examples():
    runner, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), 0
    with compiles_nothing_more():
        for name in MODULES:
            if name != "hazardry.__main__":
                for test in doctest.DocTestFinder().find(importlib.import_module(name)):
                    attempted += runner.run(test).attempted
    assert attempted > 20
    assert runner.failures == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning", "error::hazardry.FailedReplicationWarning")
@pytest.mark.parametrize("script", STUDIES, ids=lambda path: path.stem)
def test_quick_form_of_each_study(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--workers", "1", "--out", os.fspath(tmp_path)])
    drawn, save = {}, Figure.savefig

    def noting(figure, path, **options):
        drawn[path.name] = empty_panels(figure)
        save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", noting)
    runpy.run_path(os.fspath(script), run_name="__main__")
    published = {path.name for path in (ROOT / "docs" / "studies" / script.stem).glob("*.png")}
    assert set(drawn) == {path.name for path in tmp_path.glob("*.png")} >= published != set()
    assert {name: panels for name, panels in drawn.items() if panels} == {}
    pages = [ROOT / folder / f"{script.stem}.md" for folder in ("docs/studies", "case_studies/results")]
    CHECKS[script.stem](Study(tmp_path, [page for page in pages if page.exists()]))
    assert any(f"case_studies/{script.name}" in page.read_text(encoding="utf-8") for page in PAGES)


def test_the_checks_of_a_study_can_fail(tmp_path):
    def study(*values):
        rows = "".join(f"| {name} | {value} |\n" for name, value in zip("ab", values, strict=True))
        (tmp_path / "values.md").write_text(f"| term | value |\n| --- | --- |\n{rows}")
        return Study(tmp_path, [tmp_path / "page.txt"])

    (tmp_path / "page.txt").write_text("Text.\n\n| term | value |\n|---|---|\n| a | 0.25 (0.1) |\n| b | 0.5 |\n")
    study("0.25 (0.1)", 0.5).same("values", "value")
    study(0.26, 0.48).close("values", "value", error=0.01)
    with pytest.raises(AssertionError):
        study("0.25 (0.2)", 0.5).same("values", "value")
    with pytest.raises(AssertionError):
        study(0.25, 0.6).close("values", "value", error=0.01)

    figure = Figure()
    for ax, values in zip(figure.subplots(1, 3), ([0.0, 1.0], [float("nan")] * 2, []), strict=True):
        ax.plot(values)
        ax.axhline(0)
    assert empty_panels(figure) == [1, 2]
