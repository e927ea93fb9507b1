"""Users' functions whose parameters are filled from a call's arguments, such as `key=`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ftguard._core.call import Args, Call, Function, Kwargs
from ftguard._core.guard import Guard, check_guardable, is_async
from ftguard._core.parameters import VARIADIC, parameters_of

KeyOption = str | Callable[..., object] | None


def check_key(key: object, example: str = "order_id") -> None:
    if key is None or isinstance(key, str):
        return
    if not callable(key) or is_async(key):
        raise TypeError(
            f'key takes a parameter\'s name, as in key="{example}", or a plain function of the '
            f"arguments, as in key=lambda order: order.id; got {key!r}"
        )
    check_guardable(key, "key")


class Callback:
    """A user's function of the call's arguments: of those that it names, or else of them all."""

    def __init__(self, option: str, fn: Function, guard: Guard) -> None:
        self.fn = fn
        self._parameters = known = guard.parameters
        wanted = parameters_of(fn)
        self._names: list[str] | None = None
        if wanted is None or any(p.kind in (*VARIADIC, p.POSITIONAL_ONLY) for p in wanted):
            return
        unknown = [p.name for p in wanted if p.name not in known.names and p.default is p.empty]
        if not unknown:
            self._names = [p.name for p in wanted if p.name in known.names]
        elif len(wanted) != len(known.names) and "args" not in known.names:
            known.require(option, unknown[0])

    def arguments(self, call: Call) -> tuple[Args, Kwargs]:
        if self._names is None:
            return call.args, call.kwargs
        return (), {n: self._parameters.pick(n, call.args, call.kwargs) for n in self._names}


def key_reader(key: str | Function, guard: Guard) -> Callable[[Call], Any]:
    """A function that gives a call's key."""
    parameters = guard.parameters
    if isinstance(key, str):
        parameters.require("key", key)
        return lambda call: parameters.pick(key, call.args, call.kwargs)
    callback = Callback("key", key, guard)

    def read(call: Call) -> Any:
        args, kwargs = callback.arguments(call)
        return callback.fn(*args, **kwargs)

    return read
