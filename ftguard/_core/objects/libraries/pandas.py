"""pandas: frames, series, indexes and extension arrays."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import Any

import numpy
import pandas

from ftguard._core.objects.adapter import Adapter, Items, Parts
from ftguard._core.objects.basic import Constant, Kept

_ExtensionArray = pandas.api.extensions.ExtensionArray


def adapter_for(cls: type) -> Adapter | None:
    for base, adapter in _ADAPTERS.items():
        if issubclass(cls, base):
            return adapter(cls)
    if issubclass(cls, (pandas.Timestamp, pandas.Timedelta)):
        return Constant(cls, lambda value: value.isoformat())
    described = pandas.Period, pandas.Interval, pandas.api.extensions.ExtensionDtype
    return Constant(cls, repr) if issubclass(cls, (*described, pandas.offsets.BaseOffset)) else None


def _values(column: Any) -> Any:
    """A column as a numpy array, with no digit lost: of numbers or times if it can be."""
    dtype = column.dtype
    if isinstance(dtype, numpy.dtype):
        return numpy.asarray(column)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype") and not column.isna().any():
        return column.to_numpy(dtype.numpy_dtype)
    return numpy.asarray(column.astype(object))


def _like(column: Any, values: Any) -> Any:
    """The values as an array of the column's own type, unless that would change them."""
    categories = getattr(column.dtype, "categories", None)
    if categories is not None and not pandas.Index(values).dropna().isin(categories).all():
        return values
    if not isinstance(column.dtype, numpy.dtype):
        try:
            typed = pandas.array(values, dtype=column.dtype)
        except (TypeError, ValueError):
            return values
        if (pandas.isna(typed) == pandas.isna(values)).all():
            return typed
    return values


def _memory(column: Any) -> Any:
    """The array that holds a column's data; `_ndarray` and `_data` have no public counterpart."""
    array = getattr(column, "array", column)
    if isinstance(column.dtype, numpy.dtype):
        return numpy.asarray(array)
    if isinstance(array, pandas.arrays.ArrowExtensionArray):
        return array.__arrow_array__()
    return getattr(array, "_ndarray", getattr(array, "_data", None))


