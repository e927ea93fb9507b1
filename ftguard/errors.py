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
    """The base of all ftguard's errors. Keyword arguments become attributes."""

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
    """No alternate passed. `failures` has the exception of each, the primary's first."""

    failures: Sequence[Exception] = ()


class Rejected(DetectedError):
    """The acceptance test turned `result` down."""

    result: Any = None
    version: str | None = None


class NoConsensus(DetectedError):
    """Too few results agree. `results` and `failures` say who answered what."""

    results: Mapping[str, Any]
    failures: Mapping[str, Exception]


class Unreasonable(DetectedError):
    """`value` failed the reasonableness check that `reason` names."""

    value: Any = None
    reason: str = ""


class SequenceError(DetectedError):
    """Control flow left its declared order (`kind` "jump"), or its code was hit ("upset")."""

    kind: str = "jump"
    expected: tuple[str, ...] = ()
    actual: Any = None


class CorruptState(DetectedError):
    """Redundant data is damaged beyond repair."""


class WatchdogTimeout(DetectedError, TimeoutError):
    """The deadline of `limit` seconds passed; `where` is the stack of the stuck code."""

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
    """A worker process ended mid-call, by `signal` or with `exitcode`."""

    signal: int | None = None
    exitcode: int | None = None
    where: str = ""


class GaveUp(FtguardError):
    """A supervisor has used up its restarts. `history` has each failure."""

    history: Sequence[Any] = ()


class StoreError(FtguardError):
    """A store could not be opened, read or written."""


class KeyConflict(FtguardError):
    """`key` was already used with other arguments."""

    key: Any = None


class InProgress(FtguardError):
    """Another live owner holds `key`."""

    key: Any = None


class InDoubt(FtguardError):
    """The call for `key` was cut short, so its effects may or may not have happened."""

    key: Any = None


class ReplayDiverged(FtguardError):
    """Replaying the journal's entry at `position` did not do what it first did."""

    position: int = 0


class RemoteError(FtguardError):
    """Stands in for an exception that could not be rebuilt in this process."""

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
