"""The manual's links lead somewhere, and its examples run with the expected warnings. So do the released ones."""

import contextlib
import io
import re
import shlex

import pytest

from expected_warnings import warns_exactly
from hazardry import cli
from hazardry.models.model import Model
from manual_examples import DIGESTS, FROZEN, PAGES, ROOT, Example, examples_in, with_dependencies

WARNINGS = {"choosing": ["PriorWarning"], "gamma-chains": ["PriorWarning"]}
"""By page, every warning that its examples raise or its commands print, as in `"results": ["RankWarning"]`.

A frozen page is `released/NAME`. A warning that the page itself filters out, by name, needs no entry.
"""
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


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_to_what_exists(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.usefixtures("_seeded")
@pytest.mark.parametrize("page", [page for page in PAGES + NO_LONGER_SHOWN if examples_in([page])], ids=label)
def test_examples_run_with_the_expected_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = WARNINGS.get(label(page), [])
    namespace, stderr = {"__name__": "example"}, io.StringIO()
    with warns_exactly([], tolerated=expected) as raised:
        for language, code in examples_in([page]):
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            else:
                with contextlib.redirect_stderr(stderr):
                    assert cli.main(shlex.split(code, comments=True)[1:]) == 0, code + stderr.getvalue()
    printed = re.findall(r"^hazardry: (\w+Warning):", stderr.getvalue(), re.MULTILINE)
    assert raised | set(printed) == set(expected)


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
    assert len(scripts) == 6
    assert set(scripts) <= CURRENT
