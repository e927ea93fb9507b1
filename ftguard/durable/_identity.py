"""Which entry of a store a call belongs to: the guard's stored name, and the call's key."""

from __future__ import annotations

import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Call, Unguardable
from ftguard._core.callbacks import Callback, KeyOption
from ftguard._core.guard import Guard
from ftguard._core.parameters import parameters_of, signature_of
from ftguard.durable._origin import Facts, Origin, unwrap, warn
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._rows import Entry

_ANY_ARGUMENTS = inspect.signature(lambda *args, **kwargs: None)
_LABEL_LENGTH = 120


class Identity:
    """How one guard names its calls."""

    def __init__(self, guard: Guard, kind: str, name: str | None, key: KeyOption) -> None:
        # Not the guard itself: with no cycle, a guard that is dropped gives up its name at once.
        self.label, self._parameters = guard.name, guard.parameters
        self.kind = kind
        self.told: set[type] = set()  # the types that it has said it cannot see
        body, self._owner, self._bound = unwrap(guard.target)
        self.name = name or keys.stable_name(body)
        self.origin = None if name else Origin(self.name, body, is_job=kind != "section")
        if isinstance(key, str):
            guard.parameters.require("key", key)
        self.key_option = Callback("key", key, guard) if callable(key) else key
        has_signature = parameters_of(guard.target) is not None
        self._signature = signature_of(guard.target) if has_signature else _ANY_ARGUMENTS
        self.defaults = {
            parameter.name: parameter.default
            for parameter in self._signature.parameters.values()
            if parameter.default is not parameter.empty and _is_stable(parameter.default)
        }
        # Taken now, since the body may change a default that is a list.
        self.default_marks = {n: keys.fingerprint(value)[0] for n, value in self.defaults.items()}

    def arguments(self, call: Call) -> dict[str, Any]:
        """The arguments that are not at their defaults, a partial's among them, without `self`."""
        try:
            named = keys.bind(self._signature, call.args, call.kwargs)
        except TypeError as error:
            raise Unguardable(f"{self.label}(): {error}") from None
        if self._parameters.is_method:
            named.pop(self._parameters.names[0], None)
        return {**self._bound, **named}

    def was_passed(self, call: Call, name: str) -> bool:
        return name in self._signature.bind(*call.args, **call.kwargs).arguments

    def parts(self, call: Call) -> dict[str, Any]:
        """What identifies a call that has no key."""
        instance = self._instance(call)
        kind: Any = type(instance)
        is_plain = kind.__new__ is object.__new__ and not hasattr(kind, "__ftguard_key__")
        if isinstance(instance, type):
            instance = keys.stable_name(instance)
        elif is_plain and not instance.__getstate__():
            instance = keys.stable_name(kind)
        return {**self.arguments(call), "self": instance}

    def origin_of(self, call: Call) -> Facts:
        return self.origin.facts(self._instance(call)) if self.origin else {}

    def key_of(self, call: Call) -> Any:
        """The key that the user gave to this call, or None."""
        option = self.key_option
        if option is None:
            return None
        if isinstance(option, Callback):
            args, kwargs = option.arguments(call)
            key, is_constant = option.fn(*args, **kwargs), not args and not kwargs
        else:
            key, is_constant = self._parameters.pick(option, call.args, call.kwargs), False
        is_missing = key is None or (isinstance(key, str | bytes) and not key)
        if is_missing or (_is_blank(key) and not is_constant):
            message = (
                f"{self.label}: this call's key is {key!r}, which unrelated calls would "
                "share; give each piece of work a key of its own"
            )
            if is_missing or self.kind == "section":
                raise ValueError(message)
            warn(message)  # a job from `None` to `None` may be the job that does everything
        return key

    def _instance(self, call: Call) -> Any:
        if self._parameters.is_method:
            return self._parameters.pick(self._parameters.names[0], call.args, call.kwargs)
        return self._owner


