"""The entry of the guards that save their inputs and judge their results.

An upset can slip through only before the inputs have a checksum, or after the result's last check.
So a call saves its arguments before it sets anything up, and checks the seal as its last step.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import positions
from ftguard._core.call import Args, Call, Function, Kwargs, drive, is_future, is_unfinished, refuse
from ftguard._core.guard import Guard
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.objects import ATOMS, prepare_async, stateless
from ftguard._core.seal import NoSeal, Seal
from ftguard._core.snapshot import Snapshot
from ftguard._core.streams import note_type, ordinary
from ftguard.errors import CorruptState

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
    # Whether the first attempt is a plain call of the target, which the entry may make itself.
    takes_shortcut = False
    judge: Function | None = None  # of (result, args, kwargs, a function that copies the inputs)
    is_timed = False

    def decide(
        self, call: Call, inputs: Inputs, head_start: HeadStart | None
    ) -> Coroutine[Any, Any, Answer]:
        raise NotImplementedError

    def seal(self, result: Any, args: Args, kwargs: Kwargs) -> Seal:
        """Seal what `judge` is about to look at."""
        raise NotImplementedError

    async def run(self, call: Call, head_start: HeadStart | None = None) -> Any:
        values = (*call.args, *call.kwargs.values())
        if not ordinary.issuperset(map(type, values)):
            await prepare_async(values)
        inputs = Inputs(self.saving, call)
        if head_start is not None:
            inputs.flow = head_start.flow
        try:
            seal, again, failures = await self.decide(call, inputs, head_start)
            if not seal.is_intact():
                return await again()
        except BaseException:
            inputs.give_back()
            raise
        if failures:
            failures.clear()
        if seal.is_large:
            del again
            self._free_and_check(inputs, seal)
        return seal.held[0]

    def _run_now(self, call: Call, saved: Snapshot | None, head_start: HeadStart | None) -> Any:
        """`run`, for a plain function: the end of a coroutine would lengthen the last window."""
        inputs = Inputs(self.saving, call, saved)
        if head_start is not None:
            inputs.flow = head_start.flow
        try:
            seal, again, failures = drive(self.decide(call, inputs, head_start))
            if not seal.is_intact():
                return drive(again())
        except BaseException:
            inputs.give_back()
            raise
        if failures:
            failures.clear()
        if seal.is_large:
            del again
            self._free_and_check(inputs, seal)
        return seal.held[0]

    def _free_and_check(self, saved: Inputs | Snapshot | None, seal: Seal) -> None:
        """Freeing large copies takes longer than a check, so one more check comes after it."""
        if saved is None:
            return
        saved.discard()
        if not seal.is_intact():
            self.reporter.emit("gave_up")
            raise CorruptState(
                "the result changed after it had passed and the saved inputs had been freed. "
                "Its memory was hit, or another thread is writing to it.",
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
                head_start = HeadStart(started, flow, _raising(error))
            else:
                if type(result) not in ordinary and is_unfinished(type(result)):
                    refuse(target, result)
                return result
            return await run(Call(target, args, kwargs, True), head_start)

        return enter_async

    def _plain_entry(self, may_skip_saving: bool, need_no_saving: Function) -> Function:
        target, saving, reporter, run = self.target, self.saving, self.reporter, self._run_now
        judge, seal_of, free_and_check = self.judge, self.seal, self._free_and_check
        is_timed, position, are_ordinary = self.is_timed, positions.get, ordinary.issuperset
        saves_arguments = saving.everything or saving.copies
        state = saving.state if saving.everything else ()
        saves_apart = not saving.everything and bool(saving.names or saving.state)
        tries_first = self.takes_shortcut and not saves_apart

        def enter(*args: Any, **kwargs: Any) -> Any:
            values = (*args, *kwargs.values()) if kwargs else args
            saved = None
            if not (may_skip_saving and need_no_saving(map(type, values))):
                if saves_arguments and are_ordinary(map(type, values)):
                    saved = Snapshot(args, kwargs, state, reporter=reporter)
                if saved is None or saved.opaque or not tries_first:
                    reporter.calls += 1
                    return run(Call(target, args, kwargs, False), saved, None)

            # Most calls pass at the first attempt, and then nothing more needs to be set up.
            reporter.calls += 1
            flow = position()
            started = is_timed and clock.now()
            seal = verdict = None
            try:
                result = target(*args, **kwargs)
            except BaseException as error:
                attempt = _raising(error)
            else:
                try:
                    if type(result) not in ordinary:
                        note_type(type(result))
                    elif judge is None:
                        return result
                    elif saved is None and type(result) in ATOMS:
                        passed = judge(result, args, kwargs)
                        if passed is True:
                            return result
                        verdict = _returning(passed)
                    else:
                        seal = seal_of(result, args, kwargs)
                        passed = judge(result, args, kwargs, saved and saved.copy)
                        if passed is not True:
                            verdict = _returning(passed)
                        elif not seal.is_intact():
                            seal = NoSeal(result)  # it is judged once more, and that verdict stands
                        elif not seal.is_large:
                            return result
                except Exception as error:
                    verdict = _raising(error)
                except BaseException:
                    _roll_back(saved, flow)
                    raise
                if verdict is None and seal is not None and seal.is_large:
                    free_and_check(saved, seal)
                    return result
                if is_unfinished(type(result)) or is_future(type(result)):
                    _roll_back(saved, flow)
                    refuse(target, result)
                attempt = _returning(result)
            head_start = HeadStart(started, flow, attempt, verdict, seal)
            return run(Call(target, args, kwargs, False), saved, head_start)

        return enter


def _roll_back(saved: Snapshot | None, flow: Any) -> None:
    if saved is not None:
        saved.restore()
    positions.set(flow)


def _returning(value: Any) -> Function:
    return lambda *args, **kwargs: value


def _raising(error: BaseException) -> Function:
    errors = [error]  # handed over, since its traceback leads back to whoever holds this function

    def repeat(*args: Any, **kwargs: Any) -> Any:
        raise errors.pop()

    return repeat
