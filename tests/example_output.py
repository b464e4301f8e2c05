"""Running a block of the manual. `docs/refresh.py` writes what this returns, and `test_manual.py` checks it."""

import ast
import contextlib
import io
import re
import shlex

import pandas as pd
import xarray as xr

import hazardry as hz
from hazardry import cli
from manual_examples import examples

BLOCK = re.compile(
    r"^(?P<block>```(?P<language>python|sh)\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<prose>.*?)(?=^```(?:python|sh)\n|\Z)",
    re.DOTALL | re.MULTILINE,
)
"""A block of code, the output that its page shows, and the text up to the next block."""
MOST_LINES, FIRST_LINES = 14, 6
_TABLES = (hz.Estimate, pd.DataFrame, pd.Series, xr.Dataset)


def images(block):
    """The figures that are shown after a match of `BLOCK`, which are those that it draws."""
    return re.findall(r"!\[[^]]*\]\(([^)]+)\)", block["prose"])


def output_of(language, code, namespace):
    """What a block prints. A table on a line of its own is printed too, as in a notebook. A long output is cut."""
    outputs = []
    for step in ast.parse(code).body if language == "python" else examples(f"```sh\n{code}```"):
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            pd.option_context("display.width", 200, "display.max_columns", 20),  # whatever the terminal's size
        ):
            if language == "python":
                _run_statement(step, namespace)
            else:
                assert cli.main(shlex.split(step.code, comments=True)[1:]) == 0, step.code
        lines = [line.rstrip() + "\n" for line in printed.getvalue().splitlines()]
        outputs += [*lines[:FIRST_LINES], "...\n"] if len(lines) > MOST_LINES else lines
    return "".join(outputs)


def _run_statement(statement, namespace):
    if not isinstance(statement, ast.Expr):
        exec(compile(ast.Module([statement], []), "<example>", "exec"), namespace)
    elif isinstance(value := eval(compile(ast.Expression(statement.value), "<example>", "eval"), namespace), _TABLES):
        print(value)
