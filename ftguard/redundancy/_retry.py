"""`@retry` for a function, and `attempts()` for a block."""

from __future__ import annotations

from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

from ftguard._core import clock, options
from ftguard._core.agreement import Agreement
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import Function
from ftguard._core.guard import Decorator, decorator
from ftguard._core.inputs import Rollback, checked_state
from ftguard._core.reporter import Reporter
from ftguard._core.snapshot import Snapshot
from ftguard._core.transaction import transaction
from ftguard.redundancy._failures import On, failure_test
from ftguard.redundancy._reexpress import ByName, Reexpression
from ftguard.redundancy._schedule import THREE, Schedule, Wait
from ftguard.redundancy._series import Series, SeriesGuard


def retry(
    exceptions: On | None = None,
    /,
    *,
    on: On | None = None,
    accept: Function | None = None,
    attempts: int | None = THREE,
    wait: Wait = None,
    within: options.Duration | None = None,
    stop: Callable[[Any], bool] | None = None,
    rollback: Rollback = False,
    state: Any = (),
    reexpress: Function | Reexpression | None = None,
    name: str | None = None,
) -> Decorator:
    """Call the function again when it raises one of `on`, or `accept` rejects its result.

    The last exception comes out as itself; a last rejection is `Rejected`.
    """
    if on is None and isinstance(exceptions, (type, tuple, list)):
        on, exceptions = exceptions, None  # `@retry(OSError)`; a function here is a bare `@retry`
    if exceptions is not None or (on is None and accept is None):
        raise TypeError(
            "say what to retry: write @retry(on=OSError, attempts=3) or @retry(accept=test)"
        )
    failure_test(() if on is None else on)
    return decorator(
        Retry,
        on=() if on is None else on,
        accept=options.optional_function("accept", accept),
        schedule=Schedule(attempts, wait, within, stop),
        rollback=rollback,
        state=state,
        reexpress=reexpress,
        name=name,
    )


class Retry(SeriesGuard):
    technique = "retry"

    def __init__(
        self, target: Function, *, on: On, schedule: Schedule, reexpress: Any, **shared: Any
    ) -> None:
        super().__init__(target, copies=reexpress is not None, **shared)
        self._matches = failure_test(on)
        self._schedule = schedule
        self.is_timed = schedule.is_timed
        is_ready = reexpress is None or isinstance(reexpress, Reexpression)
        self._reexpression: Reexpression | None = reexpress if is_ready else ByName(reexpress)
        if self._reexpression:
            self._reexpression._check(self.parameters)

    def version(self, series: Series) -> str:
        return f"attempt {len(series.failures) + 1}"

    def attempt(self, series: Series) -> Any:
        series.arguments = series.inputs.lend()
        if series.notes is not None:
            series.arguments = self.parameters.replaced(series.notes.copy()[0], *series.arguments)
        return series.call.invoke(None, *series.arguments)

    def is_failure(self, error: BaseException) -> bool:
        return self._matches(error)

    async def failed(self, series: Series) -> None:
        made = len(series.failures)
        pause = self._schedule.pause_or_raise(
            self.reporter, series.failures[-1], made, series.started
        )
        if self._reexpression is not None:
            self._reexpress(self._reexpression, series, made + 1)
        series.failures[-1] = _COUNTED  # a long run of retries must not hold every traceback
        await series.call.sleep(pause)

    def _reexpress(self, strategy: Reexpression, series: Series, attempt: int) -> None:
        def latest() -> dict[str, Any]:
            return vars(series.inputs.old()) | (series.notes.copy()[0] if series.notes else {})

        proposed = strategy._propose(latest(), vars(series.inputs.old()), attempt)
        changes, before, same = (
            series.notes.copy()[0] if series.notes else {},
            latest(),
            Agreement(),
        )
        # What comes back unchanged stays the caller's own object, which may be an output.
        for name, value in proposed.items():
            if type(value) is not type(before[name]) or not same(value, before[name]):
                changes[name] = value
        series.notes = Snapshot(changes)


_COUNTED = Exception()


class attempts:
    """Retries a block: `for attempt in attempts(on=OSError):` and, inside, `with attempt:`.

    `async for` waits without blocking. `state` is rolled back after each failure.
    """

    def __init__(
        self,
        *,
        on: On,
        attempts: int | None = THREE,
        wait: Wait = None,
        within: options.Duration | None = None,
        stop: Callable[[Any], bool] | None = None,
        state: Any = (),
        name: str | None = None,
    ) -> None:
        self._matches = failure_test(on)
        self._schedule = Schedule(attempts, wait, within, stop)
        self._state = checked_state(state)
        self._reporter = Reporter(name or "attempts", "retry")

    def __iter__(self) -> Attempt:
        return Attempt(self)

    def __aiter__(self) -> Attempt:
        return Attempt(self)


class Attempt:
    """One loop's progress. `number` counts from 1."""

    def __init__(self, plan: attempts) -> None:
        self.number = 0
        self._plan = plan
        self._started = clock.now()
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
        self._pause = plan._schedule.pause_or_raise(
            plan._reporter, error, self.number, self._started
        )
        return True
