"""Run the tutorials, and write their output and figures into them: `python docs/refresh.py [PAGE ...]`.

What a block of Python prints replaces the `text` block that follows it. The figures that it leaves open are saved, in
order, to the images that are linked before the next block. A block that follows a link to a script is that script.
Without pages, the README's figure is drawn again too. `tests/test_manual.py` fails if what a page shows is further from
what it prints than Monte Carlo error explains.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot

DOCS = Path(__file__).parent
_SCRIPT = re.compile(r"(\]\(([^)]+\.py)\):\n\n```python\n).*?^```\n", re.DOTALL | re.MULTILINE)
_BLOCK = re.compile(
    r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?(.*?)(?=^```python|\Z)", re.DOTALL | re.MULTILINE
)


def with_scripts(page: Path) -> str:
    """A page's text, with each linked script as it now stands."""

    def current(match: re.Match[str]) -> str:
        return f"{match[1]}{(page.parent / match[2]).read_text(encoding='utf-8')}```\n"

    return _SCRIPT.sub(current, page.read_text(encoding="utf-8"))


def refresh(page: Path) -> None:
    namespace: dict[str, Any] = {"__name__": "example"}

    def run(match: re.Match[str]) -> str:
        block, code, prose = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        images = re.findall(r"!\[[^]]*\]\(([^)]+)\)", prose)
        for image, number in zip(images, pyplot.get_fignums(), strict=True):
            (page.parent / image).parent.mkdir(exist_ok=True)
            figure = pyplot.figure(number)
            figure.savefig(page.parent / image, dpi=min(85, 900 / figure.get_figwidth()), bbox_inches="tight")
        pyplot.close("all")
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block + f"\n```text\n{output}```\n" * bool(output) + prose

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(run, with_scripts(page))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.constrained_layout.use"] = True
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    for name in sys.argv[1:] or sorted((DOCS / "tutorials").glob("*.md")):
        refresh(Path(name).resolve())
    if not sys.argv[1:]:
        subprocess.run([sys.executable, DOCS / "demo.py", DOCS / "demo.png"], check=True)
