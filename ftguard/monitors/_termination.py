"""SIGTERM and Ctrl-C under a supervisor: both unwind the code instead of cutting it off."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.shield import shielded

TERMINATED = 128 + signal.SIGTERM  # the exit status that shells give it

_watchers: list[Callable[[], None]] = []
_displaced: Any = None


@contextmanager
def sigterm_exits(on_sigterm: Callable[[], None], *, is_async: bool) -> Iterator[None]:
    """In the parent: SIGTERM runs the program's own handler, then raises SystemExit."""
    global _displaced
    handler = signal.getsignal(signal.SIGTERM)
    # An async program's handler only schedules its shutdown, which then cancels us.
    takes_over = handler in (signal.SIG_DFL, _exit_parent) or (callable(handler) and not is_async)
    if not takes_over or threading.current_thread() is not threading.main_thread():
        yield
        return
    _watchers.append(on_sigterm)
    try:
        if handler is not _exit_parent:
            _displaced = handler
            signal.signal(signal.SIGTERM, _exit_parent)
        yield
    finally:
        _watchers.remove(on_sigterm)
        if not _watchers and signal.getsignal(signal.SIGTERM) is _exit_parent:
            signal.signal(signal.SIGTERM, _displaced)


def run_stoppably(function: Function, args: Args, kwargs: Kwargs) -> Any:
    """In the child: the first SIGTERM or SIGINT raises, but not inside a commit or a rollback."""
    stopping = False

    def stop(number: int, frame: FrameType | None) -> None:
        shield = shielded()
        if shield.depth:
            shield.stopping = partial(unwind, number)
        else:
            unwind(number)

    def unwind(number: int) -> None:
        nonlocal stopping
        if not stopping:  # systemd signals every process of a service, and so does our parent
            stopping = True
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(TERMINATED)

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
            signal.signal(number, stop)
    return function(*args, **kwargs)


def _exit_parent(number: int, frame: FrameType | None) -> None:
    for watcher in _watchers:
        watcher()
    if callable(_displaced):
        _displaced(number, frame)
    raise SystemExit(TERMINATED)
