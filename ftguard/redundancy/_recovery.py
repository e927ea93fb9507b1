"""`@recovery_block`: the primary, then each alternate, until one passes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ftguard._core import options
from ftguard._core.call import Call, Function
from ftguard._core.checked import Answer, HeadStart
from ftguard._core.guard import Decorator, decorator
from ftguard._core.inputs import Inputs, Rollback
from ftguard.errors import (
    DetectedError,
    InDoubt,
    InProgress,
    KeyConflict,
    RecoveryFailed,
    Rejected,
    SequenceError,
)
from ftguard.redundancy._failures import On, failure_test
from ftguard.redundancy._lockout import Lockout, Lockouts, checked_lockout
from ftguard.redundancy._series import Series, SeriesGuard
from ftguard.redundancy._versions import Version, function_list, named_versions, runner

# The primary's effect may have happened, so an alternate could make it twice.
_UNSETTLED = (InDoubt, InProgress, KeyConflict)


def recovery_block(
    alternates: Iterable[Version] = (),
    accept: Function | None = None,
    on: On = Exception,
    rollback: Rollback = True,
    state: object = (),
    timeout: options.Duration | None = None,
    isolate: bool = False,
    lockout: Lockout | int | None = None,
    *,
    name: str | None = None,
) -> Decorator:
    """When the function raises or `accept` rejects its result, roll back and try each alternate.

    Args:
        alternates: The functions to try after the decorated one, in order. They get the same
            arguments. An `async def` may have plain alternates.
        accept: The acceptance test. It gets the result first. Further parameters are filled by
            name: any parameter of the function, as it is now, and `old`, whose attributes are
            copies of the arguments as they were on entry. Without a test, only exceptions are
            failures.
        on: The exceptions that are failures: classes, or a function of the exception. Others roll
            back and go on. The block's own timeout, a dead worker and a `SequenceError` always
            are failures; `InDoubt`, `InProgress` and `KeyConflict` only if named here.
        rollback: What to roll back: True for all arguments, a list of parameter names, or False.
        state: A list of further objects to roll back, such as a global cache.
        timeout: A limit for each alternate, in seconds or as a `timedelta`, enforced as by a
            `watchdog`.
        isolate: Run each alternate in a worker process, on copies of the arguments, so that a
            crash is a failure like any other. The test runs in the caller's process, and sees the
            arguments unchanged. An alternate that returns None after changing its copy gets a
            `RollbackWarning`.
        lockout: Leave out an alternate that keeps failing: a `Lockout`, or a number of failures
            in a row.
        name: Names the guard in errors and events; by default the function's name.

    Returns:
        A decorator. The guarded function returns the first result that passes.

    Raises:
        RecoveryFailed: From a call in which none passed. The state is as on entry.
        CorruptState: From a call whose saved state or result was damaged beyond repair.
        TypeError: There is neither an alternate nor a test, the test names something unknown, or
            an alternate cannot take the arguments.

    Example:
        >>> @recovery_block([sorted], accept=lambda result, old: len(result) == len(old.xs))
        ... def quick_sort(xs):
        ...     return sorted(set(xs))  # a bug: it loses duplicates
        >>> quick_sort([3, 1, 3])
        [1, 3, 3]
    """
    form = "@recovery_block(alternates=[fallback], accept=test)"
    alternates = function_list("alternates", alternates, form)
    if not alternates and accept is None and timeout is None and not isolate:
        raise TypeError(f"a recovery block needs alternates or an acceptance test: write {form}")
    failure_test(on)
    return decorator(
        RecoveryBlock,
        alternates=alternates,
        accept=options.optional_function("accept", accept),
        on=on,
        rollback=rollback,
        state=state,
        timeout=options.optional_seconds("timeout", timeout),
        isolate=options.flag("isolate", isolate),
        lockout=checked_lockout(lockout),
        name=name,
    )


class RecoveryBlock(SeriesGuard):
    technique = "recovery_block"

    def __init__(
        self,
        target: Function,
        *,
        alternates: tuple[Function, ...],
        on: On,
        timeout: float | None,
        isolate: bool,
        lockout: Lockout | None,
        **shared: Any,
    ) -> None:
        super().__init__(target, **shared)
        versions = named_versions(self, "alternates", alternates)
        self._names, self._functions = tuple(versions), tuple(versions.values())
        self._matches = failure_test(on)
        kinds = on if isinstance(on, (tuple, list)) else (on,)
        self._names_unsettled = any(kind in _UNSETTLED for kind in kinds)
        self._run = runner(self.name, timeout, isolate)
        self._lockouts = Lockouts(lockout, versions, self) if lockout else None
        self.takes_shortcut &= timeout is None and not isolate and lockout is None

    def decide(self, call: Call, inputs: Inputs, head_start: HeadStart | None) -> Any:
        if self._lockouts is None:
            return super().decide(call, inputs, head_start)
        return self._decide_with(self._lockouts, Series(call, inputs, 0.0))

    async def _decide_with(self, lockouts: Lockouts, series: Series) -> Answer:
        with lockouts.for_call(series.call) as series.notes:
            return await self._go_on(series)

    def version(self, series: Series) -> str:
        return self._names[len(series.failures)]

    def attempt(self, series: Series) -> Any:
        if self._lockouts and (refusal := series.notes.refusal(self.version(series))):
            raise refusal
        series.arguments = series.inputs.lend()
        return self._run(series.call, self._functions[len(series.failures)], *series.arguments)

    def is_failure(self, error: BaseException) -> bool:
        # What this guard itself detects is a failure whatever `on` says.
        is_own = getattr(error, "guard", None) == self.name and isinstance(error, DetectedError)
        if isinstance(error, _UNSETTLED) and not self._names_unsettled:
            return False
        return is_own or isinstance(error, SequenceError) or self._matches(error)

    def passed(self, series: Series) -> None:
        if self._lockouts:
            series.notes.passed(self.version(series))

    async def failed(self, series: Series) -> None:
        failures = series.failures
        version, failure = self._names[len(failures) - 1], failures[-1]
        is_last = len(failures) == len(self._names)
        sat_out = self._lockouts is not None and version in series.notes.refused
        if is_last or not sat_out:
            kind: Any = "gave_up" if is_last else "fallback"
            self.reporter.emit(kind, version=version, attempt=len(failures), error=failure)
        if self._lockouts:
            series.notes.failed(version)
        if is_last:
            pairs = zip(self._names, failures, strict=True)
            summary = ", ".join(f"{name}: {_summary(error)}" for name, error in pairs)
            raise RecoveryFailed(
                f"no alternate passed ({summary}). See .failures for each one's traceback.",
                guard=self.name,
                failures=failures,
            ) from ExceptionGroup("the failure of each alternate", failures)


def _summary(error: Exception) -> str:
    if isinstance(error, Rejected) and error.__cause__ is not None:
        return f"the acceptance test raised {type(error.__cause__).__name__}"
    return type(error).__name__
