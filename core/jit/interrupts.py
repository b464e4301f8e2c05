"""Keeping Ctrl-C from striking inside numba.

Python runs a signal's handler in the main thread, at the next line of Python. If the signal comes while a kernel runs,
that line belongs to numba, which calls Python to build each array and named tuple of the result and does not check
whether the call raised. The process then crashes, or raises `SystemError`. While code is compiled or loaded, the line
may be in a callback from LLVM, where an exception is lost. So the handler is made to wait until the call has returned.
"""

import _signal as signal  # `signal` wraps each call in a search of its enums, which takes ten times as long
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGBREAK") if hasattr(signal, name)]
"""Those whose handlers raise to stop a program: for Ctrl-C, a request to end, a time limit, and Ctrl-Break."""


class _Hold(threading.local):
    waiting: list[Callable[[], Any]] | None = None
    """The calls of handlers that have been put off, or None if this thread holds nothing."""


_hold = _Hold()


def can_strike() -> bool:
    """Whether a handler could run in this thread now."""
    return _hold.waiting is None and threading.current_thread() is threading.main_thread()


@contextmanager
def held() -> Iterator[None]:
    """Put off handlers until the block ends or calls `deliver`."""
    if not can_strike():
        yield
        return
    handlers = {number: handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
    waiting: list[Callable[[], Any]] = []
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(_put_off, handler))
        _hold.waiting = waiting
        yield
    finally:
        _hold.waiting = None
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for call in waiting:
            call()


def deliver() -> None:
    """Run the handlers that have been put off."""
    if waiting := _hold.waiting:
        calls, waiting[:] = waiting[:], []
        for call in calls:
            call()


def _put_off(handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
    if _hold.waiting is None:
        handler(number, frame)
    else:
        _hold.waiting.append(partial(handler, number, frame))
