"""numpy: arrays, scalars and random generators."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Sequence
from typing import Any

import numpy

from ftguard._core.objects.adapter import Adapter, Items, Parts
from ftguard._core.objects.basic import Constant, RandomGenerator


def adapter_for(cls: type) -> Adapter | None:
    if issubclass(cls, numpy.memmap):
        return MappedArray(cls)
    if issubclass(cls, numpy.ndarray):
        is_masked = any(base.__name__ == "MaskedArray" for base in cls.__mro__)
        return MaskedArray(cls) if is_masked else Array(cls)
    if issubclass(cls, numpy.void):
        return Row(cls)
    if issubclass(cls, numpy.generic):
        return Scalar(cls)
    if issubclass(cls, numpy.dtype):
        return Constant(cls, str)
    names = {base.__name__ for base in cls.__mro__ if base.__module__.startswith("numpy.random")}
    return Generator(cls) if names & {"Generator", "BitGenerator", "RandomState"} else None


def _plain(obj: Any) -> Any:
    return numpy.ndarray.view(obj, numpy.ndarray)


def _key(array: Any) -> Any:
    # The bytes of an extended float include padding, which may hold anything.
    if array.dtype.char in "gG":
        return str(array.dtype), array.shape, list(map(str, numpy.ravel(array))), None
    content = array.tolist() if array.dtype.hasobject else array.tobytes()
    return str(array.dtype), array.shape, content, getattr(array, "mask", None)


class Array(Adapter):
    """An array of numbers, texts or times is one thing. One of objects or records has parts."""

    keyable = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = numpy.ndarray

    def read(self, obj: Any) -> tuple[Any, ...]:
        plain = _plain(obj)
        order = "F" if plain.flags.fnc else "C"
        header = (plain.dtype, plain.shape, order, obj.flags.writeable)
        flat = plain.ravel(order)
        if plain.dtype.hasobject:
            return (*header, *flat.tolist())
        return (*header, pickle.PickleBuffer(flat.view("u1"))) if plain.nbytes else header

    def write(self, obj: Any, items: Items) -> None:
        dtype, shape, order, writeable, *data = items
        if not writeable and not obj.flags.writeable:
            return
        obj.flags.writeable = True
        if obj.dtype != dtype:
            with warnings.catch_warnings(action="ignore"):  # deprecated, but it was changed so
                numpy.ndarray.dtype.__set__(obj, dtype)  # type: ignore[attr-defined]
        if obj.shape != shape:
            _reshape(obj, shape)
        if dtype.hasobject:
            saved = numpy.empty(len(data), dtype)
            for index, item in enumerate(data):
                saved[index] = item
        else:
            saved = numpy.frombuffer(data[0], dtype) if data else numpy.empty(shape, dtype)
        _plain(obj)[...] = saved.reshape(shape, order=order)
        obj.flags.writeable = writeable

    def can_refill(self, obj: Any) -> bool:
        return bool(obj.flags.writeable) and not self.opaque

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        order: Any = "F" if original.flags.fnc else "C"
        return numpy.ndarray.__new__(cls, original.shape, original.dtype, order=order)

    def parts(self, obj: Any) -> Parts | None:
        if obj.dtype.names:
            return {name: _plain(obj)[name] for name in obj.dtype.names}
        return {"cells": _plain(obj).ravel().tolist()} if obj.dtype.kind == "O" else None

    def labels(self, obj: Any) -> Any:
        return obj.shape

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        if not obj.dtype.names:
            cells = parts["cells"]
            return numpy.fromiter(cells, object, len(cells)).reshape(obj.shape)
        twin = obj.copy()
        for name, values in parts.items():
            twin[name] = values
        return twin

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        if any(obj.dtype.names for obj in objs):
            return super().side_by_side(objs)
        return {"cells": [_plain(obj).ravel().tolist() for obj in objs]}

    def equals(self, obj: Any, other: Any) -> bool | None:
        if not isinstance(other, numpy.ndarray) or obj.dtype.names or other.dtype.names:
            return None
        kinds = obj.dtype.kind + other.dtype.kind
        if "O" in kinds:
            return None
        if kinds in ("MM", "mm"):
            return numpy.array_equal(obj, other, equal_nan=True)
        return bool(obj.shape == other.shape and obj.tolist() == other.tolist())

    def simplest(self, obj: Any) -> Any:
        return obj if obj.ndim else obj[()]

    def key(self, obj: Any) -> Any:
        return _key(obj)

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(obj) if obj.ndim else None

    def is_missing(self, obj: Any) -> bool:
        return obj.dtype.kind in "mM" and bool(numpy.isnat(obj).any())


def _reshape(obj: Any, shape: tuple[int, ...]) -> None:
    if obj.flags.c_contiguous or obj.size != numpy.prod(shape):
        numpy.ndarray.resize(obj, shape, refcheck=False)
    else:
        with warnings.catch_warnings(action="ignore"):  # deprecated, but it was changed that way
            numpy.ndarray.shape.__set__(obj, shape)  # type: ignore[attr-defined]


class MappedArray(Array):
    """A file, and often larger than memory: its numbers can be read, but are not saved."""

    opaque = True
    whole = True
    read = Adapter.read
    write = Adapter.write

    def blank(self, original: Any, items: Items = ()) -> Any:
        return original.copy()


class MaskedArray(Array):
    """What lies under the mask is state, but no part of the value."""

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = numpy.ma.MaskedArray

    def parts(self, obj: Any) -> Parts | None:
        return {"values": _plain(obj.filled() if obj.dtype.names else obj.compressed())}

    def labels(self, obj: Any) -> Any:
        return numpy.ma.getmaskarray(obj)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        values, mask = parts["values"], numpy.ma.getmaskarray(obj)
        if not obj.dtype.names:
            values = _plain(obj).astype(values.dtype)
            values[~mask] = parts["values"]
        return numpy.ma.array(values, mask=mask.copy())

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        return Adapter.side_by_side(self, objs)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def simplest(self, obj: Any) -> Any:
        return obj if numpy.ma.is_masked(obj) else _plain(obj)

    def is_missing(self, obj: Any) -> bool:
        return False


class Scalar(Constant):
    def __init__(self, cls: type) -> None:
        super().__init__(cls, _key)

    def equals(self, obj: Any, other: Any) -> bool | None:
        if isinstance(other, self.cls) and self.is_missing(obj):
            return self.is_missing(other)
        is_sequence = isinstance(other, (list, tuple, numpy.ndarray))
        return None if is_sequence else super().equals(obj, other)

    def simplest(self, obj: Any) -> Any:
        return bool(obj) if obj.dtype.kind == "b" else obj

    def is_missing(self, obj: Any) -> bool:
        return obj.dtype.kind in "mM" and bool(numpy.isnat(obj))


class Row(Adapter):
    """One record of a structured array. It is a view, through which the array can be changed."""

    whole = True
    keyable = True

    def read(self, obj: Any) -> tuple[Any, ...]:
        return tuple(obj[name] for name in obj.dtype.names or ())

    def write(self, obj: Any, items: Items) -> None:
        if obj.flags.writeable:
            for name, item in zip(obj.dtype.names or (), items, strict=True):
                obj[name] = item

    def blank(self, original: Any, items: Items = ()) -> Any:
        return numpy.array(original).copy()[()]

    def parts(self, obj: Any) -> Parts | None:
        return {name: obj[name] for name in obj.dtype.names} if obj.dtype.names else None

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return numpy.array(tuple(parts.values()), obj.dtype)[()]

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None if obj.dtype.names else super().equals(obj, other)

    def key(self, obj: Any) -> Any:
        return _key(obj)


class Generator(RandomGenerator):
    def read(self, obj: Any) -> tuple[Any, ...]:
        return (pickle.dumps(self.labels(obj)),)

    def write(self, obj: Any, items: Items) -> None:
        state = pickle.loads(items[0])
        if hasattr(obj, "set_state"):
            obj.set_state(state)
        else:
            getattr(obj, "bit_generator", obj).state = state

    def labels(self, obj: Any) -> Any:
        if hasattr(obj, "get_state"):
            return obj.get_state(legacy=False)
        return getattr(obj, "bit_generator", obj).state
