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
from ftguard._core.call import Call, Function, drive, is_future, is_unfinished, refuse
from ftguard._core.guard import Guard
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.seal import Seal
from ftguard._core.shapes import ATOMS, stateless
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
    judge: Function | None = None  # of (result, args, kwargs, inputs)
    is_timed = False

    def decide(
        self, call: Call, inputs: Inputs, head_start: HeadStart | None
    ) -> Coroutine[Any, Any, Answer]:
        raise NotImplementedError

    def decide_now(self, call: Call, inputs: Inputs) -> Answer:
        """`decide`, for a plain function."""
        return drive(self.decide(call, inputs, None))

    async def run(self, call: Call) -> Any:
        inputs = Inputs(self.saving, call)
        try:
            seal, again, failures = await self.decide(call, inputs, None)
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
        """`run`, for a plain function: a coroutine's end would lengthen the last window."""
        inputs = Inputs(self.saving, call, saved)
        try:
            if head_start is None:
                seal, again, failures = self.decide_now(call, inputs)
            else:
                inputs.flow = head_start.flow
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

    def _free_and_check(self, inputs: Inputs, seal: Seal) -> None:
        """Freeing large copies takes longer than a check, so one more check comes after it."""
        inputs.discard()
        if not seal.is_intact():
            self.reporter.emit("gave_up")
            raise CorruptState(
                "the result changed after it had passed and the saved inputs had been freed. "
                "Its memory was hit, or another thread is writing to it.",
                guard=self.name,
            )

    def entry(self) -> Function:
        if self.is_async:
            return super().entry()
        target, saving, reporter, run = self.target, self.saving, self.reporter, self._run_now
        saves_arguments = saving.everything or saving.copies
        state = saving.state if saving.everything else ()
        are_ordinary = ordinary.issuperset
        has_shortcut = self.takes_shortcut and not (saving.copies or saving.state)
        unsaved_types = stateless if saves_arguments or saving.names else ordinary
        need_no_saving = unsaved_types.issuperset
        judge, is_timed, position = self.judge, self.is_timed, positions.get

        def enter(*args: Any, **kwargs: Any) -> Any:
            values = (*args, *kwargs.values()) if kwargs else args
            if not (has_shortcut and need_no_saving(map(type, values))):
                saved = None
                if saves_arguments and are_ordinary(map(type, values)):
                    saved = Snapshot(args, kwargs, state, reporter=reporter)
                reporter.calls += 1
                return run(Call(target, args, kwargs, False), saved, None)

            # With nothing to save, a first attempt that passes needs nothing set up.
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
                if is_unfinished(type(result)) or is_future(type(result)):
                    refuse(target, result)
                note_type(type(result))
                attempt = returning(result)
            head_start = HeadStart(started, flow, attempt, verdict)
            return run(Call(target, args, kwargs, False), None, head_start)

        return enter


def returning(value: Any) -> Function:
    return lambda *args, **kwargs: value


def raising(error: BaseException) -> Function:
    errors = [error]  # handed over, since its traceback leads back to whoever holds this function

    def repeat(*args: Any, **kwargs: Any) -> Any:
        raise errors.pop()

    return repeat
