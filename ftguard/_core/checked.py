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
from ftguard._core.recorder import Recorder, record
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

    def _report_early_change(self) -> None:
        self._report_change("the arguments changed as they were saved, so the call was not made")

    def _report_late_change(self) -> None:
        self._report_change("the result changed as it was returned, too late for a rollback")

    def _report_change(self, what: str) -> None:
        """Data changed at a moment when there was no sound copy to go back to."""
        if threading.active_count() > 1:  # then it is far likelier to be shared than to be hit
            self.reporter.emit("disagreement", what="data changed while the guard read it")
            return
        self.reporter.emit("gave_up")
        raise CorruptState(
            f"{what}. Memory was hit: treat the arguments as lost, and rebuild them from their "
            "source.",
            guard=self.name,
        )

    def _settle(self, args: Args, kwargs: Kwargs, recorder: Recorder | None = None) -> Seal:
        """`_decided`, for a plain function. `recorder` has the arguments, if they are built-in."""
        saving = self.saving
        hashed: Collection[HeldOnce] = ()
        if recorder is None and saving.saves_arguments:
            values = (*args, *kwargs.values()) if kwargs else args
            is_ordinary = True
            for value in values:
                if type(value) not in _BUILT_IN:
                    is_ordinary = ordinary.issuperset(map(type, values))
                    hashed = hash_arrays(values) if is_ordinary else ()
                    break
            if is_ordinary:  # or else `Inputs` must look for streams among them
                recorder = record((args, kwargs, saving.state_with_arguments))
        self.reporter.calls += 1
        saved = outcome = None
        if recorder is not None:
            saved = Snapshot.__new__(Snapshot).adopt(recorder, self.reporter, hashed)
            if self.takes_shortcut and not saved.opaque and not saving.saves_apart:
                flow = positions.get()
                try:
                    outcome = self.try_first(args, kwargs, saved, flow)
                except BaseException:
                    if saving.everything:
                        saved.restore()
                    positions.set(flow)
                    raise
        if isinstance(outcome, Seal):
            return outcome
        return drive(self._decided(Call(self.target, args, kwargs, False), outcome, saved))

    def entry(self) -> Function:
        saving = self.saving
        may_skip_saving = self.takes_shortcut and not (saving.copies or saving.state)
        unsaved_types = stateless if saving.everything or saving.names else ordinary
        if self.is_async:
            return self._async_entry(may_skip_saving, unsaved_types.issuperset)
        if may_skip_saving or not saving.saves_arguments:
            return self._skipping_entry(may_skip_saving, unsaved_types.issuperset)
        return self._saving_entry()

    def _saving_entry(self) -> Function:
        """Every step here lies in one of the two windows, so all else is left to `_settle`."""
        state, on_change = self.saving.state_with_arguments, self._report_early_change

        def enter(*args: Any, **kwargs: Any) -> Any:
            is_built_in = not kwargs
            for value in args:
                if type(value) not in _BUILT_IN:
                    is_built_in = False
            if is_built_in:
                seal = self._settle(args, kwargs, record((args, kwargs, state), (), on_change))
            else:
                seal = self._settle(args, kwargs)
            if seal.is_quick and not seal.is_intact():
                self._report_late_change()
            return seal.held[0]

        return enter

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

    def _skipping_entry(self, may_skip_saving: bool, need_no_saving: Function) -> Function:
        """For a guard that has nothing to save when the arguments cannot change."""
        target, reporter, judge = self.target, self.reporter, self.judge
        is_timed, position = self.is_timed, positions.get

        def enter(*args: Any, **kwargs: Any) -> Any:
            values = (*args, *kwargs.values()) if kwargs else args
            if not (may_skip_saving and need_no_saving(map(type, values))):
                seal = self._settle(args, kwargs)
            else:
                # This is `try_first`, cut down to what a call without saved state or seal needs.
                reporter.calls += 1
                flow = position()
                started = is_timed and clock.now()
                verdict = None
                try:
                    result = target(*args, **kwargs)
                except BaseException as error:
                    attempt = raising(error)
                else:
                    if judge is None and type(result) in ordinary:
                        return result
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
                    attempt = returning(result)
                head_start = HeadStart(started, flow, attempt, verdict)
                seal = drive(self._decided(Call(target, args, kwargs, False), head_start))
            if seal.is_quick and not seal.is_intact():
                self._report_late_change()
            return seal.held[0]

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
