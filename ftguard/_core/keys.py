"""Digests of values that are the same in every process, whatever the hash seed or dict order.

Stores keep these digests. Plain data is encoded as in `keys_v1.py`; whoever stores a digest of
anything else notes `ENCODING` beside it, and compares older ones with the `_v1` functions.
"""

from __future__ import annotations

import enum
import heapq
import inspect
import io
import os
import sys
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from math import inf, prod
from pickle import PickleBuffer
from typing import Any

from ftguard._core.keys_v1 import EncoderV1, pickled_attributes, tagged, without_defaults
from ftguard._core.keys_v1 import Unstable as Unstable
from ftguard._core.names import main_name as main_name
from ftguard._core.names import stable_name as stable_name
from ftguard._core.objects import Adapter, adapter_of, is_numeric_array

ENCODING = 2

_CONTAINERS = frozenset({list, tuple, dict, set, frozenset})
_SAMPLE_WIDTHS = (64, 16, 8, 4)  # items taken from a container, by how many large ones it is in
_SAMPLE_WORK = 100_000
_WHOLE_BYTES = 16 * 2**20


def digest(value: object) -> str:
    """The digest of a value that is plain data all through, or else `Unstable`."""
    return Encoder(strict=True).digest(value)


def fingerprint(value: object, limit: float = inf) -> tuple[str | None, int]:
    """A digest for comparing any two values, and the work that it took, in values visited.

    Ordinary objects count by their attributes, and live ones, such as sockets, by their type.
    The digest is None if it would take more work than `limit`, or could not be repeated.
    """
    return Encoder(strict=False, limit=limit).fingerprint(value)


def digest_v1(value: object) -> str:
    return EncoderV1(strict=True).digest(value)


def fingerprint_v1(value: object, limit: float = inf) -> tuple[str | None, int]:
    return EncoderV1(strict=False, limit=limit).fingerprint(value)


