"""Whether two results are the same answer."""

from __future__ import annotations

import cmath
import sys
from collections.abc import Callable, Iterable
from math import isfinite
from numbers import Number, Rational, Real
from typing import Any

from ftguard._core.objects import ATOMS, Adapter, adapter_of, is_numeric, is_numeric_array
from ftguard._core.objects.adapter import plain_verdict
from ftguard._core.objects.equality import has_true_equality

# What is still to be compared, and by whom.
Pending = Iterable[tuple["Agreement", Any, Any]]
OnUnseen = Callable[[Any], object]
_CONTAINERS = (list, tuple, dict)
_EXACT_EXPONENT = 5000  # a Decimal beyond this is too long to write out as a fraction


class Agreement:
    """Compares part by part. NaN equals NaN, and numbers may differ within a tolerance."""

    def __init__(
        self,
        tolerance: float | None = None,
        relative: float | None = None,
        equal: Callable[[Any, Any], object] | None = None,
        option: str = "tolerance",
    ) -> None:
        if equal is not None and not callable(equal):
            raise TypeError(f"equal takes a function of two results; got {equal!r}")
        if equal is not None and (tolerance is not None or relative is not None):
            raise ValueError(f"give equal= or {option}=, not both: equal= alone decides")
        self._absolute = _checked(option, tolerance)
        self._relative = _checked("relative", relative)
        self._equal = equal
        self.is_exact = equal is None and tolerance is None and relative is None

    def __call__(self, first: Any, second: Any, on_unseen: OnUnseen | None = None) -> bool:
        """What cannot be seen agrees only with itself, and is passed to `on_unseen`."""
        if self._equal is not None:
            return bool(self._equal(first, second))
        is_container = type(first) in _CONTAINERS and type(first) is type(second)
        if is_container and plain_verdict(first, second) and has_true_equality(first):
            return True
        pending = [(self, first, second)]
        seen: dict[tuple[int, int, int], object] = {}  # keeps its pairs alive: no id is reused
        while pending:
            judge, a, b = task = pending.pop()
            if a is b or (id(judge), id(a), id(b)) in seen:
                continue
            verdict = judge._compare(a, b)
            if verdict is None or verdict is False:
                if verdict is None and on_unseen is not None:
                    on_unseen(a)
                return False
            if verdict is not True:
                seen[id(judge), id(a), id(b)] = task
                pending.extend(verdict)
        return True

    def _compare(self, a: Any, b: Any) -> bool | Pending | None:
        """The verdict, or the comparisons that it depends on; None if `a` cannot be seen."""
        if isinstance(a, Number) and isinstance(b, Number):
            return self._close(a, b)
        if type(a) in ATOMS and type(b) in ATOMS:
            return bool(a == b)
        if is_numeric(a) and is_numeric(b):
            numpy = sys.modules["numpy"]
            a, b = numpy.asarray(a), numpy.asarray(b)
            if not (is_numeric_array(a) and is_numeric_array(b)):  # one is a Decimal, say
                return a.shape == b.shape and [(self, a.item(), b.item())]
            return a.shape == b.shape and self._close_arrays(numpy, a, b)
        one, other = adapter_of(a), adapter_of(b)
        if one.family is other.family:
            return self._compare_alike(one, a, other, b)
        simple_a, simple_b = one.simplest(a), other.simplest(b)
        if simple_a is not a or simple_b is not b:
            return [(self, simple_a, simple_b)]
        return one.equals(a, b) is True or other.equals(b, a) is True

    def _compare_alike(self, one: Adapter, a: Any, other: Adapter, b: Any) -> bool | Pending | None:
        if (verdict := one.equals(a, b)) is not None:
            return verdict
        if one.unordered:
            return _match_up(a, b)
        return self._pair_parts(one, a, other, b, one.ignored)

    def _pair_parts(
        self, one: Adapter, a: Any, other: Adapter, b: Any, skipped: frozenset[Any]
    ) -> bool | Pending | None:
        if type(a) is type(b) is list and ATOMS.issuperset(map(type, a)) and plain_verdict(a, b):
            return True
        if (columns := one.side_by_side((a, b))) is None:
            return None if one.unseen else False
        pairs = [(self, x, y) for name, (x, y) in columns.items() if name not in skipped]
        return [*pairs, (_EXACT, one.labels(a), other.labels(b))]

    def _close(self, a: Any, b: Any) -> bool:
        if a == b or (a != a and b != b):
            return True
        if self.is_exact or isinstance(a, bool) or isinstance(b, bool):
            return False
        try:
            if isinstance(a, int) and isinstance(b, int):
                return abs(a - b) <= max(self._absolute, self._relative * max(abs(a), abs(b)))
            if type(a) is not float and _is_exact(a) and _is_exact(b):
                return self._exactly_close(a, b)
            return cmath.isclose(a, b, rel_tol=self._relative, abs_tol=self._absolute)
        except (OverflowError, TypeError):
            return False

    def _exactly_close(self, *numbers: Any) -> bool:
        """As floats, 1.00 and 1.01 are more than 0.01 apart, and large neighbours are equal."""
        from fractions import Fraction

        a, b = (Fraction(int(x) if hasattr(x, "__index__") else x) for x in numbers)
        absolute, relative = Fraction(repr(self._absolute)), Fraction(repr(self._relative))
        return abs(a - b) <= max(absolute, relative * max(abs(a), abs(b)))

    def _close_arrays(self, numpy: Any, a: Any, b: Any) -> bool:
        with numpy.errstate(all="ignore"):
            same = (a == b) | ((a != a) & (b != b))
            if not self.is_exact and "b" not in (a.dtype.kind, b.dtype.kind):
                x, y = (each.astype(numpy.result_type(each, float)) for each in (a, b))
                allowed = self._relative * numpy.maximum(abs(x), abs(y))
                gap = abs(x - y)
                if numpy.result_type(a, b).kind in "iu":  # floats would lose the low digits
                    gap = numpy.maximum(a, b).astype("u8") - numpy.minimum(a, b).astype("u8")
                same |= numpy.isfinite(gap) & (gap <= numpy.maximum(self._absolute, allowed))
        return bool(same.all())


