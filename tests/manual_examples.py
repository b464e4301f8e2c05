"""The examples of today's manual, and those of the released one, which must keep running.

`released_manual/digests.txt` names every released example. One that is still on some page, word for word, runs
there. After changing or removing one, run `python tests/manual_examples.py`. It copies the released form from git
into `released_manual/`, with the earlier examples of its page that it depends on.
"""

import ast
import hashlib
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASE = "8ee721c"
FROZEN = Path(__file__).with_name("released_manual")
DIGESTS = FROZEN / "digests.txt"


class Example(NamedTuple):
    """A block of Python, or one `hazardry` command."""

    language: str
    code: str

    @property
    def digest(self):
        return hashlib.sha256(self.code.encode()).hexdigest()[:12]

    def names(self, *contexts):
        """Its variables that are loaded or stored, as `contexts` asks, and the files and folders that it may mean."""
        if self.language == "sh":
            return set(re.findall(r"[\w-]+\.\w+|[\w-]+(?=/)|(?<=--out )[\w-]+", self.code))
        nodes = list(ast.walk(ast.parse(self.code)))
        names = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, contexts)}
        if ast.Store in contexts:
            names |= {(node.asname or node.name).split(".")[0] for node in nodes if isinstance(node, ast.alias)}
            names |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        return names | set(re.findall(r'"([\w-]+\.\w+)"', self.code))


def examples(text):
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            yield Example(language, code)
        else:
            lines = re.sub(r" *\\\n *", " ", code).splitlines()
            yield from (Example(language, line + "\n") for line in lines if line.startswith("hazardry "))


def examples_in(pages):
    return [example for page in pages for example in examples(page.read_text(encoding="utf-8"))]


def with_dependencies(page, wanted):
    """Those of a page's examples that are wanted, and the earlier ones that make their variables or files."""
    kept, needed = [], set()
    for example in reversed(page):
        if example in wanted or needed & example.names(ast.Store):
            kept.insert(0, example)
            variables = set() if example.language == "sh" else set(filter(str.isidentifier, example.names(ast.Store)))
            needed = (needed - variables) | example.names(ast.Load)
    return kept


def freeze():
    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")

    current, digests = set(examples_in(PAGES)), []
    for path in git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").splitlines():
        page = list(examples(git("show", f"{RELEASE}:{path}"))) if path.endswith(".md") else []
        name = Path(path).name
        digests += [f"{example.digest} {name}\n" for example in page]
        if kept := with_dependencies(page, set(page) - current):
            text = "\n".join(f"```{language}\n{code}```\n" for language, code in kept)
            (FROZEN / name).write_text(text, encoding="utf-8")
    DIGESTS.write_text("".join(digests), encoding="utf-8")


if __name__ == "__main__":
    freeze()
