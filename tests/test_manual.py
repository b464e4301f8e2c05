"""The manual's links lead somewhere, and its examples run with the expected warnings. So do the released ones.

They also print what their page shows, and call no kernel that `hazardry compile` would have left to be compiled.
"""

import contextlib
import re
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import hazardry as hz
from example_output import BLOCK, output_of, rest_on_draws
from expected_warnings import warns_exactly
from hazardry.core import archive
from hazardry.core.formula.kinds import KINDS
from kernel_use import compiles_nothing_more
from manual_examples import DIGESTS, FROZEN, PAGES, ROOT, Example, examples_in, with_dependencies
from printed_numbers import differences, plain_differences

WARNINGS = {
    "borrowing": ["PriorWarning"],
    "choosing": ["PriorWarning"],
    "gamma-chains": ["PriorWarning"],
    "scoring": ["ExtrapolationWarning"],
    "prognosis": ["ExtrapolationWarning"],
    "released/additive-hazards": ["InconsistentEstimatorWarning"],
}
"""By page, every warning that its examples raise or its commands print, as in `"results": ["RankWarning"]`.

A frozen page is `released/NAME`. A warning that the page itself filters out, by name, needs no entry.
"""
MAY_WARN = {page: ["ConvergenceWarning"] for page in ("joint-models", "architecture", "lifetimes")}
"""Pages that say that a run of theirs is not sure to converge."""
ARE_SHOWN_VERSIONS = version("arviz").startswith("0.")
"""The reference pages show what PyMC 5 and ArviZ 0 print."""
CURRENT = set(examples_in(PAGES))
NO_LONGER_SHOWN = [page for page in sorted(FROZEN.glob("*.md")) if not set(examples_in([page])) <= CURRENT]


def label(page):
    return "released/" * (page.parent == FROZEN) + page.stem


def blocks_of(page):
    return list(BLOCK.finditer(page.read_text(encoding="utf-8")))


def run(page, seed=0):
    """Run a page's examples, with their seeds moved on unless `seed` is 0. Returns what each block printed."""
    namespace, known = {"__name__": "example"}, [(names, dict(names)) for names in (archive._RECORDS, KINDS)]
    try:
        output = [output_of(block, namespace, 1000 * seed) for block in blocks_of(page)]
    finally:
        for names, before in known:  # a page may define a term or a hazard under a name that another test uses
            names.update(before)
    pyplot.close("all")
    return output


def beyond_monte_carlo_error(page, output, folder):
    def print_again(seed):
        with contextlib.chdir(tempfile.mkdtemp(dir=folder)), warnings.catch_warnings(action="ignore"):
            return run(page, seed)

    return differences([block["shown"] or "" for block in blocks_of(page)], output, print_again)


def assert_up_to_date(page, wrong):
    assert not wrong, "\n".join([*wrong, f"If that is right, run python docs/refresh.py {page.relative_to(ROOT)}"])


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("case_studies/results/*.md"))], ids=label)
def test_links_lead_to_what_exists(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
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
    is_checkout = Path(hz.__file__).resolve().is_relative_to(ROOT.resolve())  # a wheel need not compile it all again
    with (
        compiles_nothing_more() if is_checkout else contextlib.nullcontext(),
        warns_exactly([], tolerated=expected + optional) as raised,
    ):
        output = run(page)
    assert raised - set(optional) == set(expected)

    if page.parent.name == "tutorials":  # their conclusions quote their figures
        assert_up_to_date(page, beyond_monte_carlo_error(page, output, tmp_path))
    elif page.parent != FROZEN and ARE_SHOWN_VERSIONS:
        blocks = blocks_of(page)
        cases = zip([block["shown"] or "" for block in blocks], output, rest_on_draws(blocks), strict=True)
        assert_up_to_date(page, [fault for case in cases for fault in plain_differences(*case)])


@pytest.mark.study
@pytest.mark.skipif(not ARE_SHOWN_VERSIONS, reason="The manual shows the tables of ArviZ 0.")
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_in([page]) and page.parent.name != "tutorials"], ids=label
)
def test_figures_from_draws_are_within_monte_carlo_error_on_every_page(page, tmp_path, monkeypatch):
    """On another processor this runs each page eight times."""
    monkeypatch.chdir(tmp_path)
    assert_up_to_date(page, beyond_monte_carlo_error(page, run(page), tmp_path))


def test_one_run_checks_the_lines_of_all_output_and_the_numbers_that_take_no_draws():
    shown = "a 0.284429 True\nb 205 4.8e-69\n"
    assert not plain_differences(shown, "a  0.284430 True\nb 205 4.9e-69\n", rests_on_draws=False)
    assert plain_differences(shown, "a 0.284529 True\nb 205 4.8e-69\n", rests_on_draws=False)
    assert plain_differences(shown, "a 0.284429 True\nb 204 4.8e-69\n", rests_on_draws=False)
    assert not plain_differences(shown, "b 204 0\na 0.29 False\n", rests_on_draws=True)
    assert plain_differences(shown, "a 0.284429 True\n", rests_on_draws=True)
    assert plain_differences("", shown, rests_on_draws=True)

    codes = ["rows = 1", "fit = model(rows).fit()", "print(fit)", "fit = cox(rows)", "fit.summary()"]
    blocks = BLOCK.finditer("".join(f"```python\n{code}\n```\n\n" for code in codes))
    assert rest_on_draws(list(blocks)) == [False, True, True, False, False]


def test_a_block_shows_its_tables_and_is_run_with_other_seeds():
    text = "```python\nimport pandas as pd\npd.Series([7])\nprint(dict(random_seed=2))\n3\n```\n\n```text\nold\n```\n"
    (block,) = BLOCK.finditer(text)
    assert block["shown"] == "old\n"
    assert output_of(block, {}, shift=10) == "0    7\ndtype: int64\n{'random_seed': 12}\n"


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
