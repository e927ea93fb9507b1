"""Attempts one after another from the restored state: the engine of recovery blocks and retry."""

from __future__ import annotations

from collections.abc import Awaitable, Coroutine
from functools import partial
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import Args, Call, Function, Kwargs, drive
from ftguard._core.checked import Answer, CheckedGuard, HeadStart, raising, returning
from ftguard._core.inputs import Inputs, Rollback, Saving
from ftguard._core.seal import NoSeal, Seal
from ftguard._core.streams import note_type, ordinary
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

    def decide_now(self, call: Call, inputs: Inputs) -> Answer:
        """Most calls pass at the first attempt, and then need no series."""
        if not self.takes_shortcut or inputs.streams:
            return super().decide_now(call, inputs)
        started = self.is_timed and clock.now()
        args, kwargs, judge = call.args, call.kwargs, self.judge
        seal = verdict = None
        try:
            result = self.target(*args, **kwargs)
        except Exception as error:
            attempt = raising(error)
        else:
            if type(result) not in ordinary:
                note_type(type(result))
            elif judge is None:
                return NoSeal(result), _never, None
            else:
                seal = Seal(result) if result is not None else self._seal_arguments(args, kwargs)
                try:
                    passed = judge(result, args, kwargs, inputs)
                except Exception as error:
                    verdict = raising(error)
                else:
                    if passed is True:
                        return seal, partial(self._judge_first, call, inputs, started, result), None
                    verdict = returning(passed)
            attempt = returning(result)
        head_start = HeadStart(started, inputs.flow, attempt, verdict, seal)
        return drive(self.decide(call, inputs, head_start))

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
        seal = head_start and head_start.seal
        if seal is None:
            seal = Seal(result) if result is not None else self._seal_arguments(*series.arguments)
        verdict = head_start and head_start.verdict
        version = self.version(series)
        objection = await test.objection(
            call, series.inputs, version, result, series.arguments, verdict
        )
        return seal if objection is None else objection

    def _seal_arguments(self, args: Args, kwargs: Kwargs) -> Seal:
        """For a function that works in place, the answer is in its arguments."""
        assert self.acceptance is not None
        return Seal(None, *self.acceptance.reads(args, kwargs))

    async def _judge_first(self, call: Call, inputs: Inputs, started: float, result: Any) -> Any:
        return await self._judge_again(Series(call, inputs, started), result)

    async def _judge_again(self, series: Series, result: Any) -> Any:
        """The result changed after it was sealed, so the verdict on it no longer counts."""
        head_start = HeadStart(series.started, series.inputs.flow, returning(result))
        seal, _, _ = await self._go_on(series, head_start)
        return seal.held[0]


async def _never() -> None:
    raise AssertionError("a result without a seal cannot break it")
