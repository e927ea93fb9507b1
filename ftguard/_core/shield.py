"""The watchdog's interrupt, and the sections that it must not enter."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from ftguard._core import greenlets


class Owner(Protocol):
    def postpone(self) -> None:
        """Give the code time to unwind before it is interrupted again."""

    def hasten(self) -> None:
        """Its interrupt was dropped, and must be sent again."""


class Shield:
    """A thread's or a greenlet's protection. While `depth` is above zero, it gets no interrupt."""

    __slots__ = ("deferred", "depth", "stopping", "target")

    def __init__(self) -> None:
        self.depth = 0
        self.deferred: Callable[[], None] | None = None  # raises the interrupt that had to wait
        self.stopping: Callable[[], None] | None = None  # likewise, a supervisor's SIGTERM
        self.target: Owner | None = None  # the deadline for which the latest interrupt was sent

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *exc_info: object) -> None:
        try:
            if self.depth == 1 and (self.stopping or self.deferred):
                self._deliver()
        finally:
            self.depth -= 1

    def _deliver(self) -> None:
        stop, self.stopping = self.stopping, None
        if stop is not None:
            stop()
        # An interrupt must not replace a Ctrl-C or a cancellation that is on its way out.
        if isinstance(sys.exception(), Exception | None):
            interrupt, self.deferred = self.deferred, None
            if interrupt is not None:
                interrupt()


class Interrupt(BaseException):
    """Unwinds code whose deadline has passed; its watchdog turns it into WatchdogTimeout."""

    def __init__(self, *args: object) -> None:
        super().__init__("a watchdog's deadline has passed; let this exception go on")
        self.owner = shielded().target  # another thread can send only the class
        if self.owner is not None:
            self.owner.postpone()

    @classmethod
    def of(cls, owner: Owner) -> Interrupt:
        shielded().target = owner
        return cls()

    def __reduce__(self) -> tuple[Any, ...]:  # it travels as the cause of a WatchdogTimeout
        return Interrupt.__new__, (Interrupt, *self.args), {"owner": None}


class _Local(threading.local):
    def __init__(self) -> None:
        self.shield = Shield()


_local = _Local()


def shielded() -> Shield:
    """`with shielded():` holds interrupts back until the block ends. Never await inside it."""
    if greenlets.in_use and (greenlet := greenlets.current()).parent is not None:
        own = vars(greenlet)
        return own.get("_ftguard_shield") or own.setdefault("_ftguard_shield", Shield())  # type: ignore[no-any-return]
    return _local.shield


class _Exit:
    """An `__exit__` that calls the object's `_close(error)`, shielded.

    A pending interrupt lands on the first instruction of the next Python function, outside any
    `try` there, so an ordinary `__exit__` could be skipped whole. A generator resumes inside its
    `try`, and `min` is C code that resumes it once for each argument.
    """

    def __get__(self, block: Any, owner: type | None = None) -> Callable[..., Any]:
        if block is None:  # ExitStack looks it up on the class
            return lambda block, *exc_info: block.__exit__(*exc_info)
        gate = _gate(block._close)
        next(gate)
        return partial(min, False, key=gate.send)


def _gate(close: Callable[[BaseException | None], None]) -> Generator[int, Any, None]:
    shield, error = shielded(), None
    try:
        yield 0  # gets False, which `min` returns, so that no exception is swallowed
    except GeneratorExit:
        return
    except BaseException as landed:
        shield.depth += 1
        error = landed
    else:
        shield.depth += 1
    try:
        if isinstance(error, Interrupt) and error.owner is not None:
            error.owner.hasten()
        elif error is not None:  # a Ctrl-C
            close(error)
            raise error
        yield 0  # gets the type
        error = yield 0
        close(error)
    finally:
        error = None
        shield.__exit__()
    yield 0  # gets the traceback
    yield 0


class Block:
    """A context manager whose end no interrupt can skip. Subclasses define `_close(error)`."""

    __slots__ = ()

    if TYPE_CHECKING:

        def __exit__(self, *exc_info: object) -> None: ...

    else:
        __exit__ = _Exit()
