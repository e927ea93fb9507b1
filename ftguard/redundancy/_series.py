"""Attempts one after another from the restored state: the engine of recovery blocks and retry."""

from __future__ import annotations

from collections.abc import Awaitable
from functools import partial
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import Call, Function
from ftguard._core.checked import CheckedGuard, HeadStart
from ftguard._core.inputs import Inputs, Rollback, Saving
from ftguard._core.seal import Sealed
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
        self.takes_shortcut = test is None or test.is_simple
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

    def decide(self, call: Call, inputs: Inputs, head_start: HeadStart | None) -> Any:
        if head_start is None:
            return self._go_on(Series(call, inputs, self.is_timed and clock.now()))
        series = Series(call, inputs, head_start.started)
        return self._go_on(series, head_start.run, head_start.verdict)

    async def _go_on(
        self, series: Series, repeat: Function | None = None, verdict: Function | None = None
    ) -> Sealed:
        restored = False
        try:
            while True:
                outcome = await self._outcome(series, repeat, verdict)
                if isinstance(outcome, Sealed):
                    self.passed(series)
                    outcome.again = partial(self._judge_again, series, outcome.held)
                    return outcome
                repeat = verdict = None
                series.inputs.restore()
                restored = True
                tell_witnesses(outcome)
                series.failures.append(outcome)
                await self.failed(series)
                restored = False
        except BaseException:
            if not restored:
                series.inputs.restore()
            raise

    async def _outcome(
        self, series: Series, repeat: Function | None, verdict: Function | None
    ) -> Sealed | Exception:
        call, test = series.call, self.acceptance
        try:
            result = await (self.attempt(series) if repeat is None else call.invoke(repeat))
        except Exception as raised:
            error: Any = call.as_raised(raised)
            if self.is_failure(error):
                return error  # type: ignore[no-any-return]
            raise
        if test is None:
            return Sealed(result, sealed=False)
        # For a function that works in place, the answer is in its arguments.
        answer = Sealed(result, *(test.reads(*series.arguments) if result is None else ()))
        objection = await test.objection(
            call, series.inputs, self.version(series), answer.held[0], series.arguments, verdict
        )
        return answer if objection is None else objection

    async def _judge_again(self, series: Series, held: tuple[Any, ...]) -> Any:
        """The result changed after it was sealed, so the verdict on it no longer counts."""
        return (await self._go_on(series, lambda *_, **__: held[0])).held[0]
