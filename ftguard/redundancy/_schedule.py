"""When to try again, and how long to wait first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ftguard._core import clock, options
from ftguard._core.reporter import Reporter
from ftguard.errors import Rejected

Wait = options.Duration | Callable[[Any], float] | None


class _Default(int):
    """Tells the default number of attempts from the same number asked for."""


THREE = _Default(3)


class Schedule:
    def __init__(
        self,
        attempts: int | None,
        wait: Wait,
        within: options.Duration | None,
        stop: Callable[[Any], bool] | None,
    ) -> None:
        self._stop = options.optional_function("stop", stop)
        self._within = options.optional_seconds("within", within)
        if attempts is None and within is None and stop is None:
            raise ValueError("attempts=None needs another bound, as in within=60")
        unbounded = attempts is None or (type(attempts) is _Default and stop is not None)
        self._attempts = None if unbounded else options.count("attempts", attempts)
        for option, strategy in (("wait", wait), ("stop", stop)):
            if isinstance(strategy, type):
                raise TypeError(f"write {option}={strategy.__name__}(...), with parentheses")
        is_fixed = wait is not None and not callable(wait)
        self._wait: Any = options.seconds("wait", wait, zero=True) if is_fixed else wait
        self.is_timed = within is not None or stop is not None or callable(wait)

    def pause_or_raise(
        self, reporter: Reporter, failure: Exception, made: int, started: float
    ) -> float:
        """Report the failure of attempt number `made`, and give the wait before the next."""
        pause = self._pause(failure, made, started)
        if pause is not None:
            reporter.emit("retry", attempt=made, error=failure, wait=round(pause, 6))
            return pause
        reporter.emit("gave_up", attempt=made, error=failure)
        note = f"{reporter.name}: gave up after {made} attempt{'s' * (made != 1)}"
        try:
            if note not in getattr(failure, "__notes__", ()):
                failure.add_note(note)
        except (AttributeError, TypeError):
            pass  # a frozen exception still comes out as itself
        raise failure

    def _pause(self, failure: Exception, made: int, started: float) -> float | None:
        if self._attempts is not None and made >= self._attempts:
            return None
        state = None
        if callable(self._wait) or self._stop is not None:
            state = _tenacity_state(failure, made, started)
        if callable(self._wait):
            pause = options.seconds("wait", self._wait(state), zero=True)
        else:
            pause = clock.backoff(made) if self._wait is None else self._wait
        if state is not None and self._stop is not None:
            state.upcoming_sleep = pause
            if self._stop(state):
                return None
        if self._within is not None and clock.now() - started + pause >= self._within:
            return None
        return pause


def _tenacity_state(failure: Exception, made: int, started: float) -> Any:
    from tenacity import RetryCallState, Retrying

    state = RetryCallState(Retrying(), None, (), {})
    state.attempt_number = made
    if isinstance(failure, Rejected):
        state.set_result(failure.result)
    else:
        state.set_exception((type(failure), failure, failure.__traceback__))
    state.start_time, state.outcome_timestamp = started, clock.now()
    return state
