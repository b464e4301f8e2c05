"""Sphinx settings. The API page lists whatever the packages export, so a new name needs no entry here."""

import importlib
import inspect
from collections.abc import Iterator
from typing import Any

from sphinx.util.docutils import SphinxDirective

import hazardry
from hazardry.core.fits.fit import Fit

project, release = "hazardry", hazardry.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_typehints = "none"
html_theme_options = {"page_width": "1200px"}


def entry(name: str, item: Any, *options: str) -> list[str]:
    if not inspect.isclass(item):
        return [f".. autofunction:: {name}", ""]
    if item in (hazardry.BetaProcess, hazardry.GammaChain):  # their methods serve the models, not users
        return [f".. autoclass:: {name}", ""]
    return [f".. autoclass:: {name}", "   :members:", *(f"   {option}" for option in options), ""]


class PublicNames(SphinxDirective):
    """A section with everything that a package exports."""

    required_arguments, final_argument_whitespace = 2, True

    def run(self) -> list[Any]:
        name, title = self.arguments
        package, lines = importlib.import_module(name), [title, "-" * len(title), ""]
        for member in package.__all__:
            if not inspect.ismodule(item := getattr(package, member)):
                lines += entry(f"{name}.{member}", item, ":inherited-members: Exception, UserWarning, ValueError")
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


class FitClasses(SphinxDirective):
    """A section with `Fit` and every class below it, each showing only what it adds."""

    def run(self) -> list[Any]:
        def family(cls: type) -> Iterator[type]:
            yield cls
            for child in cls.__subclasses__():
                yield from family(child)

        lines = ["Fits", "----", ""]
        for cls in dict.fromkeys(family(Fit)):
            lines += entry(
                f"{cls.__module__}.{cls.__name__}()",
                cls,
                ":show-inheritance:",
                ":exclude-members: title, details" * (cls is not Fit),
            )
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app: Any) -> None:
    app.add_directive("public-names", PublicNames)
    app.add_directive("fit-classes", FitClasses)