class _Pickler(pickle.Pickler):
    """Leaves a frame's Python objects out, so that they keep their identity and need no pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        self.buffers: list[pickle.PickleBuffer] = []
        self.left_out: list[Any] = []
        super().__init__(file, 5, buffer_callback=self.buffers.append)

    def persistent_id(self, obj: Any) -> Any:
        start = len(self.left_out)
        if type(obj) is numpy.ndarray and obj.dtype == object:
            self.left_out += obj.ravel().tolist()
            return start, len(self.left_out), obj.shape
        if isinstance(obj, type) and "<locals>" in obj.__qualname__:
            self.left_out.append(obj)
            return start
        return None


class _Unpickler(pickle.Unpickler):
    left_out: Items

    def persistent_load(self, place: Any) -> Any:
        if isinstance(place, int):
            return self.left_out[place]
        start, end, shape = place
        return numpy.fromiter(self.left_out[start:end], object, end - start).reshape(shape)


def _own_attributes(frame: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(frame).items() if not name.startswith("_")}


class _Table(Adapter):
    whole = True
    keyable = True
    base: Any

    def read(self, obj: Any) -> tuple[Any, ...]:
        bare = obj.copy(deep=False)
        bare.attrs = {}
        pickler = _Pickler(file := io.BytesIO())
        pickler.dump(bare)
        buffers = [pickle.PickleBuffer(buffer.raw()) for buffer in pickler.buffers]
        is_frozen = any(buffer.raw().readonly for buffer in buffers)
        header = file.getvalue(), dict(obj.attrs), _own_attributes(obj), len(buffers), is_frozen
        return (*header, *buffers, *pickler.left_out)

    def write(self, obj: Any, items: Items) -> None:
        pickled, attrs, attributes, count, is_frozen, *rest = items
        unpickler = _Unpickler(io.BytesIO(pickled), buffers=map(bytearray, rest[:count]))
        unpickler.left_out = rest[count:]
        saved = unpickler.load()
        if is_frozen:
            saved = saved.copy(deep=True)
        self._take(obj, saved, attrs, attributes)

    def adopt(self, obj: Any, other: Any, items: Items) -> None:
        _, attrs, attributes, _, is_frozen, *_ = items
        self._take(obj, other.copy(deep=True) if is_frozen else other, attrs, attributes)

    def release(self, obj: Any) -> None:
        self.base.__init__(obj, dtype=object)

    def _take(self, obj: Any, saved: Any, attrs: Parts, attributes: Parts) -> None:
        self.base.__init__(obj, saved, copy=False)
        obj.attrs = attrs
        obj.flags.allows_duplicate_labels = saved.flags.allows_duplicate_labels
        for name in obj._metadata:
            object.__setattr__(obj, name, getattr(saved, name, None))
        for name in _own_attributes(obj).keys() - attributes.keys():
            del vars(obj)[name]
        vars(obj).update(attributes)

    def blank(self, original: Any, items: Items = ()) -> Any:
        return original.copy(deep=False)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(obj.to_numpy())


class Series(_Table):
    base = pandas.Series

    def memory(self, obj: Any) -> Parts | None:
        return {"values": _memory(obj), "index": obj.index}

    def parts(self, obj: Any) -> Parts | None:
        return {"values": _values(obj)}

    def labels(self, obj: Any) -> Any:
        return obj.index

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        values = _like(obj, parts["values"])
        twin = self.cls(values, obj.index, values.dtype, obj.name, copy=True)
        twin.attrs = obj.attrs
        return twin

    def key(self, obj: Any) -> Any:
        return obj.name, obj.index, _values(obj)


class Frame(_Table):
    base = pandas.DataFrame

    def memory(self, obj: Any) -> Parts | None:
        found = {"index": obj.index}
        for place, (name, column) in enumerate(obj.items()):
            found[f"iloc[:, {place}]" if name in found else name] = _memory(column)
        return found

    def parts(self, obj: Any) -> Parts | None:
        return {place: _values(column) for place, (_, column) in enumerate(obj.items())}

    def labels(self, obj: Any) -> Any:
        return obj.index, obj.columns

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = obj.copy()
        for place, values in parts.items():
            typed = _like(obj.iloc[:, place], values)
            twin.isetitem(place, pandas.Series(typed, obj.index, typed.dtype, copy=True))
        return twin

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        dtypes = set(obj.dtypes)
        if len(dtypes) == 1 and isinstance(dtypes.pop(), numpy.dtype):
            return [obj.to_numpy()]  # a wide frame is slow to read column by column
        return super().quantities(obj) or []

    def step(self, name: Any) -> str:
        return f".iloc[:, {name}]"


class _Column(Adapter):
    keyable = True

    def parts(self, obj: Any) -> Parts | None:
        return {"values": _values(obj)}

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(_values(obj))


class Index(_Column):
    has_state = False

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = pandas.Index

    def memory(self, obj: Any) -> Parts | None:
        is_computed = isinstance(obj, (pandas.RangeIndex, pandas.MultiIndex))
        return {} if is_computed else {"values": _memory(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return pandas.Index(_like(obj, parts["values"]), name=obj.name, copy=True)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return isinstance(other, pandas.Index) and bool(obj.equals(other))

    def key(self, obj: Any) -> Any:
        return list(obj.names), _values(obj)


class Extension(_Column):
    whole = True

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (Kept(obj.copy()),)

    def write(self, obj: Any, items: Items) -> None:
        if not obj.equals(items[0].value):
            obj[:] = items[0].value

    def blank(self, original: Any, items: Items = ()) -> Any:
        return original.copy()

    def memory(self, obj: Any) -> Parts | None:
        return {"values": _memory(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return pandas.array(_like(obj, parts["values"]))

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


class Missing(Constant):
    def __init__(self, cls: type) -> None:
        super().__init__(cls, repr)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return type(other) is self.cls

    def is_missing(self, obj: Any) -> bool:
        return True


_ADAPTERS: dict[type, type[Adapter]] = {
    pandas.DataFrame: Frame,
    pandas.Series: Series,
    pandas.Index: Index,
    _ExtensionArray: Extension,
    type(pandas.NA): Missing,
    type(pandas.NaT): Missing,
}
