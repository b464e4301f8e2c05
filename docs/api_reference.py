"""The directives of `api.md`, which list the public names by topic and explain each parameter in place.

`{api}` takes names as they follow `hz.`, and `{calls} fit` takes methods as `Class.method`. `{api-rest}` shows whatever
is exported and in no topic, so a new name appears without any change here. A parameter that its docstring explains by
"As in `X`" gets the words of X, and one that it leaves out gets those of `SHARED`.
"""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from functools import cache, cached_property, reduce
from pathlib import Path
from typing import Any

from sphinx.ext.napoleon.docstring import NumpyDocstring
from sphinx.util.docutils import SphinxDirective

import hazardry as hz
from hazardry.core.fits.fit import Fit
from hazardry.core.results.standardized import Standardized
from hazardry.models.model import GenerativeModel, Model
from hazardry.models.trials.forecast import TrialForecast
from hazardry.replication import Study

SHARED = {
    "at": "By column, the values at which to give the ratio of a term that is in an interaction with that column.",
    "ax": "The Matplotlib axes to draw on. By default, a new figure.",
    "band": "Whether to shade the intervals.",
    "bins": "The number of bins of time.",
    "by_median": "Whether the estimate is the posterior median and not the mean.",
    "data": "A table with the formula's columns.",
    "discount": "The rate of discounting for each unit of time, such as 0.035.",
    "draws": "The number of draws.",
    "from_state": "The state that the subjects start in, for a fit with several states.",
    "given": "Predict for those who survive past this time. Times stay on the data's scale.",
    "idata": "The draws that `pm.sample` returned.",
    "kappas": "The values of κ at which to evaluate the profile likelihood.",
    "kind": 'One of "martingale", "cox-snell", "schoenfeld", "scaled-schoenfeld", "score" and "dfbeta".',
    "label": "The name in the legend.",
    "merge_times": "Whether times that differ only by rounding error are tied.",
    "method": "The name of one of the model's samplers.",
    "missing": '"raise" makes an incomplete row an error, and "drop" leaves it out with a warning.',
    "n": "One or more numbers of events, counting those so far.",
    "n_resamples": "The number of bootstrap resamples.",
    "newdata": "A table or a dict of covariates, with a row for each subject. By default the rows are the groups, or "
    "the average subject in each stratum.",
    "overwrite": "Whether to replace a file that exists.",
    "path": "The file's name.",
    "per": 'By term, the change that the ratio is for, as in {"age": 10}. By default, one unit.',
    "prob": "The probability that each interval holds.",
    "progressbar": "Whether to show progress.",
    "q": "The share who have failed by the time that is sought, such as 0.5 for the median.",
    "random_seed": "Makes the result repeatable.",
    "simultaneous": "Whether the band is to hold the whole curve, and not each time by itself.",
    "subject": "A column of `newdata`. Rows with the same value in it are one subject's covariates over time, and need "
    "the formula's entry and exit columns.",
    "tau": "The time up to which the mean is taken.",
    "threshold": "The value to compare with.",
    "time": "The time by which the risks are compared.",
    "times": "The times at which to give the result. By default they span the follow-up.",
    "transform": "The scale of time, g, along which an effect is tested for a trend.",
    "weights": "A column, or a number for each row, that says how many subjects the row stands for.",
}
ROW_OPTIONS = {"weights", "missing", "merge_times"}
"""Docstrings list these together in a few words, so each gets its words from `SHARED`."""
PACKAGES = {"": hz, "baselines.": hz.baselines, "models.": hz.models, "parts.": hz.parts, "datasets.": hz.datasets}
WITHOUT_METHODS = (hz.BetaProcess, hz.GammaChain)
"""Their methods serve the models, not users."""
INTERNAL_FITS = {"StackedFit", "StackedBetaFit"}
INTERNAL_MEMBERS = {"title", "details", "summary_times", "builder", "part"}

_PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", re.DOTALL | re.MULTILINE)
_SECTION = re.compile(r"^\w[\w ]*\n---|\Z", re.MULTILINE)
_REFERENCE = re.compile(r"As in `([\w.]+)`(?: or `[\w.]+`)?(?:, ([^.]*))?\.\s*(.*)")


@cache
def exported() -> dict[str, Any]:
    found = {prefix + name: getattr(home, name) for prefix, home in PACKAGES.items() for name in home.__all__}
    return {name: item for name, item in found.items() if not inspect.ismodule(item)}


@cache
def classes() -> dict[str, type]:
    """The classes whose methods `{calls}` may name: the fits, what they inherit from, and what their calls return."""

    def family(cls: type) -> Iterator[type]:
        yield cls
        for child in cls.__subclasses__():
            yield from family(child)

    for package in (hz.baselines, hz.models):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    every = [*family(Fit), GenerativeModel, Standardized, Study, TrialForecast]
    return {base.__name__: base for cls in every for base in cls.__mro__ if base.__module__.startswith("hazardry.")}


def members(cls: type) -> list[str]:
    """The documented methods and properties that a class itself defines."""
    kinds = (property, cached_property, classmethod)
    return [
        name
        for name, item in vars(cls).items()
        if (inspect.isfunction(item) or isinstance(item, kinds))
        and not name.startswith("_")
        and name not in INTERNAL_MEMBERS
        and inspect.getdoc(getattr(cls, name))
    ]


def entries(item: Any) -> dict[str, tuple[list[str], str]]:
    """By parameter, the names that share its entry in the docstring, and that entry's text."""
    section, found = _PARAMETERS.search(inspect.getdoc(item) or ""), {}
    for heading, text in re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section[1] if section else "", re.MULTILINE):
        names = re.findall(r"\w+", heading.partition(":")[0])
        found |= dict.fromkeys(names, (names, " ".join(text.split())))
    return found


def referred_to(name: str, owner: type | None) -> tuple[Any, type | None]:
    """What a docstring in the class `owner` means by a name, and the class that has it."""
    if owner and hasattr(owner, name):
        return getattr(owner, name), owner
    known = {key.rpartition(".")[2]: item for key, item in exported().items()} | classes()
    first, *rest = re.sub(r"^(hazardry|hz|baselines)\.", "", name).split(".")
    return reduce(lambda item, part: getattr(item, part, None), rest, known.get(first)), known.get(first)


def explain(name: str, item: Any, owner: type | None) -> tuple[list[str], str]:
    """A parameter's text, and the names that it is about."""
    names, text = entries(item).get(name, ([name], ""))
    if reference := _REFERENCE.fullmatch(text):
        target, clause, remark = reference.groups()
        sharing, borrowed = explain(name, *referred_to(target, owner))
        if len(names) > 1:  # keep a remark only beside the parameter that it is about
            clause = clause if name in ("prior", "terms") else None
            remark = remark if name == (re.findall(r"^`(\w+)`", remark) or names)[0] else ""
        return (
            (sharing, " ".join(filter(None, [borrowed, clause and f"Here, {clause}.", remark])))
            if borrowed
            else (
                [name],
                text,
            )
        )
    if not text or (len(names) > 1 and set(names) <= ROW_OPTIONS):
        return [name], SHARED.get(name, "")
    return names, text


def docstring(item: Any, owner: type | None, parameters: list[str]) -> str:
    """The docstring, with every parameter explained and without the names of internal classes."""
    explained: dict[tuple[tuple[str, ...], str], list[str]] = {}
    for name in parameters:
        sharing, text = explain(name, item, owner)
        if text:
            explained.setdefault((tuple(sharing), text), []).append(name)
    lines = [f"{', '.join(names)}\n    {text}\n" for (_, text), names in explained.items()]
    text = inspect.getdoc(item) or ""
    if lines:
        text = _PARAMETERS.sub("", text)
        place = _SECTION.search(text).start()
        text = f"{text[:place].rstrip()}\n\nParameters\n----------\n{''.join(lines)}\n{text[place:]}"
    text = re.sub(r"\b([Aa])n? `\w+Fit`", r"\1 fit", text).replace("`Fit.", "`fit.")
    return re.sub(r"^\w+Fit\b.*$", "Fit", text, flags=re.MULTILINE)


