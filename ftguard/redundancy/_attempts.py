"""`attempts()`: retries of a block."""

from __future__ import annotations

from types import TracebackType
from typing import Self

from ftguard._core import clock, options
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import drive
from ftguard._core.guard import is_async
from ftguard._core.inputs import checked_state
from ftguard._core.reporter import Reporter
from ftguard._core.transaction import transaction
from ftguard.redundancy._failures import On, failure_test
from ftguard.redundancy._schedule import THREE, Retries, Schedule, Stop, Wait


class attempts:
    """Retries a block: `for attempt in attempts(on=OSError):` and, inside, `with attempt:`.

    With `async for`, the waits do not block. The last exception comes out as itself.

    Args:
        on: The exceptions to retry, as for `retry`.
        attempts: The most times that the block runs. `None` needs `within` or `stop`.
        wait: The time between attempts, as for `retry`. A strategy must be a plain function.
        within: A budget for all attempts and waits, in seconds or as a `timedelta`.
        stop: A tenacity stop strategy. It replaces the default of three attempts.
        state: A list of objects to put back after each failure.
        name: Names the guard in errors and events.

    Raises:
        TypeError: An option has the wrong type, or the loop's body has no `with attempt:`.
        ValueError: A number is out of range, or nothing bounds the attempts.

    Example:
        ```python
        for attempt in attempts(on=OSError, attempts=5):
            with attempt:
                connect()
        ```
    """

    def __init__(
        self,
        *,
        on: On,
        attempts: int | None = THREE,
        wait: Wait = None,
        within: options.Duration | None = None,
        stop: Stop = None,
        state: object = (),
        name: str | None = None,
    ) -> None:
        self._matches = failure_test(on)
        self._schedule = Schedule(attempts, wait, within, stop)
        for option, strategy in self._schedule.strategies().items():
            if is_async(strategy):
                raise TypeError(f"{option} is async, and `with attempt:` cannot await; use @retry")
        self._state = checked_state(state)
        self._reporter = Reporter(name or "attempts", "retry")

    def __iter__(self) -> Attempt:
        return Attempt(self)

    def __aiter__(self) -> Attempt:
        return Attempt(self)


class Attempt:
    """What a loop over `attempts()` gives; put the block inside `with attempt:`.

    Attributes:
        number: The number of this attempt, counted from 1.
    """

    def __init__(self, plan: attempts) -> None:
        self.number = 0
        self._plan = plan
        self._started = clock.now()
        self._retries: Retries | None = None
        self._pause: float | None = None
        self._was_entered = True
        self._undo = transaction(*plan._state, name=plan._reporter.name) if plan._state else None
        plan._reporter.calls += 1

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Self:
        if not self._advance():
            raise StopIteration
        if self._pause is not None:
            clock.sleep(self._pause)
        return self

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Self:
        if not self._advance():
            raise StopAsyncIteration
        if self._pause is not None:
            await clock.async_sleep(self._pause)
        return self

    def _advance(self) -> bool:
        if not self._was_entered:
            raise TypeError("the loop's body is unguarded: put it inside `with attempt:`")
        if self.number and self._pause is None:
            return False
        self.number += 1
        self._was_entered = False
        return True

    def __enter__(self) -> Self:
        self._was_entered, self._pause = True, None
        if self._undo:
            self._undo.__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        plan = self._plan
        if self._undo:
            self._undo._close(error)
        if not isinstance(error, Exception) or not plan._matches(error):
            return False
        tell_witnesses(error)
        self._retries = self._retries or Retries(plan._schedule, plan._reporter, self._started)
        self._pause = drive(self._retries.pause_after(error))
        if self._pause is None:
            self._retries.give_up(error)
        return True
