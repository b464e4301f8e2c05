"""The manual's links lead somewhere, and its examples run with the expected warnings. So do the released ones.

They also print what their page shows, and call no kernel that `hazardry compile` would have left to be compiled.
"""

import contextlib
import io
import re
import shlex
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import hazardry as hz
from expected_warnings import warns_exactly
from hazardry import cli
from hazardry.models.model import Model
from kernel_use import compiles_nothing_more
from manual_examples import DIGESTS, FROZEN, PAGES, ROOT, Example, examples_in, with_dependencies
from printed_numbers import differences, shown_output, with_seed

WARNINGS = {
    "choosing": ["PriorWarning"],
    "gamma-chains": ["PriorWarning"],
    "scoring": ["ExtrapolationWarning"],
    "prognosis": ["ExtrapolationWarning"],
}
"""By page, every warning that its examples raise or its commands print, as in `"results": ["RankWarning"]`.

A frozen page is `released/NAME`. A warning that the page itself filters out, by name, needs no entry.
"""
MAY_WARN = {"joint-models": ["ConvergenceWarning"], "architecture": ["ConvergenceWarning"]}
"""Pages that say that their runs are too short to be sure of convergence."""
CURRENT = set(examples_in(PAGES))
NO_LONGER_SHOWN = [page for page in sorted(FROZEN.glob("*.md")) if not set(examples_in([page])) <= CURRENT]


def label(page):
    return "released/" * (page.parent == FROZEN) + page.stem


@pytest.fixture
def _seeded(monkeypatch):
    """Give a seed to the fits that have none, so that chance does not decide which warnings they raise."""
    fit = Model.fit

    def seeded(self, *arguments, random_seed=None, **options):
        return fit(self, *arguments, random_seed=1 if random_seed is None else random_seed, **options)

    monkeypatch.setattr(Model, "fit", seeded)


def run(page, stderr, seed=0):
    """Run a page's examples, with their seeds moved on unless `seed` is 0. Returns what each printed."""
    namespace, output = {"__name__": "example"}, {}
    for language, code in examples_in([page]):
        with contextlib.redirect_stdout(io.StringIO()) as stdout:
            if language == "python":
                exec(compile(with_seed(code, seed), str(page), "exec"), namespace)
            else:
                with contextlib.redirect_stderr(stderr):
                    assert cli.main(shlex.split(code, comments=True)[1:]) == 0, code + stderr.getvalue()
        output[code] = stdout.getvalue()
    pyplot.close("all")
    return output


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_to_what_exists(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.usefixtures("_seeded")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.both_versions] * (page.stem in ("README", "pymc", "schemes")))
        for page in PAGES + NO_LONGER_SHOWN
        if examples_in([page])
    ],
    ids=label,
)
def test_examples_run_with_the_expected_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected, optional = WARNINGS.get(label(page), []), MAY_WARN.get(label(page), [])
    stderr = io.StringIO()
    is_checkout = Path(hz.__file__).resolve().is_relative_to(ROOT.resolve())  # a wheel need not compile it all again
    with (
        compiles_nothing_more() if is_checkout else contextlib.nullcontext(),
        warns_exactly([], tolerated=expected + optional) as raised,
    ):
        output = run(page, stderr)
    printed = re.findall(r"^hazardry: (\w+Warning):", stderr.getvalue(), re.MULTILINE)
    assert (raised | set(printed)) - set(optional) == set(expected)

    shown = shown_output(page.read_text(encoding="utf-8"))
    blocks = [code for code, text in shown.items() if text or page.parent.name == "tutorials"]

    def print_again(seed):
        with contextlib.chdir(tempfile.mkdtemp(dir=tmp_path)), warnings.catch_warnings(action="ignore"):
            other = run(page, stderr, seed)
        return [other[code] for code in blocks]

    wrong = differences([shown[code] for code in blocks], [output[code] for code in blocks], print_again)
    assert not wrong, "\n".join([*wrong, f"If that is right, run python docs/refresh.py {page.relative_to(ROOT)}"])


def test_shown_numbers_may_differ_by_monte_carlo_error_and_no_more():
    def output(seed):
        mean = np.random.default_rng(seed).normal(0.5, 0.1, 10_000).mean()  # its error is 0.001
        return [f"205 rows, p = 0.007, mean {mean:.4f}\n"]

    def faults(shown):
        return differences([shown], output(0), output)

    assert differences(output(0), output(0), None) == faults("205 rows,  p = 0.007, mean 0.4980\n") == []
    assert faults("205 rows, p = 0.007, mean 0.5300\n")[0].startswith("0.5300 is now 0.")
    assert faults("205 rows, p = 0.009, mean 0.5000\n")[0].startswith("0.009 is now 0.007")
    assert faults("204 rows, p = 0.007, mean 0.5000\n")[0].startswith("204 is now 205")
    assert faults("205 rows, p = 0.007, median 0.5000\n")
    assert shown_output("```python\na\n```\n\n```python\nb\n```\n\n```text\n1\n```\n") == {"a\n": "", "b\n": "1\n"}


def test_every_released_example_is_still_shown_or_is_frozen():
    running = {example.digest for example in [*CURRENT, *examples_in(NO_LONGER_SHOWN)]}
    released = [line.split() for line in DIGESTS.read_text(encoding="utf-8").splitlines()]
    assert len(released) > 40
    assert [page for digest, page in released if digest not in running] == [], "run python tests/manual_examples.py"


def test_a_frozen_example_brings_what_it_depends_on_and_no_more():
    write, other = Example("python", 'rows = 1\nsave(rows, "rows.csv")\n'), Example("python", "other = 2\n")
    use, command = Example("python", "print(rows)\n"), Example("sh", "hazardry fit rows.csv --out results\n")
    report = Example("sh", "hazardry report results/fit.nc\n")
    page = [write, other, use, command, report]
    assert with_dependencies(page, {use}) == [write, use]
    assert with_dependencies(page, {report}) == [write, command, report]


def test_the_manual_shows_each_pymc_script_as_it_stands():
    """So running the manual's examples runs the scripts. `python docs/refresh.py` brings the page up to date."""
    scripts = [Example("python", path.read_text(encoding="utf-8")) for path in ROOT.glob("case_studies/in_pymc/*.py")]
    assert len(scripts) == 8
    assert set(scripts) <= CURRENT
