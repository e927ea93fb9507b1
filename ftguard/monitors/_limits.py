"""What makes a value reasonable: no NaN, a range, and a rate of change."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from math import inf, nan
from numbers import Real
from typing import Any

from ftguard._core.lost import unseen_message, warn_unseen
from ftguard._core.objects import ATOMS, adapter_of, is_numeric, is_numeric_array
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
    message = f"the result {_PROBLEMS[reason]}. See .value for it; if it is right, {advice}."
    if reason == "type" and (unseen := list(filter(_is_unseen, _leaves(value)))):
        message += " " + unseen_message("A limit cannot check", unseen[0])
    return Unreasonable(
        message,
        guard=guard,
        value=value,
        reason=reason,
    )


_told: set[type] = set()


def _warn_unseen(obj: Any) -> None:
    warn_unseen("a limit", "cannot look for NaN in", obj, _told)


def range_fault(
    value: Any, low: Any, high: Any, on_unseen: Callable[[Any], object] = _warn_unseen
) -> str | None:
    """The name of the check that the value fails, if any.

    A part that cannot be seen fails a range. With no range, it is passed to `on_unseen`.
    """
    if type(low) is tuple or type(high) is tuple:
        size = len(low if type(low) is tuple else high)
        if (items := _items(value)) is None or len(items) != size:
            return "shape"
        faults = map(
            range_fault, items, _spread(low, size), _spread(high, size), [on_unseen] * size
        )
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
        if _is_unseen(leaf):
            on_unseen(leaf)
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
    if (pairs := _paired_leaves(value, previous)) is None:
        return "shape"
    allowed = float(max_rate) * elapsed * (1 + 1e-9)  # a ramp at the very limit is not too fast
    changes = (_change(new, old) for new, old in pairs)
    return "max_rate" if any(_any(change > allowed) for change in changes) else None


def _checked(option: str, limit: Any) -> Any:
    several = isinstance(limit, list | tuple)
    for each in limit if several else [limit]:
        if each is not None and (isinstance(each, bool) or not isinstance(each, Real | Decimal)):
            raise TypeError(
                f"{option} takes a number, or a list with one for each item; got {limit!r}"
            )
        if each is not None and _is_nan(each):
            raise ValueError(f"{option} cannot be NaN")
    if several and not limit:
        raise ValueError(f"{option} is empty; give a number, or one for each item")
    return tuple(limit) if several else limit


def _spread(limit: Any, size: int) -> tuple[Any, ...]:
    return limit if type(limit) is tuple else (limit,) * size


def _items(value: Any) -> Sequence[Any] | None:
    """What a list of limits applies to, or None for a single thing."""
    return adapter_of(value).rows(value)


def _inside(value: Any) -> Sequence[Any] | None:
    if type(value) in ATOMS or is_numeric(value):
        return None
    return adapter_of(value).quantities(value)


def _leaves(value: Any) -> Iterator[Any]:
    """Numbers, whole arrays of numbers, and whatever else has no parts. NaN stands for a gap."""
    pending = [value]
    seen: dict[int, Any] = {}  # keeps them alive, so that no id is reused
    while pending:
        item = pending.pop()
        if type(item) in ATOMS:
            yield item
        elif id(item) not in seen:
            seen[id(item)] = item
            if adapter_of(item).is_missing(item):
                yield nan
            elif (inside := _inside(item)) is None:
                yield item
            else:
                pending += reversed(inside)


def _paired_leaves(value: Any, previous: Any) -> list[tuple[Any, Any]] | None:
    """Each leaf with the one that was in its place before; None if they are not shaped alike."""
    if type(value) in ATOMS and type(previous) in ATOMS:
        return [(value, previous)]
    pairs, pending = [], [(value, previous)]
    seen: dict[tuple[int, int], object] = {}
    while pending:
        new, old = pair = pending.pop()
        if type(new) in ATOMS and type(old) in ATOMS:
            pairs.append(pair)
            continue
        if (id(new), id(old)) in seen:
            continue
        seen[id(new), id(old)] = pair
        ours, theirs = _inside(new), _inside(old)
        adapter, other = adapter_of(new), adapter_of(old)
        if ours is None and theirs is None:
            if getattr(new, "shape", ()) != getattr(old, "shape", ()):
                return None
            pairs.append(pair)
        elif adapter.family is other.family and (columns := adapter.side_by_side(pair)):
            pending += [(x, y) for x, y in columns.values()]
        elif ours is not None and theirs is not None and len(ours) == len(theirs):
            pending += zip(ours, theirs, strict=True)
        else:
            simple = adapter.simplest(new), other.simplest(old)
            if simple[0] is new and simple[1] is old:
                return None
            pending.append(simple)
    return pairs


def _is_unseen(leaf: Any) -> bool:
    return type(leaf) not in ATOMS and adapter_of(leaf).unseen and not is_numeric(leaf)


def _is_nan(leaf: Any) -> bool:
    if type(leaf) is float:
        return leaf != leaf
    if isinstance(leaf, Decimal):
        return leaf.is_nan()
    return is_numeric(leaf) and _any(leaf != leaf)


def _is_real(leaf: Any) -> bool:
    if type(leaf) is float:
        return True
    return isinstance(leaf, Real | Decimal) or (_has_dtype(leaf) and leaf.dtype.kind != "c")


def _has_dtype(leaf: Any) -> bool:
    return is_numeric_array(leaf) or (is_numeric(leaf) and hasattr(leaf, "dtype"))


def _any(verdict: Any) -> bool:
    return verdict if type(verdict) is bool else bool(verdict.any())


def _change(new: Any, old: Any) -> Any:
    if type(new) is type(old) is float:
        return abs(new - old)
    if _has_dtype(new) or _has_dtype(old):
        numpy = sys.modules["numpy"]
        with numpy.errstate(all="ignore"):  # as floats, since unsigned differences wrap round
            return abs(numpy.asarray(new, float) - numpy.asarray(old, float))
    return abs(new - old) if type(new) is type(old) is int else abs(float(new) - float(old))
