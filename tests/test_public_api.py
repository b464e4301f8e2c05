"""What was released keeps working: every public name and field, and every argument with its place and its default.

`public_api.txt` lists them. Lines are only ever added, which `python tests/test_public_api.py` does.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import hazardry as hz
from hazardry.core.fits.fit import Fit
from hazardry.replication import Study

pytestmark = pytest.mark.both_versions

LISTED = Path(__file__).with_name("public_api.txt")
INTERNAL = {"StackedFit", "StackedBetaFit"}
"""Fits that others hold, and that no call returns."""
CORRECTED = {f"hz.{name}.__init__(keyword_only: center=True)" for name in ("BetaProcessCox", "GammaChainCox")}
"""Released defaults that gave wrong results. Each is still taken as an argument."""
RESPELT = {
    f"hz.{name}.__init__(keyword_only: baseline='beta-process')" for name in ("CauseSpecificCox", "MultiStateCox")
}
"""Defaults that are now None, which means the same for every outcome that was released."""


def family(cls):
    return {cls}.union(*map(family, cls.__subclasses__()))


def entries(name, item):
    """A line for a name, and one for each of its arguments."""
    yield name
    if inspect.isfunction(item):
        for place, parameter in enumerate(inspect.signature(item).parameters.values()):
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            where = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name.lower()
            if parameter.name != "self":
                yield f"{name}({where}: {parameter.name}{default})"


def fields(cls):
    """What instances hold and `dir` of the class misses: a dataclass's fields, and the documented Attributes."""
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in cls.__mro__:
        section = re.search(r"^Attributes\n-+\n(.*?)(?:\n\n\S|\Z)", inspect.cleandoc(base.__doc__ or ""), re.M | re.S)
        for line in re.findall(r"^\w[\w, ]*", section[1] if section else "", re.M):
            names.update(re.findall(r"\w+", line))
    return {name for name in names if not name.startswith("_")}


def surface():
    """A method is listed under each class that has it, so that it may move between base classes."""
    packages = {"hz": hz, "baselines": hz.baselines, "models": hz.models, "parts": hz.parts, "datasets": hz.datasets}
    items = {f"{label}.{name}": getattr(home, name) for label, home in packages.items() for name in home.__all__}
    fits = {
        cls.__name__: cls
        for cls in family(Fit)
        if cls.__module__.startswith("hazardry.") and not inspect.isabstract(cls) and cls.__name__ not in INTERNAL
    }
    lines = set()
    for name, item in (items | fits | {"Study": Study}).items():
        lines.update(entries(name, item))
        if inspect.isclass(item) and not issubclass(item, Exception):
            members = [m for m in dir(item) if not m.startswith("_") or (m == "__init__" and name in items)]
            for member in members:
                lines.update(entries(f"{name}.{member}", getattr(item, member)))
            lines.update(f"{name}.{field}" for field in fields(item))
    return lines


def by_name(lines):
    """The file's form: a line for each name, followed by its arguments."""
    arguments = {}
    for line in sorted(lines):
        name, _, argument = line.partition("(")
        arguments.setdefault(name, []).extend([argument[:-1]] if argument else [])
    return "".join("; ".join([name, *own]) + "\n" for name, own in arguments.items())


def listed():
    rows = [line.split("; ") for line in LISTED.read_text(encoding="utf-8").splitlines()]
    return {row[0] for row in rows} | {f"{row[0]}({argument})" for row in rows for argument in row[1:]}


def test_nothing_released_is_gone_and_nothing_new_is_unlisted():
    offered = surface()
    optional = {line.partition("=")[0] + ")" for line in offered if "=" in line}  # an argument may gain a default
    assert listed() - offered - optional == CORRECTED | RESPELT
    assert sorted(offered - listed()) == []


def test_fields_count_as_public_names():
    assert {"LogRankFit.statistic", "LogRankFit.warnings", "hz.Estimate.name", "Study.results"} <= surface()


if __name__ == "__main__":
    LISTED.write_text(by_name(surface() | listed()), encoding="utf-8")
