"""Every error that ftguard raises. Each names its guard and survives `pickle`."""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

__all__ = [
    "CircuitOpen",
    "CorruptState",
    "DetectedError",
    "FtguardError",
    "GaveUp",
    "InDoubt",
    "InProgress",
    "KeyConflict",
    "NoConsensus",
    "RecoveryFailed",
    "Rejected",
    "RemoteError",
    "ReplayDiverged",
    "RollbackWarning",
    "SequenceError",
    "StoreError",
    "Unreasonable",
    "WatchdogTimeout",
    "WorkerDied",
]


class FtguardError(Exception):
    """The base of all ftguard's errors. Each survives `pickle`.

    Args:
        message: What happened.
        guard: The name of the guard, which is put before the message.
        **data: Further facts, which become attributes.

    Attributes:
        guard: The name of the guard that raised it, or `None`.
    """

    guard: str | None

    def __init__(self, message: str = "", /, *, guard: str | None = None, **data: Any) -> None:
        super().__init__(f"{guard}: {message}" if guard else message)
        self.guard = guard
        vars(self).update(data)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: _portable(value) for name, value in vars(self).items()}
        return _rebuild, (type(self), self.args, state, _portable(self.__cause__))


class DetectedError(FtguardError):
    """A guard caught a fault that it could not mask."""


class RecoveryFailed(DetectedError):
    """No alternate of a recovery block passed.

    Attributes:
        failures: The exception of each alternate, the primary's first.
    """

    failures: Sequence[Exception] = ()


class Rejected(DetectedError):
    """An acceptance test turned a result down.

    Attributes:
        result: The result that failed the test.
        version: The name of the function, or the attempt, that gave it.
    """

    result: Any = None
    version: str | None = None


class NoConsensus(DetectedError):
    """Too few versions agree.

    Attributes:
        results: The result of each version that gave one, by its name.
        failures: The exception of each version that failed or was locked out, by its name.
    """

    results: Mapping[str, Any]
    failures: Mapping[str, Exception]


class Unreasonable(DetectedError):
    """A value failed a reasonableness check.

    Attributes:
        value: The value.
        reason: The name of the check that it failed.
    """

    value: Any = None
    reason: str = ""


class SequenceError(DetectedError):
    """Sections of code ran out of their declared order.

    Attributes:
        kind: `"jump"` if control went astray, or `"upset"` if the code that marks the position was
            itself damaged.
        expected: The sections that were allowed.
        actual: The section that was entered or left, or `None` for `finish()`.
    """

    kind: str = "jump"
    expected: tuple[str, ...] = ()
    actual: str | None = None


class CorruptState(DetectedError):
    """Redundant data is damaged beyond repair."""


class WatchdogTimeout(DetectedError, TimeoutError):
    """A time limit passed. It is also a `TimeoutError`.

    Attributes:
        limit: The limit, in seconds.
        elapsed: The seconds until the code had stopped.
        where: The stack of the code when time ran out, as in a traceback.
    """

    limit: float = 0.0
    elapsed: float = 0.0
    where: str = ""


class CircuitOpen(DetectedError):
    """A circuit breaker refused the call, which was not made.

    Attributes:
        retry_after: Seconds until the breaker may let a call through.
    """

    retry_after: float = 0.0


class WorkerDied(DetectedError):
    """A worker process ended in the middle of a call.

    Attributes:
        signal: The signal that killed it, or `None`.
        exitcode: Its exit code, or `None` if a signal killed it.
        where: The stack at which it crashed, if that is known.
    """

    signal: int | None = None
    exitcode: int | None = None
    where: str = ""


class GaveUp(FtguardError):
    """A supervisor has used up its restarts.

    Attributes:
        history: The exception of each failure, oldest first; at least the last 100.
    """

    history: Sequence[Exception] = ()


class StoreError(FtguardError):
    """A store could not be opened, read or written."""


class KeyConflict(FtguardError):
    """A key was already used with other arguments.

    Attributes:
        key: The key.
    """

    key: Any = None


class InProgress(FtguardError):
    """Another call, which is still alive, holds the key.

    Attributes:
        key: The key.
    """

    key: Any = None


class InDoubt(FtguardError):
    """An earlier call with this key was cut short, so its effects may or may not have happened.

    Attributes:
        key: The key.
        id: The key's id in the store, for `ftguard.durable.resolve` or `ftguard store resolve`.
    """

    key: Any = None
    id: str = ""


class ReplayDiverged(FtguardError):
    """Replaying a journal's transaction did not do what it first did.

    Attributes:
        position: The number of that transaction in the journal.
    """

    position: int = 0


class RemoteError(FtguardError):
    """Stands in for an exception that could not be rebuilt in this process.

    Attributes:
        type_name: The name of its class.
        message: Its message.
        remote_traceback: Its traceback, as text.
    """

    type_name: str = ""
    message: str = ""
    remote_traceback: str = ""


class RollbackWarning(UserWarning):
    """Some data cannot be rolled back or copied, so attempts share it."""


def _rebuild(
    cls: type[FtguardError], args: tuple[Any, ...], state: dict[str, Any], cause: Any
) -> FtguardError:
    error = cls.__new__(cls)
    error.args = args
    vars(error).update(state)
    if cause is not None:
        error.__cause__ = cause
    return error


def _portable(value: Any, depth: int = 3) -> Any:
    """`value` if it survives `pickle`, else the nearest thing that does."""
    if isinstance(value, FtguardError):
        return value
    if depth and type(value) in (list, tuple):
        return type(value)(_portable(item, depth - 1) for item in value)
    if depth and type(value) is dict:
        return {_portable(key, 0): _portable(item, depth - 1) for key, item in value.items()}
    try:
        copy = pickle.loads(pickle.dumps(value))
        # An exception whose __init__ formats its message comes back with it formatted twice.
        if not isinstance(value, BaseException) or str(copy) == str(value):
            return value
    except Exception:
        pass
    return _stand_in(value) if isinstance(value, BaseException) else _shown(value, repr)


def _stand_in(error: BaseException) -> RemoteError:
    name, message = type(error).__qualname__, _shown(error, str)
    text = "".join(traceback.format_exception(error))
    stand_in = RemoteError(
        f"{name}: {message}", type_name=name, message=message, remote_traceback=text
    )
    stand_in.add_note(text)
    return stand_in


def _shown(value: object, show: Any) -> str:
    try:
        return str(show(value))
    except Exception:
        return f"<{type(value).__qualname__}>"
