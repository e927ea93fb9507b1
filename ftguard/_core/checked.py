"""The entry of the guards that save their inputs and judge their results.

An upset can slip through only before the inputs are saved or after the result is last checked.
So the entry's first line saves the arguments, and its last line checks the seal and returns.
"""

from __future__ import annotations

from dataclasses import dataclass
from io import BytesIO
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import positions
from ftguard._core.call import Call, Function, drive, is_future, is_unfinished, refuse
from ftguard._core.guard import Guard
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.recorder import PROTOCOL, Recorder
from ftguard._core.seal import Sealed
from ftguard._core.shapes import ATOMS, stateless
from ftguard._core.streams import note_type, ordinary


@dataclass(slots=True)
class HeadStart:
    """A first attempt that the entry has made, as functions that repeat what happened."""

    started: float
    run: Function
    verdict: Function | None = None


class CheckedGuard(Guard):
    saving: Saving
    # With nothing to save, the entry may make the first attempt itself and skip all the rest.
    takes_shortcut = False
    judge: Function | None = None  # of (result, args, kwargs)
    is_timed = False

    async def decide(self, call: Call, inputs: Inputs, head_start: HeadStart | None) -> Sealed:
        raise NotImplementedError

    async def run(self, call: Call) -> Any:
        answer = await self.decide(call, Inputs(self.saving, call), None)
        return answer.held[0] if answer.is_intact() else await answer.again()

    def entry(self) -> Function:
        if self.is_async:
            return super().entry()
        target, saving, reporter, decide = self.target, self.saving, self.reporter, self.decide
        saves = saving.everything or saving.copies
        state = saving.state if saving.everything else ()
        shortcut = self.takes_shortcut and not (saving.copies or saving.state)
        calm_types = stateless if saves or saving.names else ordinary
        calm = (calm_types if shortcut else set()).issuperset
        judge, is_timed, position = self.judge, self.is_timed, positions.get

        def enter(*args: Any, **kwargs: Any) -> Any:
            # fmt: off
            try: begun: Any = calm(map(type, args)) or (saves and (pen := Recorder(ink := BytesIO(), PROTOCOL), pen.dump((args, kwargs, state)), ink, ink.getvalue()))  # type: ignore[func-returns-value]  # noqa: E501, E701
            except RuntimeError: begun = False  # too deep for one pass  # noqa: E701
            # fmt: on
            reporter.calls += 1
            head_start = None
            if begun is True and shortcut and (not kwargs or calm(map(type, kwargs.values()))):
                flow, started = position(), is_timed and clock.now()
                try:
                    result = target(*args, **kwargs)
                except BaseException as error:
                    head_start = HeadStart(started, _raising(error))
                else:
                    if judge is None and type(result) in ordinary:
                        return result
                    verdict = None
                    if judge is not None and type(result) in ATOMS:
                        try:
                            passed = judge(result, args, kwargs)
                        except BaseException as error:
                            verdict = _raising(error)
                        else:
                            if passed is True:
                                return result
                            verdict = _returning(passed)
                    if is_unfinished(type(result)) or is_future(type(result)):
                        refuse(target, result)
                    note_type(type(result))
                    head_start = HeadStart(started, _returning(result), verdict)
            call = Call(target, args, kwargs, False)
            inputs = Inputs(saving, call, begun if type(begun) is tuple else None)
            begun = ink = None  # type: ignore[assignment]  # the snapshot has its own copies
            if head_start is not None:
                inputs.flow = flow
            out = drive(decide(call, inputs, head_start))
            try:
                if out.take(out.held, 5) == out.mark: return out.held[0]  # noqa: E701  # fmt: skip
            except Exception:
                pass  # it has changed so much that it cannot be read as before
            return drive(out.again())

        return enter


def _returning(value: Any) -> Function:
    return lambda *args, **kwargs: value


def _raising(error: BaseException) -> Function:
    def repeat(*args: Any, **kwargs: Any) -> Any:
        raise error

    return repeat
