"""An exception's way from a worker to its parent."""

from __future__ import annotations

import traceback
from contextlib import suppress
from typing import Any, NamedTuple

from ftguard._workers import shipping
from ftguard.errors import RemoteError, _shown


class Undeliverable(TypeError):
    """A call or its result did not survive the trip. Running it again would not help."""


class Packed(NamedTuple):
    payload: bytes | None
    type_name: str
    message: str
    traceback: str


def pack(error: BaseException) -> Packed:
    message = _shown(error, str)
    text = "".join(traceback.format_exception(error))
    return Packed(_faithful_payload(error, message), type(error).__qualname__, message, text)


def unpack(packed: Packed, guard: str | None) -> BaseException:
    """The exception itself if it can be rebuilt, else a RemoteError that describes it."""
    error: BaseException | None = None
    if packed.payload is not None:
        with suppress(Exception):
            error = shipping.loads(packed.payload)
    if error is None:
        error = RemoteError(
            f"{packed.type_name}: {packed.message}",
            guard=guard,
            type_name=packed.type_name,
            remote_traceback=packed.traceback,
        )
        error.message = packed.message
    with suppress(Exception):  # a frozen dataclass takes no notes
        error.add_note(f"Raised in a worker process:\n{packed.traceback.rstrip()}")
    return error


def _faithful_payload(error: BaseException, message: str) -> bytes | None:
    for form in (error, _WithoutInit(error)):
        with suppress(Exception):
            payload = shipping.dumps(form, to_parent=True)
            copy = shipping.loads_own(payload)
            # One whose message shows an address never reads the same twice.
            if type(copy) is type(error) and (form is not error or _shown(copy, str) == message):
                return payload
    return None


class _WithoutInit:
    """Pickles an exception whose `__init__` does not take its own `args`."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        return _assemble, (
            type(error),
            _builtin_base(type(error)).__reduce__(error)[1],
            vars(error),
        )


def _builtin_base(kind: type[BaseException]) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins")


def _assemble(kind: type[BaseException], args: tuple[Any, ...], state: dict[str, Any]) -> Any:
    base = _builtin_base(kind)
    error = base.__new__(kind, *args)
    base.__init__(error, *args)
    vars(error).update(state)
    return error
