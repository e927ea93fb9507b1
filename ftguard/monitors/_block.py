"""A `with` block under a deadline, whose end no interrupt can skip."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any

from ftguard._core.shield import Interrupt, shielded
from ftguard._workers import diagnosis
from ftguard.errors import WatchdogTimeout
from ftguard.monitors._deadline import Deadline, stack_at

if TYPE_CHECKING:
    pass

Close = Callable[[BaseException | None], None]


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


def _gate(close: Close) -> Generator[int, Any, None]:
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
        if isinstance(error, Interrupt) and isinstance(error.owner, Deadline):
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
    """Subclasses arm a Deadline in `__enter__`, and call `end` from `_close(error)`."""

    __slots__ = ()

    if TYPE_CHECKING:

        def __exit__(self, *exc_info: object) -> None: ...

    else:
        __exit__ = _Exit()


def end(deadline: Deadline, error: BaseException | None, guard: str) -> WatchdogTimeout | None:
    """Stop the clock. If time ran out, the error to raise in place of the block's outcome."""
    if not deadline.disarm(error):
        return None
    displaced = error.__context__ if isinstance(error, Interrupt) else None
    if isinstance(displaced, KeyboardInterrupt | SystemExit) and displaced is not deadline.handling:
        raise displaced  # time ran out while it was unwinding the block
    stack = deadline.stack or stack_at(sys._getframe(1))
    timeout = diagnosis.timed_out(guard, deadline.limit, monotonic() - deadline.began, stack)
    timeout.__cause__ = error
    return timeout
