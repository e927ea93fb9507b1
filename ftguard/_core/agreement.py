"""Whether two results are the same answer."""

from __future__ import annotations

import cmath
import dataclasses
import sys
from array import array
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping, ValuesView
from math import isfinite
from numbers import Number, Rational, Real
from types import SimpleNamespace
from typing import Any

from ftguard._core.shapes import shape_of

Pairs = Iterable[tuple[Any, Any]]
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

    def __call__(self, first: Any, second: Any) -> bool:
        if self._equal is not None:
            return bool(self._equal(first, second))
        if (
            type(first) is type(second)
            and type(first) in _CONTAINERS
            and _plainly_equal(first, second)
        ):
            return True
        pending = [(first, second)]
        seen: dict[tuple[int, int], object] = {}  # keeps its pairs alive, so no id is reused
        while pending:
            a, b = pair = pending.pop()
            if a is b or (id(a), id(b)) in seen:
                continue
            verdict = self._compare(a, b)
            if verdict is False:
                return False
            if verdict is not True:
                seen[id(a), id(b)] = pair
                pending.extend(verdict)
        return True

    def _compare(self, a: Any, b: Any) -> bool | Pairs:
        """The verdict, or the pairs of parts that it depends on."""
        if isinstance(a, Number) and isinstance(b, Number):
            return self._close(a, b)
        numpy, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
        arrays = (numpy.ndarray, numpy.datetime64, numpy.timedelta64) if numpy else ()
        if isinstance(a, arrays) or isinstance(b, arrays):
            return self._arrays(numpy, a, b)
        if pandas and isinstance(a, (pandas.DataFrame, pandas.Series, pandas.Index)):
            return type(a) is type(b) and _frame_parts(pandas, a, b)
        if pandas and isinstance(a, pandas.api.extensions.ExtensionArray):
            return type(a) is type(b) and [(a.tolist(), b.tolist())]
        if is_sparse(a) and is_sparse(b):  # its arrays tell its format, not its value
            return a.shape == b.shape and [tuple(aligned([a, b])[1])]
        if isinstance(a, OrderedDict) and isinstance(b, OrderedDict):
            return [(list(a.items()), list(b.items()))]
        if isinstance(a, Mapping) and isinstance(b, Mapping):
            return a.keys() == b.keys() and [(value, b[key]) for key, value in a.items()]
        for kind in (list, tuple, deque, array):
            if isinstance(a, kind) and isinstance(b, kind):
                return len(a) == len(b) and zip(a, b, strict=True)
        if type(a) is type(b) and _compares_by_fields(type(a)):
            names = [field.name for field in dataclasses.fields(a) if field.compare]
            return [(getattr(a, name, None), getattr(b, name, None)) for name in names]
        if _plainly_equal(a, b):
            return True
        return type(a) is type(b) and _state_pairs(a, b)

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

    def _arrays(self, numpy: Any, a: Any, b: Any) -> bool | Pairs:
        if not all(isinstance(x, (numpy.ndarray, numpy.generic, Number)) for x in (a, b)):
            return False
        if hasattr(a, "mask") or hasattr(b, "mask"):
            a, b = numpy.ma.asarray(a), numpy.ma.asarray(b)
            return [(a.filled(), b.filled()), (numpy.ma.getmaskarray(a), numpy.ma.getmaskarray(b))]
        a, b = numpy.asarray(a), numpy.asarray(b)
        if a.shape != b.shape:
            return False
        if not {a.dtype.kind, b.dtype.kind} <= set("biufc"):
            return zip(a.ravel().tolist(), b.ravel().tolist(), strict=True)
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


def is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and hasattr(type(value), "tocoo")


def aligned(matrices: list[Any]) -> tuple[Any, list[Any]]:
    """The coordinates at which any of the sparse matrices has an entry, and each one's values."""
    numpy, shape = sys.modules["numpy"], matrices[0].shape
    entries = [matrix.tocoo() for matrix in matrices]
    places = [
        numpy.ravel_multi_index(getattr(each, "coords", None) or (each.row, each.col), shape)
        for each in entries
    ]
    union = numpy.unique(numpy.concatenate(places))
    vectors = [numpy.zeros(len(union), each.dtype) for each in entries]
    for vector, own, each in zip(vectors, places, entries, strict=True):
        numpy.add.at(vector, numpy.searchsorted(union, own), each.data)
    return numpy.unravel_index(union, shape), vectors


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


def _plainly_equal(a: Any, b: Any) -> bool:
    try:
        verdict = a == b
        return verdict is True or (type(verdict).__name__ in ("bool", "bool_") and bool(verdict))
    except Exception:  # arrays inside, or cycles
        return False


def _frame_parts(pandas: Any, a: Any, b: Any) -> bool | Pairs:
    if isinstance(a, pandas.Index):
        return bool(a.equals(b))
    if a.shape != b.shape:
        return False
    if isinstance(a, pandas.Series):
        is_plain = isinstance(a.dtype, sys.modules["numpy"].dtype)  # else floats would lose digits
        values = (a.to_numpy(), b.to_numpy()) if is_plain else (a.tolist(), b.tolist())
        return [(a.index, b.index), values]
    columns = [(a.iloc[:, place], b.iloc[:, place]) for place in range(a.shape[1])]
    return [(a.index, b.index), (a.columns, b.columns), *columns]


def _compares_by_fields(cls: Any) -> bool:
    code = getattr(cls.__eq__, "__code__", None)
    is_handwritten = code is not None and not code.co_filename.startswith("<string")
    return dataclasses.is_dataclass(cls) and not is_handwritten


def _state_pairs(a: Any, b: Any) -> bool | Pairs:
    """Objects whose `==` says nothing of their value agree when their states do."""
    if isinstance(a, BaseException):
        return [(a.args, b.args)]
    if isinstance(a, ValuesView):
        return [(list(a), list(b))]
    if isinstance(a, (set, frozenset)):  # of objects that hash by identity
        members = [[item for item in each if _by_identity(type(item))] for each in (a, b)]
        same_rest = a.difference(members[0]) == b.difference(members[1])
        return same_rest and _match_up(*members)
    shape = shape_of(type(a))
    if shape is None or shape.opaque or _has_a_say(a, b):
        return False
    states = [
        (dict(zip(*shape.read_attributes(each), strict=True)), shape.content.read(each))
        for each in (a, b)
    ]
    return [(states[0], states[1])]


def _by_identity(cls: Any) -> bool:
    return cls.__eq__ is object.__eq__


def _has_a_say(a: Any, b: Any) -> bool:
    """Whether the type's own `==` gives a plain verdict."""
    if _by_identity(type(a)) or type(a) is SimpleNamespace:
        return False
    try:
        return type(a == b).__name__ in ("bool", "bool_")
    except Exception:
        return False


def _match_up(first: list[Any], second: list[Any]) -> bool:
    agree = Agreement()
    for item in first:
        place = next((n for n, other in enumerate(second) if agree(item, other)), None)
        if place is None:
            return False
        del second[place]
    return not second
