"""Run the manual's examples, and write their output and figures into it: `python docs/refresh.py [PAGE ...]`.

What a block of Python or of `hazardry` commands prints replaces the `text` block that follows it. The figures that it
leaves open are saved, in order, to the images that are linked before the next block. A block that follows a link to a
script is that script. Without pages, every page is run and the README's figure is drawn again too. Run it under PyMC 5.
`tests/test_manual.py` fails if a page no longer shows what it prints.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))

from example_output import BLOCK, images, output_of  # noqa: E402
from manual_examples import PAGES  # noqa: E402

_SCRIPT = re.compile(r"(\]\(([^)]+\.py)\):\n\n```python\n).*?^```\n", re.DOTALL | re.MULTILINE)


def with_scripts(page: Path) -> str:
    """A page's text, with each linked script as it now stands."""

    def current(match: re.Match[str]) -> str:
        return f"{match[1]}{(page.parent / match[2]).read_text(encoding='utf-8')}```\n"

    return _SCRIPT.sub(current, page.read_text(encoding="utf-8"))


def save_figures(paths: list[Path]) -> None:
    """Save the open figures."""
    if len(paths) != len(numbers := pyplot.get_fignums()):
        sys.exit(f"An example drew {len(numbers)} figures, but is followed by {[path.name for path in paths]}.")
    for path, number in zip(paths, numbers, strict=True):
        path.parent.mkdir(exist_ok=True)
        figure = pyplot.figure(number)
        figure.savefig(path, dpi=min(85, 900 / figure.get_figwidth()), bbox_inches="tight")


def refresh(page: Path) -> None:
    namespace: dict[str, Any] = {"__name__": "example"}

    def run(match: re.Match[str]) -> str:
        output = output_of(match, namespace)
        if match["language"] == "python" and "savefig" not in match["code"]:
            save_figures([page.parent / image for image in images(match)])
        pyplot.close("all")
        return match["block"] + f"\n```text\n{output}```\n" * bool(output) + match["prose"]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(run, with_scripts(page))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.constrained_layout.use"] = True
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    for name in sys.argv[1:] or PAGES:
        refresh(Path(name).resolve())
    if not sys.argv[1:]:
        subprocess.run([sys.executable, DOCS / "demo.py", DOCS / "demo.png"], check=True)
