"""Progress bars on standard error, or in the notebook. `HAZARDRY_QUIET=1` turns off those that nobody asked for."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

PATIENCE = 3.0
"""The seconds after which work that was expected to be quick shows its progress."""
Advance = Callable[[int], None]
_is_reported = ContextVar("is_reported", default=False)
"""Whether the work under way is part of something whose progress is already shown, or is to be hidden."""


@contextmanager
def progress(description: str, total: int | None, shown: bool, delay: float = 0.0) -> Iterator[Advance]:
    """A bar that appears after `delay` seconds. Yields the function that advances it. Nothing inside shows another."""
    bar, token = _Bar(description, total), _is_reported.set(True)
    timer = threading.Timer(delay, bar.show, [True])
    try:
        if shown and delay:
            timer.start()
        elif shown:
            bar.show(False)
        yield bar.advance
    finally:
        timer.cancel()
        _is_reported.reset(token)
        bar.close()


def if_slow(description: str, total: int | None = None, is_wanted: bool = True) -> AbstractContextManager[Advance]:
    """As `progress`, for work of unknown length. It is shown only if it lasts, and if it is no part of other work."""
    is_outermost = threading.current_thread() is threading.main_thread() and not _is_reported.get()
    return progress(description, total, is_wanted and is_outermost and not os.environ.get("HAZARDRY_QUIET"), PATIENCE)


class _Bar:
    """Counts from the start, and draws from when it is shown. Any thread may advance it."""

    def __init__(self, description: str, total: int | None) -> None:
        self._description, self._total, self._done = description, total, 0
        self._lock, self._is_closed = threading.Lock(), False
        self._display: Any = None

    def show(self, is_late: bool) -> None:
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        has_widgets = (
            "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
        )  # rich needs them in a notebook
        console = Console() if has_widgets else Console(stderr=True, force_jupyter=False)
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        with self._lock:
            if self._is_closed:
                return
            if is_late and not (console.is_terminal or has_widgets):  # a file gets the bar only at the end
                console.print(f"{self._description}...")
            self._display = Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
            self._task = self._display.add_task(self._description, total=self._total, completed=self._done)
            self._display.start()

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            if self._display is not None:
                self._display.advance(self._task, amount)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._display is not None:
                if self._total is None and sys.exception() is None:
                    self._display.update(self._task, total=1, completed=1)
                self._display.stop()
