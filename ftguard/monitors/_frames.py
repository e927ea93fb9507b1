"""What a watchdog reads from frames: where the code is, and whether it may be interrupted there."""

from __future__ import annotations

import gc
import opcode
import os
from collections.abc import Iterable, Iterator
from types import FrameType, TracebackType
from typing import Any

from ftguard._workers.diagnosis import PACKAGE, Place

_RESUME = opcode.opmap["RESUME"]  # where a signal that came during a collection is first seen
_SCHEDULERS = frozenset({"anyio", "asyncio", "outcome", "trio"})
_WAITING_MODULES = ("blocking", "call", "clock", "streams")
_ARMING_MODULES = ("_deadline", "_frames", "_task_deadlines", "_time_limit", "_watchdog")


def outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def stack_at(frame: FrameType | None) -> list[Place]:
    return _places(outwards(frame))[::-1]


def stack_of_coroutine(coroutine: Any) -> list[Place]:
    frames = []
    while frame := getattr(coroutine, "cr_frame", None):
        frames.append(frame)
        coroutine = coroutine.cr_await
    return _places(frames)


def stack_of_error(error: BaseException) -> list[Place]:
    """Down to where it was raised, leaving out the event loop's own frames."""
    places = []
    step: TracebackType | None = error.__traceback__
    while step is not None:
        if not is_scheduler(step.tb_frame):
            code = step.tb_frame.f_code
            places.append((code.co_filename, step.tb_lineno, code.co_name))
        step = step.tb_next
    return places


def is_scheduler(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _SCHEDULERS


def is_callback(frame: FrameType, *, first_look: bool) -> bool:
    """Might the interpreter have called it, and be about to ignore what it raises?"""
    code = frame.f_code
    if code.co_name == "__del__" or (first_look and code.co_code[frame.f_lasti] == _RESUME):
        return True
    return any(getattr(callback, "__code__", None) is code for callback in gc.callbacks)


def is_forbidden(file: str) -> bool:
    """Is it code that arms, disarms, saves or rolls back, and that never waits?"""
    folder, _, name = file.removeprefix(PACKAGE).removesuffix(".py").partition(os.sep)
    if folder == "_core":
        return name not in _WAITING_MODULES
    return folder == "monitors" and name in _ARMING_MODULES


def _places(frames: Iterable[FrameType]) -> list[Place]:
    return [(f.f_code.co_filename, f.f_lineno or 0, f.f_code.co_name) for f in frames]
