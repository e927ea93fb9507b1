"""The entry of the guards that save their inputs and judge their results.

An upset can slip through only before the inputs have a checksum, or after the result's last check.
So a call saves its arguments before it sets anything up, and ends in three steps: it checks the
seal while it can still decide afresh, frees its copies, and checks the seal again.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Coroutine
from dataclasses import dataclass
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import positions
from ftguard._core.call import Args, Call, Function, Kwargs, drive, is_future, is_unfinished, refuse
from ftguard._core.guard import Guard
from ftguard._core.held import HeldOnce, hash_arrays
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.objects import ATOMS, stateless
from ftguard._core.recorder import record
from ftguard._core.seal import NoSeal, Seal
from ftguard._core.snapshot import Snapshot
from ftguard._core.streams import note_type, ordinary
from ftguard.errors import CorruptState

_BUILT_IN = ATOMS | {list, dict, set, frozenset, tuple}

# A sealed result; what decides the call afresh should the seal turn out to be broken; and the
# failures masked on the way, to be emptied at the end, since their tracebacks lead back to them.
Answer = tuple[Seal, Callable[[], Coroutine[Any, Any, Any]], list[Any] | dict[str, Any] | None]


@dataclass(slots=True)
class HeadStart:
    """A first attempt that was made without the full machinery, as functions that repeat it."""

    started: float
    flow: Any  # where the sequence guards stood before it
    run: Function
    verdict: Function | None = None
    seal: Seal | None = None


class CheckedGuard(Guard):
    saving: Saving
    # Whether a first attempt needs no time limit, worker or lockout, and so no machinery.
    takes_shortcut = False
    judge: Function | None = None  # of (result, args, kwargs, a function that copies the inputs)
    is_timed = False

    def decide(
        self, call: Call, inputs: Inputs, head_start: HeadStart | None
    ) -> Coroutine[Any, Any, Answer]:
        raise NotImplementedError

    def try_first(self, args: Args, kwargs: Kwargs, saved: Snapshot, flow: Any) -> Seal | HeadStart:
        """Settle the usual case with nothing set up, or say how far that got.

        It is for plain functions with ordinary arguments, and only if `takes_shortcut`.
        """
        raise NotImplementedError

    async def run(self, call: Call, head_start: HeadStart | None = None) -> Any:
        seal = await self._decided(call, head_start)
        if seal.is_quick and not seal.is_intact():
            self._report_late_change()
        return seal.held[0]

    async def _decided(
        self, call: Call, head_start: HeadStart | None, saved: Snapshot | None = None
    ) -> Seal:
        """The result under an intact seal. Whatever it took is freed as this returns."""
        inputs = Inputs(self.saving, call, saved)
        if head_start is not None:
            inputs.flow = head_start.flow
        try:
            seal, again, failures = await self.decide(call, inputs, head_start)
            if not seal.is_intact():
                seal = NoSeal(await again())
        except BaseException:
            inputs.give_back()
            raise
        if failures:
            failures.clear()
        return seal

    def _report_late_change(self) -> None:
        """The result changed when nothing was left to decide the call afresh with."""
        if threading.active_count() > 1:  # then it is far likelier to be shared than to be hit
            self.reporter.emit("disagreement", what="the result changed as it was returned")
            return
        self.reporter.emit("gave_up")
        raise CorruptState(
            "the result was damaged in memory just after it had passed. The call's changes to its "
            "arguments stand, and may be damaged too; rebuild them from their source.",
            guard=self.name,
        )

    def entry(self) -> Function:
        saving = self.saving
        may_skip_saving = self.takes_shortcut and not (saving.copies or saving.state)
        unsaved_types = stateless if saving.everything or saving.names else ordinary
        make = self._async_entry if self.is_async else self._plain_entry
        return make(may_skip_saving, unsaved_types.issuperset)

    def _async_entry(self, may_skip_saving: bool, need_no_saving: Function) -> Function:
        target, reporter, run = self.target, self.reporter, self.run
        is_timed, position = self.is_timed, positions.get
        has_shortcut = may_skip_saving and self.judge is None

        async def enter_async(*args: Any, **kwargs: Any) -> Any:
            reporter.calls += 1
            values = (*args, *kwargs.values()) if kwargs else args
            if not (has_shortcut and need_no_saving(map(type, values))):
                return await run(Call(target, args, kwargs, True))
            flow = position()
            started = is_timed and clock.now()
            try:
                result = await target(*args, **kwargs)
            except BaseException as error:
                head_start = HeadStart(started, flow, raising(error))
            else:
                if type(result) not in ordinary and is_unfinished(type(result)):
                    refuse(target, result)
                return result
            return await run(Call(target, args, kwargs, True), head_start)

        return enter_async

    def _plain_entry(self, may_skip_saving: bool, need_no_saving: Function) -> Function:
        target, saving, reporter, decided = self.target, self.saving, self.reporter, self._decided
        judge, try_first, report_late_change = self.judge, self.try_first, self._report_late_change
        is_timed, position = self.is_timed, positions.get
        saves_arguments = saving.everything or saving.copies
        state = saving.state if saving.everything else ()
        saves_apart = not saving.everything and bool(saving.names or saving.state)
        tries_first = self.takes_shortcut and not saves_apart

        def save(args: Args, kwargs: Kwargs, values: Args) -> Snapshot | None:
            """None if the arguments need the closer look that `Inputs` gives them."""
            hashed: Collection[HeldOnce] = ()
            for value in values:
                if type(value) not in _BUILT_IN:
                    if not ordinary.issuperset(map(type, values)):
                        return None
                    hashed = hash_arrays(values)
                    break
            recorder = record((args, kwargs, state))
            return Snapshot.__new__(Snapshot).adopt(recorder, reporter, hashed)

        def enter(*args: Any, **kwargs: Any) -> Any:
            values = (*args, *kwargs.values()) if kwargs else args
            saved = None
            outcome: Any = None
            if may_skip_saving and need_no_saving(map(type, values)):
                # This is `try_first` cut down to what a call without saved state or seal needs.
                reporter.calls += 1
                flow = position()
                started = is_timed and clock.now()
                try:
                    result = target(*args, **kwargs)
                except BaseException as error:
                    outcome = HeadStart(started, flow, raising(error))
                else:
                    if judge is None and type(result) in ordinary:
                        return result
                    verdict = None
                    if judge is not None and type(result) in ATOMS:
                        try:
                            passed = judge(result, args, kwargs)
                        except BaseException as error:
                            verdict = raising(error)
                        else:
                            if passed is True:
                                return result
                            verdict = returning(passed)
                    check_is_finished(target, result)
                    outcome = HeadStart(started, flow, returning(result), verdict)
            else:
                if saves_arguments:
                    saved = save(args, kwargs, values)
                reporter.calls += 1
                if tries_first and saved is not None and not saved.opaque:
                    flow = position()
                    try:
                        outcome = try_first(args, kwargs, saved, flow)
                    except BaseException:
                        if saving.everything:
                            saved.restore()
                        positions.set(flow)
                        raise
            if not isinstance(outcome, Seal):
                outcome = drive(decided(Call(target, args, kwargs, False), outcome, saved))
            del saved
            if outcome.is_quick and not outcome.is_intact():
                report_late_change()
            return outcome.held[0]

        return enter


def check_is_finished(target: Function, result: Any) -> None:
    if is_unfinished(type(result)) or is_future(type(result)):
        refuse(target, result)
    note_type(type(result))


def returning(value: Any) -> Function:
    return lambda *args, **kwargs: value


def raising(error: BaseException) -> Function:
    errors = [error]  # handed over, since its traceback leads back to whoever holds this function

    def repeat(*args: Any, **kwargs: Any) -> Any:
        raise errors.pop()

    return repeat
