"""A copy of a value with one part gone wrong. The original is left as it is."""

from __future__ import annotations

import copy
import dataclasses
import math
import random
import sys
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from decimal import Decimal
from enum import Enum
from numbers import Number
from typing import Any

from ftguard._core.shapes import shape_of
from ftguard.faults._campaign import bits

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _Attribute:
    name: str | int  # a slot has a number


def corrupted(value: Any, how: str, bit: int | None, dice: random.Random) -> Any:
    """Raises ValueError if no part of the value can be corrupted in this way."""

    def fits(part: Any) -> bool:
        return _takes_nan(part) if how == "nan" else _width(part) > (bit or 0)

    def spoil(part: Any) -> Any:
        return _with_nan(part, dice) if how == "nan" else _flipped(part, bit, dice)

    paths = list(_paths(value, fits, (), set()))
    if not paths:
        wanted = "number" if how == "nan" else "bit" if bit is None else f"bit {bit}"
        raise ValueError(f"this {type(value).__qualname__} holds no {wanted} to corrupt")
    return _replaced(value, dice.choice(paths), spoil)


def _paths(value: Any, fits: Callable[[Any], bool], path: Path, seen: set[int]) -> Iterator[Path]:
    if isinstance(value, Enum):
        return
    if fits(value):
        yield path
    elif id(value) not in seen:
        seen.add(id(value))
        for key, part in _parts(value):
            yield from _paths(part, fits, (*path, key), seen)


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple | deque):
        return list(enumerate(value))
    if _is_table(value):
        columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
        return list(enumerate(column.to_numpy() for column in columns))
    shape = shape_of(type(value))
    if shape is None or shape.opaque:
        return []
    names, values = shape.read_attributes(value)
    return list(zip(map(_Attribute, names), values, strict=True))


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _replaced(value: Any, path: Path, spoil: Callable[[Any], Any]) -> Any:
    if not path:
        return spoil(value)
    key, parts = path[0], dict(_parts(value))
    parts[key] = _replaced(parts[key], path[1:], spoil)
    if isinstance(value, tuple):
        make = getattr(type(value), "_make", type(value))
        return make(list(parts.values()))
    if isinstance(key, _Attribute):
        shape = shape_of(type(value))
        assert shape is not None
        twin = copy.copy(value)
        if twin is value:
            raise ValueError(f"a {type(value).__qualname__} cannot be copied")
        shape.write_attributes(twin, [each.name for each in parts], list(parts.values()))
    elif _is_table(value) and value.ndim == 2:
        twin = value.copy()
        twin.isetitem(key, parts[key])
    else:
        twin = copy.copy(value)
        twin[slice(None) if _is_table(value) else key] = parts[key]
    return twin


def _width(part: Any) -> int:
    if bits.is_scalar(type(part)):
        return bits.width(part)
    return bits.width(_own_buffer(part)) if bits.is_buffer(type(part)) else 0


def _own_buffer(buffer: Any) -> Any:
    if isinstance(buffer, memoryview):
        return memoryview(bytearray(buffer)).cast(buffer.format, buffer.shape)  # type: ignore[call-overload]
    return copy.copy(buffer)


def _flipped(part: Any, bit: int | None, dice: random.Random) -> Any:
    width = _width(part)
    while True:
        chosen = dice.randrange(width) if bit is None else bit
        if bits.is_buffer(type(part)):
            twin = _own_buffer(part)
            bits.flip_buffer(twin, [chosen])
            return twin
        try:
            return bits.flip(part, [chosen])
        except ValueError:
            if bit is not None or type(part) is not str:
                raise  # otherwise another bit gives a character


def _takes_nan(part: Any) -> bool:
    if isinstance(part, array):
        return part.typecode in "fd" and len(part) > 0
    if bits.is_buffer(type(part)):
        return hasattr(part, "dtype") and part.dtype.kind in "fc" and part.size > 0
    return isinstance(part, Number) and not isinstance(part, bool)


def _with_nan(part: Any, dice: random.Random) -> Any:
    if isinstance(part, array):
        twin = copy.copy(part)
        twin[dice.randrange(len(part))] = math.nan
        return twin
    if bits.is_buffer(type(part)):
        matrix = part.copy()
        matrix.flat[dice.randrange(part.size)] = math.nan
        return matrix
    has_nan = isinstance(part, Decimal | complex) or getattr(part, "dtype", None) in ("f2", "f4")
    return type(part)("nan") if has_nan else math.nan
