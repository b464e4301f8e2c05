"""Telling the user why a call is slow."""

import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hazardry.core.jit.cache import NOWHERE_TO_WRITE, writable_folder

_PAUSE = 2.0
"""Kernels that are compiled within this many seconds of each other are one wait, and share a notice."""


class Notice:
    """One line on standard error for each wait. `HAZARDRY_QUIET=1` in the environment turns it off."""

    def __init__(self) -> None:
        self.is_due = not os.environ.get("HAZARDRY_QUIET")
        self._last_end = -math.inf

    def begin(self, function: Callable[..., Any]) -> None:
        """A function is about to be compiled."""
        if time.monotonic() - self._last_end > _PAUSE:
            is_kept = writable_folder(Path(function.__code__.co_filename)) is not None
            ending = ", once. `hazardry compile` does it ahead of time." if is_kept else f". {NOWHERE_TO_WRITE}"
            self._say(f"compiling for this call, which takes some seconds{ending}")

    def end(self) -> None:
        """That is over."""
        self._last_end = time.monotonic()

    def of_graph(self, what: str) -> None:
        """PyTensor is about to compile something, which cannot be done ahead of time."""
        self._say(f"PyTensor is compiling {what}, which can take some seconds.")

    def _say(self, text: str) -> None:
        if self.is_due and sys.stderr is not None:
            print(f"hazardry: {text}", file=sys.stderr, flush=True)
