"""What happens when a hooked function is called: which faults are due, and their effects."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from types import AsyncGeneratorType, FrameType, GeneratorType
from typing import TYPE_CHECKING, Any, TypeVar

from ftguard._core.call import Args, Function, Kwargs, drive
from ftguard._core.parameters import Parameters
from ftguard._workers.diagnosis import PACKAGE, is_users
from ftguard.faults._injection.plan import (
    UNSET,
    Effect,
    Misfire,
    Schedule,
    exception_for,
    kill_this_process,
)
from ftguard.faults._injection.tally import CALLS, FIRED, Tally

if TYPE_CHECKING:
    from ftguard.faults._injection.aim import Aim

__tracebackhide__ = True

_T = TypeVar("_T")

# A wait is cut into pieces, so that it can be interrupted, and ends soon after its fault does.
_NAP = 0.01
# Their own calls of, say, `open` are not the code under test.
_BYSTANDERS = (
    "_frozen_importlib",
    "_pytest.",
    "coverage.",
    "execnet.",
    "ftguard._workers.",
    "importlib._bootstrap",
    "pluggy.",
    "pytest_timeout",
    "xdist.",
)
_CALL_FOR_THE_USER = ("_pytest.python_api", "_pytest.raises", "_pytest.recwarn", "asyncio.events")
_WORKER_CALLS = ("ftguard._workers.child", "_run"), ("ftguard._workers.child", "_awaited")


class _Thread(threading.local):
    spared = False


_thread = _Thread()


def spared(work: Callable[..., _T], /, *args: Any) -> _T:
    """Do work of our own, which no fault may hit or count."""
    before = _thread.spared
    try:
        _thread.spared = True
        return work(*args)
    finally:
        _thread.spared = before


@dataclass(eq=False)
class Charge:
    """A fault that is in force in this process."""

    id: str
    name: str
    stream: str  # sets its random choices apart from those of other faults with the same seed
    schedule: Schedule
    effect: Effect | str  # or why it could not come to this process
    aim: Aim
    tally: Tally = field(default_factory=Tally)
    on_fire: Sequence[Callable[[Shot], object]] = ()  # each may forbid it, by raising
    misfire: Misfire | None = None


# By the token of the hook; the latest last. A tuple is replaced, never changed.
charges: dict[str, tuple[Charge, ...]] = {}


class Shot:
    """One fault that is due on one call."""

    def __init__(self, charge: Charge, number: int, caller: FrameType | None) -> None:
        self.charge, self.number = charge, number
        self.caller = caller and (caller.f_code.co_filename, caller.f_lineno, caller.f_code.co_name)
        self._dice = charge.schedule.dice(charge.stream, number, "corrupt")
        self._counted = False
        if isinstance(charge.effect, str):
            raise self.misfire(charge.effect)
        self.effect = charge.effect

    def count(self) -> None:
        if not self._counted:
            self._counted = True
            for watch in self.charge.on_fire:
                watch(self)
            self.charge.tally.add(FIRED)

    def corrupt(self, value: Any) -> Any:
        from ftguard.faults._injection.corruption import corrupted

        how = self.effect.corrupt
        assert how is not None
        try:
            if callable(how):
                value = how(value)
            else:
                value = corrupted(value, how, self.effect.bit, self._dice)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}; give corrupt= a function that suits it"
            raise self.misfire(reason) from error
        self.count()
        return value

    def corrupt_argument(self, target: Function, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
        which = self.effect.argument
        if isinstance(which, int):
            if which >= len(args):
                raise self.misfire(f"the call has no argument at position {which}")
            return (*args[:which], self.corrupt(args[which]), *args[which + 1 :]), kwargs
        assert which is not None
        if which in kwargs:
            return args, {**kwargs, which: self.corrupt(kwargs[which])}
        parameters = Parameters(self.charge.aim.signed or target)
        if which not in parameters.names:
            raise self.misfire(f"the call has no argument {which!r}; give its position instead")
        changes = {which: self.corrupt(parameters.pick(which, args, kwargs))}
        return parameters.replaced(changes, args, kwargs)

    def end_call(self) -> None:
        if self.effect.kill is not None:
            kill_this_process(self.effect.kill)
        if self.effect.raises is not None:
            raise exception_for(self.effect.raises, self.charge.name)

    def misfire(self, reason: str) -> Misfire:
        error = Misfire(f"the fault in {self.charge.name} cannot be applied: {reason}")
        self.charge.misfire = error
        return error


def due(token: str, args: Args, depth: int) -> list[Shot]:
    """Count a call, whose caller is `depth` frames above ours, and give the shots, latest first."""
    if _thread.spared or token not in charges:
        return []
    return spared(_due, token, args, depth + 3)


def _due(token: str, args: Args, depth: int) -> list[Shot]:
    frame: FrameType | None = sys._getframe(depth - 1).f_back
    caller = None
    while frame is not None:
        module, code = str(frame.f_globals.get("__name__")), frame.f_code
        if module in _CALL_FOR_THE_USER or (module, code.co_name) in _WORKER_CALLS:
            break
        if module.startswith(_BYSTANDERS):
            return []
        if is_users(code.co_filename) or code.co_filename.startswith(PACKAGE):
            caller = frame
            break
        frame = frame.f_back
    shots = []
    for charge in reversed(charges.get(token, ())):
        if charge.aim.covers(args) and not charge.tally.is_over:
            number = charge.tally.add(CALLS)
            if charge.schedule.is_due(charge.stream, number):
                shots.append(Shot(charge, number, caller))
    return shots


def strike_plain(shots: list[Shot], target: Function, args: Args, kwargs: Kwargs) -> Any:
    return drive(strike(shots, target, args, kwargs, "plain"))


async def strike(shots: list[Shot], target: Function, args: Args, kwargs: Kwargs, kind: str) -> Any:
    """Make the call with these faults. `kind` is that of the target, as `kind_of` gives it."""
    if not shots:
        result = target(*args, **kwargs)
        return await result if kind == "coroutine" else result
    shot, rest = shots[0], shots[1:]
    effect, result = shot.effect, UNSET
    if effect.after:
        result = await strike(rest, target, args, kwargs, kind)
        if effect.raises is not None:
            result = UNSET  # or the traceback would keep it open, if it is a cursor or a file
    if effect.corrupt is None or effect.delay is not None:
        spared(shot.count)
    if effect.delay is not None:
        await _wait(effect.delay, shot.charge.tally, kind in ("coroutine", "async generator"))
    spared(shot.end_call)
    if effect.returns is not UNSET:
        return _stream(effect.returns) if kind == "async generator" else effect.returns
    if effect.argument is not None:
        args, kwargs = spared(shot.corrupt_argument, target, args, kwargs)
    if not effect.after:
        result = await strike(rest, target, args, kwargs, kind)
    return _corrupt_result(shot, result) if effect.sets_result else result


def _corrupt_result(shot: Shot, result: Any) -> Any:
    if type(result) is GeneratorType:
        return (spared(shot.corrupt, item) for item in result)
    if type(result) is AsyncGeneratorType:
        return (spared(shot.corrupt, item) async for item in result)
    return spared(shot.corrupt, result)


async def _stream(items: Any) -> AsyncIterator[Any]:
    for item in items:
        yield item


async def _wait(seconds: float, tally: Tally, is_async: bool) -> None:
    """On real time, as watchdogs are."""

    def next_nap() -> float:
        return 0 if tally.is_over else min(_NAP, end - time.monotonic())

    end = spared(time.monotonic) + seconds
    while (nap := spared(next_nap)) > 0:
        if is_async:
            await spared(_alarm, nap)
        else:
            spared(time.sleep, nap)


def _alarm(seconds: float) -> Any:
    """Not `asyncio.sleep`, which may be the target."""
    import asyncio

    loop = asyncio.get_running_loop()
    alarm = loop.create_future()
    loop.call_later(seconds, lambda: None if alarm.done() else alarm.set_result(None))
    return alarm


def in_force() -> list[Charge]:
    return list(dict.fromkeys(charge for each in list(charges.values()) for charge in each))


def _before_fork() -> None:
    for charge in in_force():
        charge.tally.share()


def _in_fork() -> None:
    for charge in in_force():
        charge.tally.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: spared(_before_fork), after_in_child=lambda: spared(_in_fork)
    )
