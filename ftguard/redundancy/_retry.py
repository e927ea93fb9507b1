"""`@retry`: the same function again, until it passes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from ftguard._core import options
from ftguard._core.agreement import Agreement
from ftguard._core.ambient import tell_witnesses
from ftguard._core.call import Function
from ftguard._core.guard import Decorator, decorator
from ftguard._core.inputs import Rollback
from ftguard._core.snapshot import Snapshot
from ftguard.redundancy._before_retry import BeforeRetry
from ftguard.redundancy._failures import On, failure_test
from ftguard.redundancy._reexpress import ByName, Reexpression
from ftguard.redundancy._schedule import THREE, Retries, Schedule, Stop, Wait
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
    stop: Stop = None,
    rollback: Rollback = False,
    state: object = (),
    reexpress: Function | Reexpression | None = None,
    before_retry: Function | None = None,
    name: str | None = None,
) -> Decorator:
    """Call the function again when it raises one of `on`, or `accept` rejects its result.

    The last exception comes out as itself, with a note of how many attempts were made. A last
    rejection is `Rejected`. Durations are seconds or a `timedelta`.

    Args:
        exceptions: The classes of `on`, without the keyword, as in `@retry(OSError)`.
        on: The exceptions to retry: classes, a function of the exception, or one of tenacity's
            conditions on exceptions. Either this or `accept` is required.
        accept: A test of the result, as for `recovery_block`. A result that fails it is retried.
        attempts: The most calls, the first included. `None` needs `within` or `stop`.
        wait: The time between attempts, `retry_after()`, or a tenacity wait strategy. By default
            it is 0.1 s, doubling up to 10 s, each cut at random by up to half.
        within: A budget for all attempts and waits, from the start of the first. No attempt
            starts after it, but one that is under way is not interrupted.
        stop: A tenacity stop strategy. It replaces the default of three attempts.
        rollback: What to put back after a failure: `True` for all arguments, or a list of
            parameter names.
        state: A list of further objects to put back.
        reexpress: Changes the input for the next attempt. It names the parameters that it
            changes, gets copies of their latest values, and returns the new ones, as a tuple if
            there are several. It may also ask for `old`, and for the coming `attempt`.
        before_retry: Runs after each wait, to reconnect or to log in again. Its parameters are
            filled by name: `error`, `attempt` (the number of the one that failed), `wait`, and any
            parameter of the function, `self` included, which wins if the names clash. If it raises
            one of `on`, that counts as a failed attempt. Any other exception ends the call.
        name: Names the guard in errors and events. By default it is the function's name.

    Returns:
        A decorator. On an `async def`, the hook and the strategies may be async too.

    Raises:
        TypeError: An option has the wrong type, or names a parameter that does not exist.
        ValueError: A number is out of range, or nothing bounds the attempts.

    Example:
        ```python
        class Client:
            @retry(on=ConnectionError, attempts=5, before_retry=lambda self: self.connect())
            def get(self, key): ...
        ```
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
        before_retry=options.optional_function("before_retry", before_retry),
        name=name,
    )


class Retry(SeriesGuard):
    technique = "retry"

    def __init__(
        self,
        target: Function,
        *,
        on: On,
        schedule: Schedule,
        reexpress: Any,
        before_retry: Function | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(target, copies=reexpress is not None, **shared)
        self._matches = failure_test(on)
        self._schedule = schedule
        self.is_timed = schedule.is_timed
        for option, strategy in schedule.strategies().items():
            self.check_companion(option, strategy)
        self._hook = None if before_retry is None else BeforeRetry(self, before_retry)
        is_ready = reexpress is None or isinstance(reexpress, Reexpression)
        self._reexpression: Reexpression | None = reexpress if is_ready else ByName(reexpress)
        if self._reexpression:
            self._reexpression._check(self.parameters)

    def version(self, series: Series) -> str:
        return f"attempt {series.notes.retries.made + 1 if series.notes else 1}"

    def attempt(self, series: Series) -> Any:
        series.arguments = series.inputs.lend()
        if series.notes is not None and series.notes.changed is not None:
            series.arguments = self.parameters.replaced(series.notes.changes(), *series.arguments)
        return series.call.invoke(None, *series.arguments)

    def is_failure(self, error: BaseException) -> bool:
        return self._matches(error)

    async def failed(self, series: Series) -> None:
        if series.notes is None:
            series.notes = _Notes(
                Retries(self._schedule, self.reporter, series.started, series.call)
            )
        retries: Retries = series.notes.retries
        # It is taken out, since a long run of retries must not hold every traceback.
        failure: Exception | None = series.failures.pop()
        while failure is not None:
            pause = await retries.pause_after(failure)
            if pause is None:
                retries.give_up(failure)
            await series.call.sleep(pause)
            failure = await self._run_hook(series, retries, failure, pause)
        if self._reexpression is not None:
            self._reexpress(self._reexpression, series, retries.made + 1)

    async def _run_hook(
        self, series: Series, retries: Retries, failure: Exception, pause: float
    ) -> Exception | None:
        """Gives the hook's own failure, if that is one to retry."""
        if self._hook is None:
            return None
        try:
            await self._hook.run(series.call, failure, retries.made, pause)
        except Exception as error:
            _chain(error, failure)
            if not self._matches(error):
                raise
            series.inputs.restore()
            tell_witnesses(error)
            return error
        if not retries.has_time():
            retries.give_up(failure)
        return None

    def _reexpress(self, strategy: Reexpression, series: Series, attempt: int) -> None:
        notes: _Notes = series.notes

        def latest() -> dict[str, Any]:
            return vars(series.inputs.old()) | notes.changes()

        proposed = strategy._propose(latest(), vars(series.inputs.old()), attempt)
        changes, before, same = notes.changes(), latest(), Agreement()
        # What comes back unchanged stays the caller's own object, which may be an output.
        for name, value in proposed.items():
            if type(value) is not type(before[name]) or not same(value, before[name]):
                changes[name] = value
        notes.changed = Snapshot(changes)


@dataclass(slots=True)
class _Notes:
    """What a call keeps from its first failure on."""

    retries: Retries
    changed: Snapshot | None = None  # the arguments that `reexpress` has replaced

    def changes(self) -> dict[str, Any]:
        return {} if self.changed is None else self.changed.copy()[0]


def _chain(error: BaseException, failure: Exception) -> None:
    """Show `failure` in the traceback of `error`, as if that had been raised in its handler."""
    earlier = {id(each) for each in _with_contexts(failure)}
    own = list(takewhile(lambda each: id(each) not in earlier, _with_contexts(error)))
    if own:
        object.__setattr__(own[-1], "__context__", failure)  # it may be frozen


def _with_contexts(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__context__