class SameForm(Agreement):
    """Whether two results can be averaged: they differ in nothing but the size of their numbers.

    NaN is a form of its own, so that it can be outvoted.
    """

    def _close(self, a: Any, b: Any) -> bool:
        return bool(a != a) == bool(b != b)

    def _close_arrays(self, numpy: Any, a: Any, b: Any) -> bool:
        return bool(numpy.array_equal(a != a, b != b))

    def _compare(self, a: Any, b: Any) -> bool | Pending | None:
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and [(self, x, y) for x, y in zip(a, b, strict=True)]
        return super()._compare(a, b)

    def _compare_alike(self, one: Adapter, a: Any, other: Adapter, b: Any) -> bool | Pending | None:
        if one.unordered or one.parts(a) is None:
            return [(_EXACT, a, b)]
        return one.equals(a, b) or self._pair_parts(one, a, other, b, one.derived)


def _is_decimal(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("decimal"), "Decimal", ()))


def _is_exact(number: Any) -> bool:
    if not _is_decimal(number):
        return isinstance(number, Rational)
    return bool(number.is_finite() and abs(number.adjusted()) < _EXACT_EXPONENT)


def _checked(option: str, value: Any) -> float:
    if value is None:
        return 0.0
    if isinstance(value, bool) or not (isinstance(value, Real) or _is_decimal(value)):
        raise TypeError(f"{option} takes a number, as in {option}=1e-9; got {value!r}")
    if not isfinite(value) or value < 0:
        raise ValueError(f"{option} must be finite and not negative; got {value!r}")
    return float(value)


def _match_up(first: Any, second: Any) -> bool:
    """Whether each member of one set agrees exactly with a different member of the other."""
    if len(first) != len(second):
        return False
    twins = {member: member for member in second}
    unmatched = []
    for member in first:
        if member in twins and _EXACT(member, twins[member]):
            del twins[member]
        elif type(member) in ATOMS and member == member:
            return False
        else:
            unmatched.append(member)  # it may hash by identity
    rest = list(twins.values())
    for member in unmatched:
        place = next((n for n, other in enumerate(rest) if _EXACT(member, other)), None)
        if place is None:
            return False
        del rest[place]
    return True


_EXACT = Agreement()
