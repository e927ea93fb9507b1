"""A copy of a value with one part gone wrong. The original is left as it is."""

from __future__ import annotations

import copy
import math
import random
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from enum import Enum
from numbers import Number
from typing import Any

from ftguard._core.agreement import Agreement
from ftguard._core.lost import unseen_message
from ftguard._core.objects import adapter_of, is_numeric_array
from ftguard.faults._trials import bits

Path = tuple[Any, ...]

_MOST_TRIES = 100


class _NoEffect(ValueError):
    """The object cannot hold the corrupted part, as a bfloat16 cannot a float32's lowest bits."""


def corrupted(value: Any, how: str, bit: int | None, dice: random.Random) -> Any:
    """Raises ValueError if no part of the value can be corrupted in this way."""

    def fits(part: Any) -> bool:
        return _takes_nan(part) if how == "nan" else _width(part) > (bit or 0)

    def spoil(part: Any) -> Any:
        return _with_nan(part, dice) if how == "nan" else _flipped(part, bit, dice)

    unseen: list[Any] = []
    paths = list(_paths(value, fits, (), {}, unseen))
    if not paths:
        wanted = "number" if how == "nan" else "bit" if bit is None else f"bit {bit}"
        message = f"this {type(value).__qualname__} holds no {wanted} to corrupt"
        if unseen:
            message += ": " + unseen_message("it cannot corrupt", unseen[0])
        raise ValueError(message)
    for _ in range(_MOST_TRIES - 1):
        with suppress(_NoEffect):
            return _replaced(value, dice.choice(paths), spoil)
    return _replaced(value, dice.choice(paths), spoil)


def _paths(
    value: Any, fits: Callable[[Any], bool], path: Path, seen: dict[int, Any], unseen: list[Any]
) -> Iterator[Path]:
    if isinstance(value, Enum):
        return
    if fits(value) and not hasattr(value, "mask"):  # under a mask, nothing would show
        yield path
    elif id(value) not in seen:
        seen[id(value)] = value
        adapter = adapter_of(value)
        if adapter.unseen:
            unseen.append(value)
        for name, part in (adapter.parts(value) or {}).items():
            yield from _paths(part, fits, (*path, name), seen, unseen)


def _replaced(value: Any, path: Path, spoil: Callable[[Any], Any]) -> Any:
    if not path:
        return spoil(value)
    adapter, name = adapter_of(value), path[0]
    parts = adapter.parts(value) or {}
    old = parts[name]
    parts[name] = new = _replaced(old, path[1:], spoil)
    try:
        twin = adapter.rebuild(value, parts)
    except (TypeError, ValueError, OverflowError) as error:
        raise _NoEffect(f"a corrupted {type(value).__qualname__} cannot be built") from error
    kept = (adapter_of(twin).parts(twin) or {}).get(name)
    if twin is value or (kept is not new and _is_same(kept, old)):
        raise _NoEffect(f"this corruption changes nothing in a {type(value).__qualname__}")
    return twin


def _is_same(one: Any, other: Any) -> bool:
    if is_numeric_array(one) and is_numeric_array(other):
        return bool(one.tobytes() == other.tobytes())  # the sign of a zero counts
    return Agreement()(one, other)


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
