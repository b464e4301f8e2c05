"""Running a block of the manual. `docs/refresh.py` writes what this returns, and `test_manual.py` checks it."""

import ast
import contextlib
import io
import re
import shlex
import warnings
from unittest import mock

import pandas as pd
import xarray as xr

import hazardry as hz
from hazardry import cli
from hazardry.models.model import Model
from manual_examples import Example, examples, with_dependencies

BLOCK = re.compile(
    r"^(?P<block>```(?P<language>python|sh)\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<prose>.*?)(?=^```(?:python|sh)\n|\Z)",
    re.DOTALL | re.MULTILINE,
)
"""A block of code, the output that its page shows, and the text up to the next block."""
MOST_LINES, FIRST_LINES = 25, 8
_TABLES = (hz.Estimate, pd.DataFrame, pd.Series, xr.Dataset)
_DRAWS = re.compile(r"\.fit\(|pm\.sample|sample_prior|random_seed|random_state|bootstrap|^hazardry ", re.MULTILINE)


def images(block):
    """The figures that are shown after a match of `BLOCK`, which are those that it draws."""
    return re.findall(r"!\[[^]]*\]\(([^)]+)\)", block["prose"])


def rest_on_draws(blocks):
    """For a page's matches of `BLOCK`, whether each draws random numbers or uses a variable of one that may have."""
    page = [Example(block["language"], block["code"]) for block in blocks]
    needed = [with_dependencies(page[: place + 1], {example}) for place, example in enumerate(page)]
    return [any(_DRAWS.search(example.code) for example in chain) for chain in needed]


def output_of(block, namespace, shift=0):
    """What a match of `BLOCK` prints, with `shift` added to its seeds.

    A table on a line of its own is printed too, as in a notebook. A long output is cut.
    """
    code = re.sub(r"(random_seed=|random_state=|--seed )(\d+)", lambda m: f"{m[1]}{int(m[2]) + shift}", block["code"])
    outputs = []
    for step in ast.parse(code).body if block["language"] == "python" else examples(f"```sh\n{code}```"):
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            pd.option_context("display.width", 200, "display.max_columns", 20),  # whatever the terminal's size
            _default_seed(1 + shift),
        ):
            if isinstance(step, Example):
                _run_command(step.code)
            else:
                _run_statement(step, namespace)
        lines = [line.rstrip() + "\n" for line in printed.getvalue().splitlines()]
        outputs += [*lines[:FIRST_LINES], "...\n"] if len(lines) > MOST_LINES else lines
    return "".join(outputs)


def _default_seed(seed):
    """Give a seed to the fits that have none, so that chance does not decide what they print or warn of."""
    fit = Model.fit

    def seeded(self, *arguments, random_seed=None, **options):
        return fit(self, *arguments, random_seed=seed if random_seed is None else random_seed, **options)

    return mock.patch.object(Model, "fit", seeded)


def _run_command(command):
    """Run a `hazardry` command. The warnings that it prints are raised, as those of Python are."""
    with contextlib.redirect_stderr(io.StringIO()) as stderr:
        status = cli.main(shlex.split(command, comments=True)[1:])
    assert status == 0, command + stderr.getvalue()
    for name, message in re.findall(r"^hazardry: (\w+Warning):(.*)", stderr.getvalue(), re.MULTILINE):
        warnings.warn(message, getattr(hz, name, UserWarning), stacklevel=1)


def _run_statement(statement, namespace):
    if not isinstance(statement, ast.Expr):
        exec(compile(ast.Module([statement], []), "<example>", "exec"), namespace)
    elif isinstance(value := eval(compile(ast.Expression(statement.value), "<example>", "eval"), namespace), _TABLES):
        print(value)
