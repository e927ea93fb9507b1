"""Which entry of a store a call belongs to: the guard's stored name, and the call's key."""

from __future__ import annotations

import inspect
from functools import partial
from types import MethodType
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Args, Call, Function, Kwargs, Unguardable
from ftguard._core.guard import Guard, check_guardable, is_async
from ftguard._core.parameters import VARIADIC, parameters_of
from ftguard.durable.stores._rows import Entry

KeyOption = str | Function | None

_ANY_ARGUMENTS = inspect.signature(lambda *args, **kwargs: None)
_LABEL_LENGTH = 120


def check_key(key: object) -> None:
    if key is None or isinstance(key, str):
        return
    if not callable(key) or is_async(key):
        raise TypeError(
            'key takes a parameter\'s name, as in key="order_id", or a plain function of the '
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


class Identity:
    def __init__(self, guard: Guard, kind: str, name: str | None, key: KeyOption) -> None:
        # Not the guard itself: with no cycle, a section that is dropped gives up its name at once.
        self._label, self._parameters = guard.name, guard.parameters
        self._kind = kind
        self.body, self._owner, self._bound = unwrap(guard.target)
        self.name = name or keys.stable_name(self.body)
        if isinstance(key, str):
            guard.parameters.require("key", key)
        self._key = Callback("key", key, guard) if callable(key) else key
        has_signature = parameters_of(guard.target) is not None
        self._signature = inspect.signature(guard.target) if has_signature else _ANY_ARGUMENTS

    def arguments(self, call: Call) -> dict[str, Any]:
        """The arguments by name, a partial's among them, without `self`."""
        try:
            named = keys.bind(self._signature, call.args, call.kwargs)
        except TypeError as error:
            raise Unguardable(f"{self._label}(): {error}") from None
        if self._parameters.is_method:
            named.pop(self._parameters.names[0], None)
        return {**self._bound, **named}

    def parts(self, call: Call) -> dict[str, Any]:
        """What identifies a call that has no key."""
        return {**self.arguments(call), "self": self._instance(call)}

    def entry(self, call: Call, version: object = None) -> tuple[Entry, Any]:
        """A new entry for this call, and the key that its user gave, if any."""
        key, labels = None, []
        if self._key is None:
            parts = self.parts(call)
        else:
            key = self._given_key(call)
            parts, labels = {"key": key}, [repr(key)[:_LABEL_LENGTH]]
        if version is not None:
            labels.append(f"version {version!r}")
        digests = {name: self._digest(name, value) for name, value in parts.items()}
        label = " ".join(labels).encode(errors="replace").decode().replace("\0", "")
        return Entry.new(self._kind, self.name, keys.digest((digests, version)), label), key

    def _given_key(self, call: Call) -> Any:
        if isinstance(self._key, Callback):
            args, kwargs = self._key.arguments(call)
            key = self._key.fn(*args, **kwargs)
        else:
            key = self._parameters.pick(str(self._key), call.args, call.kwargs)
        if key is None or (isinstance(key, str | bytes) and not key):
            raise ValueError(
                f"{self._label}: this call's key is {key!r}, which unrelated calls would "
                "share; give each piece of work a key of its own"
            )
        return key

    def _instance(self, call: Call) -> Any:
        parameters, instance = self._parameters, self._owner
        if parameters.is_method:
            instance = parameters.pick(parameters.names[0], call.args, call.kwargs)
        if isinstance(instance, type):
            return keys.stable_name(instance)
        kind: Any = type(instance)
        is_plain = kind.__new__ is object.__new__ and not hasattr(kind, "__ftguard_key__")
        return keys.stable_name(kind) if is_plain and not instance.__getstate__() else instance

    def _digest(self, name: str, value: object) -> str:
        try:
            return keys.digest(value)
        except keys.Unstable as error:
            what = "the key" if self._key else f"the argument {name!r}"
            raise Unguardable(
                f"{self._label}: {what} cannot identify this call in another process, since "
                f"{error}. Use key= to name the call with plain data, as in "
                'key="job_id" or key=lambda order: order.id.'
            ) from None


def unwrap(target: Any) -> tuple[Any, Any, dict[str, Any]]:
    """The definition behind a callable, the object it is bound to, and a partial's arguments."""
    owner, bound = None, dict[str, Any]()
    for _ in range(100):  # `__wrapped__` can loop
        if type(target) is MethodType:
            owner, target = target.__self__, target.__func__
        elif hasattr(target, "__wrapped__"):
            target = target.__wrapped__
        elif isinstance(target, partial):
            bound = {**target.keywords, **bound}
            if target.args:
                bound[f"partial {len([n for n in bound if ' ' in n])}"] = target.args
            target = target.func
        else:
            break
    if not hasattr(target, "__qualname__"):
        owner, target = target, type(target)
    return target, owner, bound
