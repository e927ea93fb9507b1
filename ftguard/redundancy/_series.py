"""Attempts one after another from the restored state: the engine of recovery blocks and retry."""

from __future__ import annotations

from collections.abc import Awaitable, Coroutine
from functools import partial
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import Args, Call, Function, Kwargs
from ftguard._core.checked import (
    Answer,
    CheckedGuard,
    HeadStart,
    check_is_finished,
    raising,
    returning,
)
from ftguard._core.inputs import Inputs, Rollback, Saving
from ftguard._core.seal import NoSeal, Seal
from ftguard._core.snapshot import Snapshot
from ftguard._core.streams import ordinary
from ftguard.redundancy._acceptance import Acceptance


class Series:
    """What changes during one call."""

    __slots__ = ("arguments", "call", "failures", "inputs", "notes", "started")

    notes: Any  # the guard's own

    def __init__(self, call: Call, inputs: Inputs, started: float) -> None:
        self.call = call
        self.inputs = inputs
        self.started = started
        self.failures: list[Exception] = []
        self.notes = None
        self.arguments = call.args, call.kwargs  # of the attempt under way


class SeriesGuard(CheckedGuard):
    def __init__(
        self,
        target: Function,
        *,
        accept: Function | None,
        rollback: Rollback,
        state: Any,
        name: str | None,
        copies: bool = False,
    ) -> None:
        super().__init__(target, name=name)
        test = self.acceptance = None if accept is None else Acceptance(self, accept)
        self.saving = Saving(self, rollback, state, copies=copies or bool(test and test.needs_old))
        self.takes_shortcut = test is None or not test.is_async
        self.judge = test.judge if test else None

    def version(self, series: Series) -> str:
        """The name of what runs in the current attempt."""
        raise NotImplementedError

    def attempt(self, series: Series) -> Awaitable[Any]:
        """Set `series.arguments` and run the current attempt."""
        raise NotImplementedError

    def is_failure(self, error: BaseException) -> bool:
        raise NotImplementedError

    async def failed(self, series: Series) -> None:
        """Get ready for the next attempt, or raise. The state is already restored."""
        raise NotImplementedError

    def passed(self, series: Series) -> None:
        pass

    def decide(
        self, call: Call, inputs: Inputs, head_start: HeadStart | None
    ) -> Coroutine[Any, Any, Answer]:
        started = self.is_timed and clock.now() if head_start is None else head_start.started
        return self._go_on(Series(call, inputs, started), head_start)

    def try_first(self, args: Args, kwargs: Kwargs, saved: Snapshot, flow: Any) -> Seal | HeadStart:
        started = self.is_timed and clock.now()
        try:
            result = self.target(*args, **kwargs)
        except Exception as error:
            return HeadStart(started, flow, raising(error))
        if type(result) not in ordinary:
            check_is_finished(self.target, result)
            if type(result) not in ordinary:  # it may be an iterator, which no test may use up
                return HeadStart(started, flow, returning(result))
        if self.judge is None:
            return NoSeal(result)
        seal = self._seal(None, args, kwargs) if result is None else Seal(result)
        try:
            passed = self.judge(result, args, kwargs, saved.copy)
        except Exception as error:
            return HeadStart(started, flow, returning(result), raising(error), seal)
        if passed is not True:
            return HeadStart(started, flow, returning(result), returning(passed), seal)
        if not seal.is_intact():  # it is judged once more, and that verdict stands
            return HeadStart(started, flow, returning(result), None, NoSeal(result))
        return seal

    def _seal(self, result: Any, args: Args, kwargs: Kwargs) -> Seal:
        if result is None and self.acceptance is not None:
            # For a function that works in place, the answer is in its arguments.
            return Seal(None, *self.acceptance.reads(args, kwargs))
        return Seal(result)

    async def _go_on(self, series: Series, head_start: HeadStart | None = None) -> Answer:
        while True:
            outcome = await self._outcome(series, head_start)
            if isinstance(outcome, Seal):
                self.passed(series)
                again = partial(self._judge_again, series, outcome.held[0])
                return outcome, again, series.failures
            head_start = None
            series.inputs.restore()
            tell_witnesses(outcome)
            series.failures.append(outcome)
            await self.failed(series)

    async def _outcome(self, series: Series, head_start: HeadStart | None) -> Seal | Exception:
        call, test = series.call, self.acceptance
        try:
            if head_start is None:
                result = await self.attempt(series)
            else:
                result = await call.invoke(head_start.run)
        except Exception as raised:
            if self.is_failure(call.as_raised(raised)):
                return call.as_raised(raised)  # type: ignore[return-value]
            raise
        if test is None:
            return NoSeal(result)
        seal = (head_start and head_start.seal) or self._seal(result, *series.arguments)
        verdict = head_start.verdict if head_start else None
        version = self.version(series)
        objection = await test.objection(
            call, series.inputs, version, result, series.arguments, verdict
        )
        try:
            return seal if objection is None else objection
        finally:
            del objection  # the traceback of its cause can lead back to this frame

    async def _judge_again(self, series: Series, result: Any) -> Any:
        """The result changed after it was sealed, so the verdict on it no longer counts."""
        head_start = HeadStart(series.started, series.inputs.flow, returning(result))
        seal, _, _ = await self._go_on(series, head_start)
        return seal.held[0]
