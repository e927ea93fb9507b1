"""pyarrow: arrays, tables and record batches. They never change, so there is nothing to save."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow

from ftguard._core.objects.adapter import Adapter, Parts, loaded_numpy
from ftguard._core.objects.basic import Constant, view_at


def adapter_for(cls: type) -> Adapter | None:
    if issubclass(cls, (pyarrow.Array, pyarrow.ChunkedArray)):
        return Column(cls)
    if issubclass(cls, (pyarrow.Table, pyarrow.RecordBatch)):
        return Table(cls)
    if issubclass(cls, pyarrow.Scalar):
        return Scalar(cls)
    if issubclass(cls, (pyarrow.DataType, pyarrow.Field, pyarrow.Schema)):
        return Constant(cls, str)
    return None


def _is_number(kind: Any) -> bool:
    return bool(pyarrow.types.is_integer(kind) or pyarrow.types.is_floating(kind))


def _values(column: Any) -> Any:
    if loaded_numpy() and _is_number(column.type) and not column.null_count:
        return column.to_numpy(zero_copy_only=False)
    if pyarrow.types.is_temporal(column.type) and getattr(column.type, "unit", None) == "ns":
        return column.cast("int64").cast("string").to_pylist()  # Python stops at microseconds
    return column.to_pylist()


class _Immutable(Adapter):
    has_state = False
    keyable = True

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


class Column(_Immutable):
    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = Column

    def memory(self, obj: Any) -> Parts | None:
        if isinstance(obj, pyarrow.ChunkedArray):
            return {f"chunk({place})": chunk for place, chunk in enumerate(obj.chunks)}
        return {
            f"buffers()[{place}]": view_at(buffer.address, buffer.size, buffer, "u1")
            if buffer.is_cpu and buffer.is_mutable
            else None
            for place, buffer in enumerate(obj.buffers())
            if buffer is not None
        }

    def parts(self, obj: Any) -> Parts | None:
        return {"values": _values(obj)}

    def labels(self, obj: Any) -> Any:
        return str(obj.type) if pyarrow.types.is_temporal(obj.type) else None

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        values = parts["values"]
        if pyarrow.types.is_temporal(obj.type):
            return obj  # times are never averaged or corrupted
        has_fractions = pyarrow.types.is_integer(obj.type) and isinstance(values, list)
        has_fractions = has_fractions and float in map(type, values)
        if not isinstance(values, list):
            built = pyarrow.array(values.copy())
        else:
            built = pyarrow.array(values, None if has_fractions else obj.type)
        return pyarrow.chunked_array([built]) if isinstance(obj, pyarrow.ChunkedArray) else built

    def key(self, obj: Any) -> Any:
        if not _is_number(obj.type) or obj.null_count or not len(obj):
            return str(obj.type), list(_values(obj))
        whole = obj.combine_chunks() if isinstance(obj, pyarrow.ChunkedArray) else obj
        width = obj.type.bit_width // 8
        data = whole.buffers()[1].slice(whole.offset * width, len(whole) * width)
        return str(obj.type), data.to_pybytes()

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(_values(obj))

    def is_missing(self, obj: Any) -> bool:
        is_measured = _is_number(obj.type) or pyarrow.types.is_temporal(obj.type)
        return bool(obj.null_count and (is_measured or pyarrow.types.is_decimal(obj.type)))


class Table(_Immutable):
    def memory(self, obj: Any) -> Parts | None:
        return {f"column({place})": column for place, column in enumerate(obj.columns)}

    def parts(self, obj: Any) -> Parts | None:
        return dict(enumerate(obj.columns))

    def labels(self, obj: Any) -> Any:
        return obj.schema.names

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return self.cls.from_arrays(  # type: ignore[attr-defined]
            list(parts.values()), obj.schema.names, metadata=obj.schema.metadata
        )

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(zip(*map(_values, obj.columns), strict=True))

    def step(self, name: Any) -> str:
        return f".column({name})"


class Scalar(_Immutable):
    def parts(self, obj: Any) -> Parts | None:
        return {"value": obj.as_py()}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        keeps_type = type(parts["value"]) is type(obj.as_py())
        return pyarrow.scalar(parts["value"], obj.type if keeps_type else None)

    def simplest(self, obj: Any) -> Any:
        return obj.as_py()

    def is_missing(self, obj: Any) -> bool:
        return _is_number(obj.type) and not obj.is_valid
