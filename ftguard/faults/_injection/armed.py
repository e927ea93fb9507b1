"""The faults in force, which of them are due on a call, and what each then does."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from ftguard._core import loops
from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.parameters import Parameters
from ftguard._workers.diagnosis import PACKAGE, is_users
from ftguard.faults._injection.aim import Aim
from ftguard.faults._injection.plan import (
    Effect,
    Misfire,
    Schedule,
    exception_for,
    kill_this_process,
)
from ftguard.faults._injection.results import Form
from ftguard.faults._injection.selection import Selection
from ftguard.faults._injection.spared import spared, spared_await, this_thread
from ftguard.faults._injection.tally import CALLS, FIRED, Tally

__tracebackhide__ = True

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
    "pytest_timeout",
    "xdist.",
)
_CALL_FOR_THE_USER = ("_pytest.python_api", "_pytest.raises", "_pytest.recwarn", "asyncio.events")
_WORKER_CALLS = ("ftguard._workers.child", "_run"), ("ftguard._workers.child", "_awaited")


@dataclass(eq=False)
class ArmedFault:
    """A fault that is in force in this process."""

    id: str
    name: str
    stream: str  # sets its random choices apart from those of other faults with the same seed
    schedule: Schedule
    effect: Effect | str  # or why it could not come to this process
    aim: Aim
    tally: Tally = field(default_factory=Tally)
    on_fire: Sequence[Callable[[Hit], object]] = ()  # each may forbid it, by raising
    misfire: Misfire | None = None
    form_seen: Form = Form.VALUE  # of an earlier result
    selection: Selection | None = None

    def selects(self, target: Function, args: Args, kwargs: Kwargs) -> bool:
        if not self.aim.covers(args) or self.tally.is_over:
            return False
        if isinstance(self.effect, str) or self.effect.when is None:
            return True
        try:
            if self.selection is None:
                self.selection = Selection(self.effect.when, self.aim.signed or target, self.name)
            return self.selection.includes(args, kwargs)
        except Exception as error:
            raise self.misfired(f"when= raised {type(error).__name__}: {error}") from error

    def misfired(self, reason: str) -> Misfire:
        self.misfire = Misfire(f"the fault in {self.name} cannot be applied: {reason}")
        return self.misfire


# By the token of the hook; the latest last. A tuple is replaced, never changed.
by_token: dict[str, tuple[ArmedFault, ...]] = {}


class Hit:
    """One fault that is due on one call."""

    def __init__(self, armed: ArmedFault, number: int, caller: FrameType | None) -> None:
        self.armed, self.number = armed, number
        self.caller = caller and (caller.f_code.co_filename, caller.f_lineno, caller.f_code.co_name)
        self._dice = armed.schedule.dice(armed.stream, number, "corrupt")
        self._counted = False
        if isinstance(armed.effect, str):
            raise self.misfire(armed.effect)
        self.effect = armed.effect

    def count(self) -> None:
        if not self._counted:
            self._counted = True
            for watch in self.armed.on_fire:
                watch(self)
            self.armed.tally.add(FIRED)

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

    def arguments(self, target: Function, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
        """Those that the real call gets."""
        which = self.effect.argument
        if which is None:
            return args, kwargs
        if isinstance(which, int):
            if which >= len(args):
                raise self.misfire(f"the call has no argument at position {which}")
            return (*args[:which], self.corrupt(args[which]), *args[which + 1 :]), kwargs
        if which in kwargs:
            return args, {**kwargs, which: self.corrupt(kwargs[which])}
        parameters = Parameters(self.armed.aim.signed or target)
        if which not in parameters.names:
            raise self.misfire(f"the call has no argument {which!r}; give its position instead")
        changes = {which: self.corrupt(parameters.pick(which, args, kwargs))}
        return parameters.replaced(changes, args, kwargs)

    async def interfere(self, is_async: bool) -> None:
        """Wait, kill or raise. A fault that only corrupts is counted when it has done that."""
        effect = self.effect
        if effect.corrupt is None or effect.delay is not None:
            spared(self.count)
        if effect.delay is not None:
            await spared_await(self._wait(effect.delay, is_async))
        if effect.kill is not None:
            spared(kill_this_process, effect.kill)
        if effect.raises is not None:
            raise spared(exception_for, effect.raises, self.armed.name)

    async def _wait(self, seconds: float, is_async: bool) -> None:
        """On real time, as watchdogs are."""
        end = time.monotonic() + seconds
        while not self.armed.tally.is_over and (nap := min(_NAP, end - time.monotonic())) > 0:
            if is_async:
                await loops.current().sleep(nap)
            else:
                time.sleep(nap)

    def misfire(self, reason: str) -> Misfire:
        return self.armed.misfired(reason)


def due(token: str, target: Function, args: Args, kwargs: Kwargs, depth: int) -> list[Hit]:
    """Count a call, whose caller is `depth` frames above ours, and give the hits, latest first."""
    if this_thread.is_spared or token not in by_token:
        return []
    return spared(_due, token, target, args, kwargs, depth + 3)


def _due(token: str, target: Function, args: Args, kwargs: Kwargs, depth: int) -> list[Hit]:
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
    hits = []
    for armed in reversed(by_token.get(token, ())):
        if armed.selects(target, args, kwargs):
            number = armed.tally.add(CALLS)
            if armed.schedule.is_due(armed.stream, number):
                hits.append(Hit(armed, number, caller))
    return hits


def in_force() -> list[ArmedFault]:
    return list(dict.fromkeys(armed for each in list(by_token.values()) for armed in each))


def _before_fork() -> None:
    for armed in in_force():
        armed.tally.share()


def _in_fork() -> None:
    for armed in in_force():
        armed.tally.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: spared(_before_fork), after_in_child=lambda: spared(_in_fork)
    )
