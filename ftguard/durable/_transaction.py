"""A journal's transaction, and one run of it, live or replayed, with its `record()` calls."""

from __future__ import annotations

import inspect
import json
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Args, Function, Kwargs, Unguardable, drive, is_unfinished, refuse
from ftguard.durable.stores._rows import LOG, Record

_SIGNS_OF_AWAITING = ("plain function cannot await", "no running event loop")
_ARGUMENT_WORK_LIMIT = 50


@dataclass(frozen=True)
class Transaction:
    name: str
    body: Function
    check: Function | None
    is_async: bool

    @cached_property
    def detail(self) -> str:
        return json.dumps({"name": self.name})

    def admit(self, state: Any, args: Args, kwargs: Kwargs) -> None:
        """Raise if the check refuses the call."""
        assert self.check
        if (verdict := self.check(state, *args, **kwargs)) is None:
            return
        numpy = sys.modules.get("numpy")
        if verdict is False or (numpy and verdict is numpy.False_):
            raise ValueError(f"{self.name} was refused: its check returned False")

    def apply(self, state: Any, args: Args, kwargs: Kwargs) -> Any:
        result = self.body(state, *args, **kwargs)
        if self.is_async:
            return self._finish(result)
        if is_unfinished(type(result)):
            refuse(self.body, result)
        return result

    def _finish(self, coroutine: Any) -> Any:
        try:
            return drive(coroutine)
        except (Unguardable, RuntimeError) as error:
            if not any(sign in str(error) for sign in _SIGNS_OF_AWAITING):
                raise
            raise Unguardable(
                f"{self.name} can await only other transactions, since a replay has no event "
                "loop; await anything else before the call, and pass its result in"
            ) from error


class Running:
    """A transaction in progress. A replay has the values that `record` logged."""

    __slots__ = ("_recording", "calls", "log", "recorded", "state", "to_replay", "unrecorded")

    def __init__(self, log: object, state: Any, to_replay: list[Any] | None = None) -> None:
        self.log = log
        self.state = state
        self.to_replay = to_replay
        self.recorded: list[Any] = []
        self.calls: list[list[int]] = []  # the marks of each call of `record`
        self.unrecorded: Exception | None = None  # what one of them raised
        self._recording = threading.Lock()

    def record(self, fn: Function, args: Args, kwargs: Kwargs) -> Any:
        if self.to_replay is not None:
            with self._recording:
                self.calls.append(_marks_of(fn, args, kwargs))
                return self.to_replay[len(self.calls) - 1]
        if self._recording.locked():
            self.unrecorded = Unguardable(
                "two record() calls ran side by side, so a replay could mix up their results; "
                "make them one after the other, or put all the threads' work under one record()"
            )
            raise self.unrecorded
        outside = running.set(None)
        try:
            with self._recording:
                marks = _marks_of(fn, args, kwargs)
                saved = Record.of("", LOG, 0, _result_of(fn, args, kwargs))
                self.recorded.append(saved.value())
                self.calls.append(marks)
            return saved.value()
        except Exception as error:
            self.unrecorded = error
            raise
        finally:
            running.reset(outside)

    def reorders(self, logged: list[list[int]]) -> bool:
        """Whether it made the logged calls in another order.

        Calls that merely look different are let through: a replay does not make them, so their
        functions and arguments need not be what they were.
        """
        pairs = zip(zip(*logged, strict=True), zip(*self.calls, strict=True), strict=False)
        return any(then != now and sorted(then) == sorted(now) for then, now in pairs)


running: ContextVar[Running | None] = ContextVar("ftguard.transaction", default=None)


def _result_of(fn: Function, args: Args, kwargs: Kwargs) -> object:
    value = fn(*args, **kwargs)
    if inspect.iscoroutine(value):
        value.close()
        raise Unguardable(
            "record() cannot await; await that before the transaction, and pass its result in"
        )
    return value


def _marks_of(fn: Function, args: Args, kwargs: Kwargs) -> list[int]:
    """One for a call's name and arguments, and one that adds what the function itself holds."""
    while isinstance(fn, partial):
        args, kwargs = (*fn.args, *args), {**fn.keywords, **kwargs}
        fn = fn.func
    given = [
        keys.fingerprint(value, _ARGUMENT_WORK_LIMIT)[0] for value in (*args, *kwargs.values())
    ]
    name = getattr(fn, "__qualname__", type(fn).__qualname__)
    held = [value for value in _held_by(fn) if type(value) in (str, int, float, bool)]
    code = getattr(getattr(fn, "__code__", None), "co_code", b"")
    call = zlib.crc32(b"%a" % ((name, given),))
    return [call, zlib.crc32(b"%a" % ((held, code),), call)]


def _held_by(fn: Function) -> Iterator[object]:
    if inspect.isfunction(fn):
        yield from (*fn.__code__.co_names, *fn.__code__.co_consts, *(fn.__defaults__ or ()))
        for cell in fn.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                yield cell.cell_contents
    elif not inspect.ismodule(owner := getattr(fn, "__self__", fn)):
        yield from list(getattr(owner, "__dict__", {}).values())
