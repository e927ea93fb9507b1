"""The encoding of keys that ftguard 0.1.0 wrote: each value is a tag, a length and a body.

Stores hold digests of it, so it never changes. `keys.py` builds today's encoding on it.
"""

from __future__ import annotations

import dataclasses
import enum
import inspect
import os
import types
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from hashlib import sha256
from operator import add
from typing import Any

from ftguard._core.names import stable_name
from ftguard._core.objects import adapter_of_type


class Unstable(TypeError):
    """The value has no encoding that would be the same in another process."""


def tagged(tag: bytes, body: bytes) -> bytes:
    if len(body) > 64:
        return b"%b#%b" % (tag, sha256(body).digest())
    return b"%b%d:%b" % (tag, len(body), body)


_SCALARS: dict[type, Callable[[Any], bytes]] = {
    type(None): lambda value: b"n",
    bool: lambda value: b"T" if value else b"F",
    int: b"i%x;".__mod__,
    float: lambda value: b"f%b;" % float.hex(value).encode(),
    complex: lambda value: b"c%b,%b;" % (value.real.hex().encode(), value.imag.hex().encode()),
    str: lambda value: tagged(b"s", str.encode(value, "utf-8", "surrogatepass")),
    bytes: lambda value: tagged(b"b", value),
}


def _array_parts(array: Any) -> object:
    content = array.tolist() if array.dtype.hasobject else array.tobytes()
    mask = array.mask if type(array).__name__ == "MaskedArray" else None
    return str(array.dtype), array.shape, content, mask


def _zone(moment: Any) -> object:
    return getattr(moment.tzinfo, "key", None)


# By class name, so that nothing is imported. A subclass follows its nearest listed base.
_PARTS: dict[str, Callable[[Any], object]] = {
    "builtins.int": int.__int__,
    "builtins.float": float.__float__,
    "builtins.str": str.__str__,
    "builtins.bytes": lambda value: bytes(memoryview(value)),
    "builtins.bytearray": bytes,
    "builtins.memoryview": lambda value: (value.format, value.shape, value.tobytes()),
    "builtins.tuple": tuple,
    "builtins.list": list,
    "builtins.set": set,
    "builtins.frozenset": set,
    "builtins.dict": lambda value: (list if isinstance(value, OrderedDict) else dict)(
        value.items()
    ),
    "builtins.mappingproxy": dict,
    "builtins.range": lambda value: (value.start, value.stop, value.step),
    "builtins.slice": lambda value: (value.start, value.stop, value.step),
    "builtins.ellipsis": lambda value: None,
    "array.array": lambda value: (value.typecode, value.tolist()),
    "collections.deque": list,
    "datetime.datetime": lambda value: (value.isoformat(), _zone(value)),
    "datetime.time": lambda value: (value.isoformat(), _zone(value)),
    "datetime.date": lambda value: value.isoformat(),
    "datetime.timedelta": lambda value: (value.days, value.seconds, value.microseconds),
    "datetime.timezone": lambda value: value.utcoffset(None),
    "zoneinfo.ZoneInfo": str,
    "decimal.Decimal": lambda value: tuple(value.as_tuple()),
    "fractions.Fraction": lambda value: (value.numerator, value.denominator),
    "uuid.UUID": lambda value: value.int,
    "ipaddress._IPAddressBase": str,
    "re.Pattern": lambda value: (value.pattern, value.flags),
    "types.SimpleNamespace": vars,
    "argparse.Namespace": vars,
    "numpy.ndarray": _array_parts,
    "numpy.generic": _array_parts,
    "pandas.Series": lambda value: (value.name, value.index.tolist(), value.to_numpy()),
    "pandas.DataFrame": lambda value: (
        value.index.tolist(),
        [(name, column.to_numpy()) for name, column in value.items()],
    ),
}


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


