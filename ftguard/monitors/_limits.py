"""What makes a value reasonable: no NaN, a range, and a rate of change."""

from __future__ import annotations

import dataclasses
import sys
from array import array
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from math import inf
from numbers import Number, Real
from typing import Any

from ftguard.errors import Unreasonable

# One number for all of a value's numbers, or one for each of its items.
Limit = float | Sequence[float | None] | None

_PROBLEMS = {
    "nan": "is or holds NaN",
    "type": "is not made of real numbers alone, so its limits cannot be applied",
    "shape": "has another number of items than its limits, or than the value before it",
    "low": "is below low=",
    "high": "is above high=",
    "max_rate": "has changed faster than max_rate=",
    "check": "did not pass check=",
}
_ADVICE = {
    "nan": "return something else for a missing value",
    "type": "test it with check= in place of the limits, as in check=lambda r: 0 <= r['t'] <= 9",
    "shape": "test it with check= in place of the limits",
    "check": "correct check=",
}


def checked_limits(low: Any, high: Any, max_rate: Any) -> tuple[Limit, Limit, Limit]:
    low, high, max_rate = map(_checked, ("low", "high", "max_rate"), (low, high, max_rate))
    sizes = {len(each) for each in (low, high, max_rate) if type(each) is tuple}
    if len(sizes) > 1:
        raise ValueError("low, high and max_rate must have the same number of items")
    size = max(sizes, default=1)
    for least, most, rate in zip(*(_spread(x, size) for x in (low, high, max_rate)), strict=True):
        if least is not None and most is not None and least > most:
            raise ValueError(f"low must not be above high; got {least!r} and {most!r}")
        if rate is not None and rate < 0:
            raise ValueError(f"max_rate is a change a second, and not negative; got {rate!r}")
    return low, high, max_rate


def unreasonable(guard: str, value: Any, reason: str) -> Unreasonable:
    advice = _ADVICE.get(reason, "widen the limits")
    return Unreasonable(
        f"the result {_PROBLEMS[reason]}. See .value for it; if it is right, {advice}.",
        guard=guard,
        value=value,
        reason=reason,
    )


def range_fault(value: Any, low: Any, high: Any) -> str | None:
    """The name of the check that the value fails, if any."""
    if type(low) is tuple or type(high) is tuple:
        size = len(low if type(low) is tuple else high)
        if (items := _items(value)) is None or len(items) != size:
            return "shape"
        faults = map(range_fault, items, _spread(low, size), _spread(high, size))
        return next(filter(None, faults), None)
    for leaf in _leaves(value):
        if _is_nan(leaf):
            return "nan"
        if (low is not None or high is not None) and not _is_real(leaf):
            return "type"
        if low is not None and _any(leaf < low):
            return "low"
        if high is not None and _any(leaf > high):
            return "high"
    return None


def rate_fault(value: Any, previous: Any, max_rate: Any, elapsed: float) -> str | None:
    """As `range_fault`, for the change since `previous`, which is None at first."""
    if type(max_rate) is tuple:
        items = _items(value)
        if items is None or len(items) != len(max_rate):
            return "shape"
        olds = _items(previous) or [None] * len(items)
        faults = map(rate_fault, items, olds, max_rate, [elapsed] * len(items))
        return next(filter(None, faults), None)
    if max_rate is None:
        return None
    leaves = list(_leaves(value))
    if not all(map(_is_real, leaves)):
        return "type"
    if any(_any(abs(leaf) == inf) for leaf in leaves):  # nothing could ever follow it
        return "max_rate"
    if previous is None or elapsed < 0:  # a replaced clock can go back
        return None
    before = list(_leaves(previous))
    if list(map(_shape, leaves)) != list(map(_shape, before)):
        return "shape"
    allowed = float(max_rate) * elapsed * (1 + 1e-9)  # a ramp at the very limit is not too fast
    changes = map(_change, leaves, before)
    return "max_rate" if any(_any(change > allowed) for change in changes) else None


def _checked(option: str, limit: Any) -> Any:
    several = isinstance(limit, list | tuple)
    for each in limit if several else [limit]:
        if each is not None and (isinstance(each, bool) or not isinstance(each, Real | Decimal)):
            raise TypeError(
                f"{option} takes a number, or a list with one for each item; got {limit!r}"
            )
        if _is_nan(each):
            raise ValueError(f"{option} cannot be NaN")
    if several and not limit:
        raise ValueError(f"{option} is empty; give a number, or one for each item")
    return tuple(limit) if several else limit


def _spread(limit: Any, size: int) -> tuple[Any, ...]:
    return limit if type(limit) is tuple else (limit,) * size


def _items(value: Any) -> list[Any] | None:
    """What a container holds, or None for anything else."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | deque | array | set | frozenset):
        return list(value)
    if dataclasses.is_dataclass(type(value)):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    value = _as_array(value)
    return list(value) if _shape(value) else None


def _as_array(value: Any) -> Any:
    pandas = sys.modules.get("pandas")
    is_frame = pandas and isinstance(value, pandas.Series | pandas.DataFrame)
    return value.to_numpy() if is_frame else value


def _is_numeric_array(value: Any) -> bool:
    numpy = sys.modules.get("numpy")
    is_array = numpy is not None and isinstance(value, numpy.ndarray | numpy.generic)
    return is_array and value.dtype.kind in "biufc"


def _leaves(value: Any) -> Iterator[Any]:
    """Numbers, whole arrays of numbers, and whatever else is no container."""
    if type(value) in (int, float):
        yield value
        return
    pending = [value]
    path: dict[int, Any] = {}  # the containers being read, since one may hold itself
    while pending:
        item = pending.pop()
        if item is path:
            path.popitem()
        elif _is_numeric_array(item := _as_array(item)) or (items := _items(item)) is None:
            yield item
        elif id(item) not in path:
            path[id(item)] = item
            pending += [path, *reversed(items)]


def _shape(leaf: Any) -> tuple[int, ...]:
    numpy = sys.modules.get("numpy")
    return leaf.shape if numpy and isinstance(leaf, numpy.ndarray) else ()


def _is_nan(leaf: Any) -> bool:
    if isinstance(leaf, Decimal):
        return leaf.is_nan()
    if isinstance(leaf, Number) or _is_numeric_array(leaf):
        return _any(leaf != leaf)
    return type(leaf).__name__ in ("NAType", "NaTType")


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, Real | Decimal) or (_is_numeric_array(leaf) and leaf.dtype.kind != "c")


def _any(verdict: Any) -> bool:
    return verdict if type(verdict) is bool else bool(verdict.any())


def _change(new: Any, old: Any) -> Any:
    if _is_numeric_array(new) or _is_numeric_array(old):
        numpy = sys.modules["numpy"]
        with numpy.errstate(all="ignore"):  # as floats, since unsigned differences wrap round
            return abs(numpy.asarray(new, float) - numpy.asarray(old, float))
    return abs(new - old) if type(new) is type(old) is int else abs(float(new) - float(old))
