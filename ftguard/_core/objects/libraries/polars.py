"""polars: frames and series."""

from __future__ import annotations

import array
import pickle
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import polars

from ftguard._core.objects.adapter import Adapter, Items, Parts
from ftguard._core.objects.basic import Constant, Kept, view_at

_HAS_NUMPY = find_spec("numpy") is not None
# The types that numpy also has, with their codes in the `array` module.
# fmt: off
_CODES = {
    "Int8": "b", "Int16": "h", "Int32": "i", "Int64": "q", "Float32": "f",
    "UInt8": "B", "UInt16": "H", "UInt32": "I", "UInt64": "Q", "Float64": "d",
}
# fmt: on


def adapter_for(cls: type) -> Adapter | None:
    if issubclass(cls, polars.DataFrame):
        return Frame(cls)
    if issubclass(cls, polars.Series):
        return Series(cls)
    if issubclass(cls, (polars.LazyFrame, polars.Expr)):
        return Query(cls)
    return Constant(cls, repr) if issubclass(cls, polars.DataType) else None


def _is_packed(column: Any) -> bool:
    return str(column.dtype) in _CODES and not column.null_count()


def _values(column: Any) -> Any:
    if _HAS_NUMPY and _is_packed(column):
        return column.to_numpy()
    if column.dtype.is_temporal() and getattr(column.dtype, "time_unit", None) == "ns":
        return column.dt.to_string("iso").to_list()  # Python's own types stop at microseconds
    return column.to_list()


def _like(column: Any, values: Any) -> Any:
    if not isinstance(values, list):
        return polars.Series(column.name, values.copy())
    if column.dtype.is_temporal():
        return column.clone()  # times are never averaged or corrupted
    has_fractions = column.dtype.is_integer() and float in map(type, values)
    try:
        return polars.Series(column.name, values, polars.Float64 if has_fractions else column.dtype)
    except (TypeError, OverflowError, polars.exceptions.PolarsError) as error:
        raise ValueError(f"these values do not fit a column of {column.dtype}") from error


def _key(column: Any) -> Any:
    """The same whether or not numpy is installed."""
    values = _values(column)
    if _is_packed(column):
        packed = values if _HAS_NUMPY else array.array(_CODES[str(column.dtype)], values)
        values = packed.tobytes()
    return column.name, str(column.dtype), values


def _memory(column: Any) -> Any:
    """polars shows the memory of a column only if it is plain numbers, in one piece."""
    if not (_HAS_NUMPY and _is_packed(column) and column.n_chunks() == 1):
        return None
    values = column.to_numpy(allow_copy=False)
    return view_at(values.ctypes.data, values.nbytes, values, values.dtype)


class _Table(Adapter):
    whole = True
    keyable = True
    base: Any

    def columns(self, obj: Any) -> list[Any]:
        raise NotImplementedError

    def read(self, obj: Any) -> tuple[Any, ...]:
        # polars copies on writing, so a clone would do. But it would share an upset's damage.
        if any(column.dtype == polars.Object for column in self.columns(obj)):
            return (Kept(obj.clone()),)
        return (pickle.PickleBuffer(obj.__getstate__()),)

    def write(self, obj: Any, items: Items) -> None:
        if isinstance(items[0], Kept):
            self.base.__init__(obj, items[0].value.clone())
        else:
            obj.__setstate__(bytes(items[0]))

    def blank(self, original: Any, items: Items = ()) -> Any:
        return original.clone()

    def memory(self, obj: Any) -> Parts | None:
        return {column.name or "values": _memory(column) for column in self.columns(obj)}

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def key(self, obj: Any) -> Any:
        return list(map(_key, self.columns(obj)))

    def is_missing(self, obj: Any) -> bool:
        columns = self.columns(obj)
        return any(c.null_count() for c in columns if c.dtype.is_numeric() or c.dtype.is_temporal())


class Series(_Table):
    base = polars.Series

    def columns(self, obj: Any) -> list[Any]:
        return [obj]

    def parts(self, obj: Any) -> Parts | None:
        return {"values": _values(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return _like(obj, parts["values"])

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(_values(obj))


class Frame(_Table):
    base = polars.DataFrame

    def columns(self, obj: Any) -> list[Any]:
        return list(obj.get_columns())

    def parts(self, obj: Any) -> Parts | None:
        return {column.name: _values(column) for column in obj.get_columns()}

    def labels(self, obj: Any) -> Any:
        return obj.columns

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return self.cls([_like(column, parts[column.name]) for column in obj.get_columns()])

    def rows(self, obj: Any) -> Sequence[Any] | None:
        return list(obj.rows())

    def step(self, name: Any) -> str:
        return f"[{name!r}]"


class Query(Constant):
    """A plan never changes, and holds no values until it is collected."""

    unseen = True
    advice = "Call collect() to get its values, or see ftguard.register_type()."