class Work:
    """One call, as a store knows it."""

    def __init__(self, identity: Identity, call: Call, version: object = None) -> None:
        self._identity = identity
        self._version = version
        self.key = identity.key_of(call)
        self._parts = identity.parts(call) if self.key is None else {"key": self.key}
        self._encoder = keys.Encoder(strict=True)
        self.digests = {name: self._digest(name, value) for name, value in self._parts.items()}
        self._origin = identity.origin_of(call)
        labels = [] if self.key is None else [repr(self.key)[:_LABEL_LENGTH]]
        if version is not None:
            labels.append(f"version {version!r}")
        self._label = " ".join(labels).encode(errors="replace").decode().replace("\0", "")
        self.entry = self.entry_for(self.digests)

    def entry_for(
        self, digests: dict[str, str], digest: Callable[[Any], str] = keys.digest
    ) -> Entry:
        identity = self._identity
        return Entry.new(
            identity.kind, identity.name, digest((digests, self._version)), self._label
        )

    def detail(self, **facts: object) -> str:
        """The facts to keep in a new entry."""
        origin = {"origin": self._origin} if self._origin else {}
        return json.dumps({"encoding": keys.ENCODING, **origin, **facts})

    def check_origin(self, found: Entry, conflict: Callable[[str], Exception]) -> None:
        if origin := self._identity.origin:
            origin.check(found.facts.get("origin", {}), self._origin, conflict)

    def find_v1(self, store: Store) -> Entry | None:
        """The entry that ftguard 0.1.0 made for this call, if it gave the call another id."""
        if (self._encoder.is_as_v1 and self._version is None) or not store._has_old_keys:
            return None
        try:
            digests = {name: keys.digest_v1(value) for name, value in self._parts.items()}
            old_id = self.entry_for(digests, keys.digest_v1).id
        except keys.Unstable:
            return None
        found = None if old_id == self.entry.id else store._entry(old_id)
        if found is None or found.expired or "encoding" in found.facts:
            return None
        return found if not self._encoder.sees_more or self._has_our_label(found) else None

    def _has_our_label(self, found: Entry) -> bool:
        """That id left out parts of the key, so only the key's `repr` can tell whose it is."""
        if sorted(_words(found.label)) != sorted(_words(self._label)):  # sets have no order
            return False
        if self.key is None or found.label != self._label or len(found.label) >= _LABEL_LENGTH:
            warn(
                f"{self._identity.label} is using a record of ftguard 0.1.0, which left parts of "
                "this call out of its key, so the record may be that of another call; "
                f"{found.short_id} is its id in `ftguard store list`"
            )
        return True

    def _digest(self, name: str, value: object) -> str:
        try:
            return self._encoder.digest(value)
        except keys.Unstable as error:
            what = f"the argument {name!r}" if self.key is None else "the key"
            raise Unguardable(
                f"{self._identity.label}: {what} cannot identify this call in another process, "
                f"since {error}. Use key= to name the call with plain data, as in "
                'key="job_id" or key=lambda order: order.id.'
            ) from None


def _words(label: str) -> list[str]:
    return re.findall(r"\w+", re.sub(r" at 0x\w*", "", label))


def _is_stable(value: object) -> bool:
    try:
        keys.digest(value)
    except Exception:  # also whatever a sentinel raises when it is looked into
        return False
    return True


def _is_blank(key: Any, depth: int = 8) -> bool:
    """Whether a key has parts, and all of them are what a failed look-up gives."""
    key = keys.as_builtin(key)
    if isinstance(key, str | bytes):
        return not key
    if key is None or type(key).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(key, float):
        return key != key
    if isinstance(key, Mapping):
        key = list(key.values())
    elif dataclasses.is_dataclass(type(key)):
        key = [getattr(key, field.name, None) for field in dataclasses.fields(key)]
    if not isinstance(key, tuple | list | set | frozenset) or not key or not depth:
        return False
    return all(_is_blank(part, depth - 1) for part in key)