def described(label: str, item: Any, owner: type | None, config: Any) -> list[str]:
    """The reStructuredText of one function, class, method or property."""
    kind, signature, parameters = "data", "", []
    is_made_by_fits = item is hz.Estimate or (inspect.isclass(item) and issubclass(item, Exception))
    if callable(item) and not is_made_by_fits:
        own = inspect.signature(item).parameters.values()
        parameters = [one.replace(annotation=one.empty) for one in own if one.name != "self"]
        kind, signature = "function", str(inspect.Signature(parameters))
    text = docstring(item, owner, [one.name for one in parameters])
    body = NumpyDocstring(text, config).lines()
    return [f".. py:{kind}:: {label}{signature}", "   :no-index:", "", *(f"   {line}" for line in body), ""]


def public_name(name: str, config: Any) -> list[str]:
    """An exported name, and its methods apart from those that every model has."""
    item = exported()[name]
    lines = described(f"hz.{name}", item, None, config)
    if inspect.isclass(item) and item not in WITHOUT_METHODS:
        bases = [base for base in item.__mro__ if base.__module__.startswith("hazardry.")]
        for member in dict.fromkeys(member for base in bases for member in members(base)):
            if not (issubclass(item, Model) and hasattr(GenerativeModel, member)):
                lines += [f"   {line}" for line in described(member, getattr(item, member), item, config)]
    return lines


def call(variable: str, name: str, config: Any) -> list[str]:
    """A method, given as `Class.method`, under the name of a variable such as `fit`."""
    owner, member = name.split(".")
    return described(f"{variable}.{member}", getattr(classes()[owner], member), classes()[owner], config)


class _Listing(SphinxDirective):
    has_content = True

    def names(self) -> list[str]:
        return " ".join(self.content).split()

    def parsed(self, parts: list[list[str]]) -> list[Any]:
        text = "\n".join(line for part in parts for line in part)
        return self.parse_text_to_nodes(f"````{{eval-rst}}\n{text}\n````")


class Api(_Listing):
    def run(self) -> list[Any]:
        return self.parsed([public_name(name, self.config) for name in self.names()])


class Calls(_Listing):
    required_arguments = 1

    def run(self) -> list[Any]:
        return self.parsed([call(self.arguments[0], name, self.config) for name in self.names()])


class Rest(_Listing):
    """The exported names under a prefix, and without one also the calls of fits, that the page names nowhere."""

    optional_arguments = 1

    def run(self) -> list[Any]:
        page = Path(self.get_source_info()[0]).read_text(encoding="utf-8")
        listed = " ".join(re.findall(r"^```\{(?:api|calls)\}.*?\n(.*?)^```", page, re.DOTALL | re.MULTILINE)).split()
        names = [name for name in exported() if name not in listed]
        if self.arguments:
            return self.parsed([public_name(name, self.config) for name in names if name.startswith(self.arguments[0])])
        elsewhere = tuple(re.findall(r"^```\{api-rest\} (\S+)", page, re.MULTILINE))
        parts = [public_name(name, self.config) for name in names if not name.startswith(elsewhere)]
        shown = {name.rpartition(".")[2] for name in listed}
        for owner, cls in classes().items():
            if issubclass(cls, Fit | Model) and owner not in INTERNAL_FITS:
                variable = "fit" if issubclass(cls, Fit) else "model"
                parts += [call(variable, f"{owner}.{name}", self.config) for name in members(cls) if name not in shown]
                shown.update(members(cls))
        return self.parsed(parts)


def setup(app: Any) -> None:
    app.add_directive("api", Api)
    app.add_directive("calls", Calls)
    app.add_directive("api-rest", Rest)
