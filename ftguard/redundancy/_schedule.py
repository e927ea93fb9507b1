"""When to try again, and how long to wait first."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import timedelta
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

from ftguard._core import clock, options
from ftguard._core.call import Call, Function
from ftguard._core.reporter import Reporter
from ftguard.errors import _shown
from ftguard.redundancy import _tenacity
from ftguard.redundancy._retry_after import retry_after

if TYPE_CHECKING:
    from tenacity import RetryCallState

Wait = (
    options.Duration
    | Callable[["RetryCallState"], options.Duration | Awaitable[options.Duration]]
    | None
)
Stop = Callable[["RetryCallState"], bool | Awaitable[bool]] | None


class _Default(int):
    """Tells the default number of attempts from the same number asked for."""


THREE = _Default(3)


class Schedule:
    """The options, which all calls share."""

    def __init__(
        self, attempts: int | None, wait: Wait, within: options.Duration | None, stop: Stop
    ) -> None:
        self._stop = options.optional_function("stop", stop)
        self._within = options.optional_seconds("within", within)
        if attempts is None and within is None and stop is None:
            raise ValueError("attempts=None needs another bound, as in within=60")
        unbounded = attempts is None or (type(attempts) is _Default and stop is not None)
        self._attempts = None if unbounded else options.count("attempts", attempts)
        is_fixed = wait is not None and not callable(wait)
        self._wait: Any = options.seconds("wait", wait, zero=True) if is_fixed else wait
        self.is_timed = within is not None or stop is not None or callable(wait)
        for option, strategy in self.strategies().items():
            if isinstance(strategy, type) or strategy is retry_after:
                raise TypeError(f"write {option}={strategy.__name__}(...), with parentheses")
            _tenacity.check_placed(option, strategy)

    def strategies(self) -> dict[str, Function]:
        given = {"wait": self._wait, "stop": self._stop}
        return {option: value for option, value in given.items() if callable(value)}


class Retries:
    """One call's way through a schedule. `made` counts the attempts that have failed."""

    def __init__(
        self, schedule: Schedule, reporter: Reporter, started: float, call: Call | None = None
    ) -> None:
        self.made = 0
        self._schedule = schedule
        self._reporter = reporter
        self._started = started
        self._call = call or Call(print, (), {}, False)  # only to invoke the strategies
        self._state = _tenacity.new_state(call) if schedule.strategies() else None

    async def pause_after(self, failure: Exception) -> float | None:
        """Report a failed attempt, and give the wait before the next, or None to give up."""
        self.made += 1
        try:
            pause = await self._pause(failure)
        except Exception as error:
            problem = f"{type(error).__name__}: {_shown(error, str)}"
            self._note(failure, f"its wait or stop strategy failed with {problem}")
            return None
        if pause is not None:
            self._reporter.emit("retry", attempt=self.made, error=failure, wait=round(pause, 6))
        return pause

    def has_time(self, pause: float = 0.0) -> bool:
        within = self._schedule._within
        return within is None or clock.now() - self._started + pause < within

    def give_up(self, failure: Exception) -> NoReturn:
        self._reporter.emit("gave_up", attempt=self.made, error=failure)
        self._note(failure, f"gave up after {self.made} attempt{'s' * (self.made != 1)}")
        raise failure

    def _note(self, failure: Exception, text: str) -> None:
        note = f"{self._reporter.name}: {text}"
        try:
            if note not in getattr(failure, "__notes__", ()):
                failure.add_note(note)
        except (AttributeError, TypeError):
            pass  # a frozen exception still comes out as itself

    async def _pause(self, failure: Exception) -> float | None:
        schedule, state = self._schedule, self._state
        if schedule._attempts is not None and self.made >= schedule._attempts:
            return None
        if state is not None:
            state.attempt_number = self.made
            _tenacity.set_outcome(state, failure)
            state.start_time, state.outcome_timestamp = self._started, clock.now()
        if callable(schedule._wait):
            pause = _seconds(await self._call.invoke(schedule._wait, (state,), {}))
        else:
            pause = clock.backoff(self.made) if schedule._wait is None else schedule._wait
        if state is not None:
            state.upcoming_sleep = pause
            if schedule._stop is not None and await self._call.invoke(schedule._stop, (state,), {}):
                return None
            state.idle_for += pause
            state.prepare_for_next_attempt()
        return pause if self.has_time(pause) else None


def _seconds(wait: object) -> float:
    """A wait below zero, as for a date that has just passed, means now."""
    if isinstance(wait, timedelta):
        wait = wait.total_seconds()
    return 0.0 if isinstance(wait, Real) and wait < 0 else options.seconds("wait", wait, zero=True)
