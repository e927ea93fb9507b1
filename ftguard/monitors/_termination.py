"""SIGTERM and Ctrl-C under a supervisor: both unwind the code instead of cutting it off."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

from ftguard._core import loops
from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.shield import shielded

TERMINATED = 128 + signal.SIGTERM  # the exit status that shells give it

Raise = Callable[[BaseException], None]

_watchers: list[tuple[Callable[[], None], Raise]] = []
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
    with _raising_from_handlers(is_async) as raise_:
        _watchers.append((on_sigterm, raise_))
        try:
            if handler is not _exit_parent:
                _displaced = handler
                signal.signal(signal.SIGTERM, _exit_parent)
            yield
        finally:
            _watchers.remove((on_sigterm, raise_))
            if not _watchers and signal.getsignal(signal.SIGTERM) is _exit_parent:
                signal.signal(signal.SIGTERM, _displaced)


@contextmanager
def _raising_from_handlers(is_async: bool) -> Iterator[Raise]:
    """Gives the function by which a signal handler raises in this block.

    trio takes an exception from a handler for a bug of its own, so there the block is cancelled.
    """
    if not is_async or loops.running() is not loops.TRIO:
        yield _raise
        return
    import trio

    errors: list[BaseException] = []
    token = trio.lowlevel.current_trio_token()

    def raise_soon(error: BaseException) -> None:
        errors.append(error)
        token.run_sync_soon(scope.cancel)

    with trio.CancelScope() as scope:
        yield raise_soon
    if errors:
        raise errors[0]


def _raise(error: BaseException) -> None:
    raise error


def run_stoppably(function: Function, args: Args, kwargs: Kwargs, is_async: bool) -> Any:
    """In the child: the first SIGTERM or SIGINT raises, but not inside a commit or a rollback."""
    stopping = False
    raise_: Raise = _raise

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
            raise_(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(TERMINATED))

    async def run_async() -> Any:
        nonlocal raise_
        try:
            with _raising_from_handlers(is_async) as raise_:
                return await function(*args, **kwargs)
        finally:
            raise_ = _raise

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
            signal.signal(number, stop)
    return run_async() if is_async else function(*args, **kwargs)


def _exit_parent(number: int, frame: FrameType | None) -> None:
    for on_sigterm, _ in _watchers:
        on_sigterm()
    if callable(_displaced):
        _displaced(number, frame)
    for raise_ in [raise_ for _, raise_ in _watchers] or [_raise]:
        raise_(SystemExit(TERMINATED))