class EncoderV1:
    def __init__(self, *, strict: bool, limit: float = float("inf")) -> None:
        self.work = 0
        self._strict = strict
        self._limit = limit
        self._seen: dict[int, tuple[object, bytes | None]] = {}  # None while it is being encoded
        self._open_sets = 0

    def digest(self, value: object) -> str:
        try:
            return sha256(self._encode(value)).hexdigest()
        except RecursionError:
            raise Unstable("it is nested too deeply") from None

    def fingerprint(self, value: object) -> tuple[str | None, int]:
        try:
            return self.digest(value)[:32], self.work
        except Exception:  # also whatever an odd object raises when it is looked into
            return None, self.work

    def _encode(self, value: Any) -> bytes:
        kind = type(value)
        if scalar := _SCALARS.get(kind):
            if kind is str or kind is bytes:
                self._spend(len(value) >> 8)
            return scalar(value)
        if id(value) in self._seen:
            encoded = self._seen[id(value)][1]
            # A cycle's encoding depends on where it is entered, and a set's order is arbitrary.
            if encoded is None and (self._strict or self._open_sets):
                raise Unstable(f"this {kind.__qualname__} contains itself")
            return encoded or b"^"
        self._seen[id(value)] = value, None
        encoded = self._compound(value, kind)
        self._seen[id(value)] = value, encoded
        return encoded

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > self._limit:
            raise Unstable("it is too large")

    def _compound(self, value: Any, kind: type) -> bytes:
        if kind is list or kind is tuple:
            self._spend(len(value) + 1)
            return tagged(b"l" if kind is list else b"t", b"".join(self._each(value)))
        if kind is dict:
            self._spend(2 * len(value) + 1)
            names, items = self._unordered(value), list(value.values())
            order = sorted(range(len(names)), key=names.__getitem__)
            items = self._each([items[place] for place in order])
            return tagged(b"d", b"".join(map(add, map(names.__getitem__, order), items)))
        if kind is set or kind is frozenset:
            self._spend(len(value) + 1)
            return tagged(b"e" if kind is set else b"z", b"".join(sorted(self._unordered(value))))
        if self._limit != float("inf"):
            self._spend(self._size_hint(value))  # before anything large is copied
        return b"o" + self._encode(self._parts(value, kind))

    def _size_hint(self, value: Any) -> int:
        try:
            return int(value.nbytes) >> 8 if hasattr(type(value), "nbytes") else len(value)
        except Exception:
            return 0

    def _each(self, values: Collection[Any]) -> list[bytes]:
        if len(values) > 8 and len(kinds := set(map(type, values))) == 1:
            kind = kinds.pop()
            if kind in (str, bytes):
                self._spend(sum(map(len, values)) >> 8)
            return list(map(_SCALARS.get(kind, self._encode), values))
        return list(map(self._encode, values))

    def _unordered(self, members: Collection[object]) -> list[bytes]:
        self._open_sets += 1
        encoded = self._each(members)
        self._open_sets -= 1
        return encoded

    def _parts(self, value: Any, kind: type) -> object:
        """Plainer data that stands for `value`."""
        if isinstance(value, os.PathLike):
            return "path", os.fspath(value)
        name = self._name(kind)
        if isinstance(value, enum.Enum):
            return name, value.value if isinstance(value, enum.Flag) else value.name
        if hasattr(kind, "__ftguard_key__"):
            return name, value.__ftguard_key__()
        if isinstance(value, partial):
            return "partial", value.func, value.args, value.keywords
        if isinstance(value, type) or inspect.isroutine(value):
            return self._definition(value)
        if kind is defaultdict and not self._strict:
            return name, without_defaults(value)
        for base in kind.__mro__:
            if parts := _PARTS.get(f"{_package(base)}.{base.__qualname__}"):
                if base is kind:
                    return f"{_package(base)}.{base.__qualname__}", parts(value)
                return name, parts(value), None if self._strict else pickled_attributes(value)
        if (fields := _fields(kind)) is not None:
            return name, {field: getattr(value, field, None) for field in fields}
        if isinstance(value, Mapping):
            return name, dict(value)
        if self._strict:
            raise Unstable(f"{kind.__qualname__} objects have no stable encoding")
        return (name, pickled_attributes(value)) if adapter_of_type(kind).has_state else name

    def _name(self, definition: Any) -> str:
        # A fingerprint outlives a move to another module, or a script's change of name.
        return stable_name(definition) if self._strict else str(definition.__name__)

    def _definition(self, value: Any) -> object:
        name = self._name(value) if hasattr(value, "__qualname__") else "<unnamed>"
        if self._strict and "<" in name:
            raise Unstable("lambdas and local definitions have no stable encoding")
        owner = getattr(value, "__self__", None)
        return "definition", name, None if isinstance(owner, types.ModuleType) else owner


def without_defaults(table: defaultdict[Any, Any]) -> dict[Any, Any]:
    """Merely reading a defaultdict adds entries, which must not count as a change."""
    items = ((k, without_defaults(v) if type(v) is defaultdict else v) for k, v in table.items())
    return {k: v for k, v in items if type(v) not in (int, float, str, list, set, dict) or v}


def _fields(kind: Any) -> list[str] | None:
    """The fields that make up a dataclass, an attrs class or a pydantic model."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.compare]
    if hasattr(kind, "__attrs_attrs__"):
        return [field.name for field in kind.__attrs_attrs__ if field.eq]
    if hasattr(kind, "__pydantic_fields__"):
        return list(kind.__pydantic_fields__)
    return None


def pickled_attributes(value: Any) -> object:
    """What `pickle` would keep of an object's attributes, less its cached properties."""
    try:
        state = value.__getstate__()
    except Exception:
        return None
    if type(state) is not dict:
        return state
    return {
        name: item
        for name, item in state.items()
        if not isinstance(getattr(type(value), str(name), None), cached_property)
    }