def bind(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments by name, less those at their defaults: a new option leaves keys alone."""
    return {
        name: value
        for name, value in signature.bind(*args, **kwargs).arguments.items()
        if not _is_default(value, signature.parameters[name].default)
    }


def _is_default(value: object, default: object) -> bool:
    if value is default:
        return True
    try:
        return type(value) is type(default) and digest(value) == digest(default)
    except Unstable:
        return False


class Encoder(EncoderV1):
    """Asks each object's adapter what stands for it."""

    def __init__(self, *, strict: bool, limit: float = inf) -> None:
        super().__init__(strict=strict, limit=limit)
        self.is_as_v1 = True  # all that it met was plain data
        self.sees_more = False  # it met a part that `EncoderV1` leaves out
        self.unseen: list[object] = []  # data that counted by its type alone

    def _compound(self, value: Any, kind: type) -> bytes:
        if kind in _CONTAINERS:
            return super()._compound(value, kind)
        self.is_as_v1 = False
        if kind is PickleBuffer:
            return self._buffer(value.raw())
        if (plain := as_builtin(value)) is not value:
            return self._encode(plain)
        return super()._compound(value, kind)

    def _buffer(self, data: Any) -> bytes:
        self._spend(len(data) >> 8)
        return tagged(b"b", data)

    def _size_hint(self, value: Any) -> int:
        # Never `len` of an unknown object: a lazy query would run.
        if issubclass(type(value), list | tuple | dict | set | deque):
            return len(value)
        with suppress(Exception):
            if _library_of(adapter_of(value)) and hasattr(type(value), "shape"):
                return int(prod(value.shape)) >> 6
        return 0

    def _parts(self, value: Any, kind: type) -> object:
        is_code = issubclass(kind, type | partial) or inspect.isroutine(value)
        if is_code or issubclass(kind, os.PathLike | enum.Enum) or hasattr(kind, "__ftguard_key__"):
            return super()._parts(value, kind)
        adapter = adapter_of(value)
        name = self._class_name(kind, adapter)
        if adapter.keyable:
            return name, self._key(value, adapter), *self._own_attributes(value, adapter)
        if self._strict:
            advice = adapter.advice or "ftguard.register_type() gives a type one"
            raise Unstable(f"{kind.__qualname__} objects have no stable encoding ({advice})")
        if issubclass(kind, io.BytesIO | io.StringIO) and not value.closed:
            return name, value.getvalue()
        if adapter.unseen or (adapter.is_resource and (adapter.opaque or _is_input_file(value))):
            self.unseen.append(value)
        if adapter.is_resource:
            return name
        # A class may keep its caches and counters out of its pickles.
        state = pickled_attributes(value) if type(adapter) is Adapter or adapter.unseen else None
        return name, adapter.key(value) if state is None else state

    def _key(self, value: Any, adapter: Adapter) -> object:
        if adapter.unseen:
            if self._strict:
                raise Unstable(f"part of this {type(value).__name__} cannot be seen")
            self.unseen.append(value)
        if type(value) is defaultdict and not self._strict:
            return without_defaults(value)
        if is_numeric_array(value) and value.dtype.char not in "gG":
            flat = sys.modules["numpy"].ravel(value.view(sys.modules["numpy"].ndarray))
            return str(value.dtype), value.shape, PickleBuffer(flat.view("u1")), None  # no copy
        key = adapter.key(value)
        if (private := _pydantic_private(value)) is not None:
            self.sees_more = True
            # A private attribute may be any object, which must not make the model unfit as a key.
            return [{n: fingerprint(part)[0] if n in private else part for n, part in key.items()}]
        return key

    def _own_attributes(self, value: Any, adapter: Adapter) -> list[object]:
        """What a subclass of a container, a number or an array has added to it."""
        is_subclass = adapter.has_content or issubclass(type(value), str | int | float | tuple)
        if self._strict or adapter.whole or not is_subclass or _library_of(adapter):
            return []
        names, values = adapter.read_attributes(value)
        return [pickled_attributes(value) or values] if names else []

    def _class_name(self, kind: type, adapter: Adapter) -> str:
        # Libraries move their classes between private modules.
        if library := _library_of(adapter):
            family = adapter.family if isinstance(adapter.family, type) else kind
            return f"{library}.{family.__qualname__}"
        package = str(kind.__module__).partition(".")[0]
        if package in sys.stdlib_module_names:
            return f"{package}.{kind.__qualname__}"
        return self._name(kind)


class Sampler(Encoder):
    """A fingerprint of a value of any size, from evenly spaced parts of what is large in it."""

    def __init__(self, limit: int = _SAMPLE_WORK) -> None:
        super().__init__(strict=False, limit=limit)
        self._depth = 0

    def _encode(self, value: Any) -> bytes:
        kind = type(value)
        if kind is bytes:
            return self._buffer(value)
        if kind is str:
            return self._buffer(value.encode("utf-8", "surrogatepass")) + b"s"
        if id(value) in self._seen:  # a cycle, since only what is being encoded is remembered
            return b"^"
        width = _SAMPLE_WIDTHS[min(self._depth, len(_SAMPLE_WIDTHS) - 1)]
        if kind not in _CONTAINERS or len(value) <= width:
            encoded = super()._encode(value)
            self._seen.pop(id(value), None)  # at another depth it is sampled otherwise
            return encoded
        self._seen[id(value)] = value, None
        self._depth += 1
        encoded = b"%d~" % len(value) + self._compound(_sample(value, width), list)
        self._depth -= 1
        del self._seen[id(value)]
        return encoded

    def _each(self, values: Any) -> list[bytes]:
        return list(map(self._encode, values))

    def _size_hint(self, value: Any) -> int:
        return 0

    def _buffer(self, data: Any) -> bytes:
        if len(data) > _WHOLE_BYTES:
            starts = range(0, len(data), len(data) // 256)
            data = b"".join(data[start : start + 4096] for start in starts)
        return tagged(b"b", data)


def _sample(values: Any, width: int) -> list[Any]:
    if type(values) in (list, tuple):
        return [values[place * (len(values) - 1) // (width - 1)] for place in range(width)]
    if set(map(type, values)) not in ({str}, {int}):  # no order that another process would share
        return []
    first = heapq.nsmallest(width, values)
    return [(name, values[name]) for name in first] if type(values) is dict else first


def _library_of(adapter: Adapter) -> str | None:
    """The library whose adapter this is, if the class is that library's own."""
    package = str(adapter.cls.__module__).partition(".")[0]
    return package if type(adapter).__module__.endswith(f".libraries.{package}") else None


def _pydantic_private(value: Any) -> Any:
    """The private attributes of a model that can have more than its declared fields, or None."""
    if not hasattr(type(value), "__pydantic_private__") or adapter_of(value).whole:
        return None
    private = getattr(value, "__pydantic_private__", None)
    has_extra = getattr(value, "__pydantic_extra__", None) is not None
    return private or ({} if has_extra else None)


def _is_input_file(value: Any) -> bool:
    return issubclass(type(value), io.IOBase) and not value.closed and value.readable()


def as_builtin(value: Any) -> Any:
    """An id that was read from an array or a frame is the same id as Python's own."""
    numpy = sys.modules.get("numpy")
    if numpy and issubclass(type(value), numpy.generic):
        if value.dtype.kind in "mM" and numpy.datetime_data(value.dtype)[0] == "ns":
            coarse = value.astype(f"{value.dtype.kind}8[us]")
            return coarse.item() if coarse == value else value
        item = value if value.dtype.kind == "V" else value.item()
        # A long double stays one, and a time that `datetime` cannot hold becomes a bare count.
        is_lossy = value.dtype.kind in "mM" and isinstance(item, int)
        return value if is_lossy or isinstance(item, numpy.generic) else item
    if pandas := sys.modules.get("pandas"):
        if type(value) is pandas.Timestamp and not value.nanosecond:
            return value.to_pydatetime()
        if type(value) is pandas.Timedelta and not value.nanoseconds:
            return value.to_pytimedelta()
    return value
