"""Voters: how N results become one."""

from __future__ import annotations

import dataclasses
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ftguard._core import options
from ftguard._core.agreement import Agreement, aligned, is_sparse
from ftguard.errors import NoConsensus

Equal = Callable[[Any, Any], object]


class Verdict(NamedTuple):
    value: Any
    supporters: list[int]  # the places of the results that agree with it


class Voter:
    """`_decide` gets the results of the versions that gave one, out of `total` versions."""

    _ends_early = False

    def __call__(self, results: Sequence[Any]) -> Any:
        verdict = self._decide(list(results), len(results)) if len(results) else None
        if verdict is None:
            raise NoConsensus(
                "too few results agree. See .results for them.",
                results={str(place): result for place, result in enumerate(results, start=1)},
                failures={},
            )
        return verdict.value

    def _quorum(self, total: int) -> int:
        return total // 2 + 1

    def _decide(self, results: list[Any], total: int) -> Verdict | None:
        raise NotImplementedError

    def _advice(self, results: list[Any], total: int) -> str:
        """What to change, when enough versions gave a result and there is no verdict."""
        return ""


class _Counting(Voter):
    """The result that most others agree with, if they are enough and no other has as many."""

    _ends_early = True

    def __init__(self, agree: Agreement, needed: int | str) -> None:
        self._agree = agree
        self._needed = needed

    def _quorum(self, total: int) -> int:
        if isinstance(self._needed, int):
            return self._needed
        return total if self._needed == "all" else super()._quorum(total)

    def _decide(self, results: list[Any], total: int) -> Verdict | None:
        best: list[Verdict] = []
        for place, candidate in enumerate(results):
            supporters = [
                other
                for other, result in enumerate(results)
                if other == place or self._agree(candidate, result)
            ]
            if not best or len(supporters) > len(best[0].supporters):
                best, leader = [Verdict(candidate, supporters)], place
            elif len(supporters) == len(best[0].supporters) and leader not in supporters:
                best.append(Verdict(candidate, supporters))
            unbeatable = len(results) // 2 + 1 if self._agree.is_exact else len(results)
            if len(supporters) >= unbeatable:
                break
        needed = 1 if self._needed == "most" else self._quorum(total)
        return best[0] if len(best) == 1 and len(best[0].supporters) >= needed else None

    def _advice(self, results: list[Any], total: int) -> str:
        for option in ("relative", "tolerance") if self._agree._equal is None else ():
            enough = ""
            for limit in ("1e-3", "1e-6", "1e-9", "1e-12"):
                margin: dict[str, Any] = {option: float(limit)}
                if not _Counting(Agreement(**margin), self._needed)._decide(results, total):
                    break
                enough = limit
            if enough:
                return f"They would agree if the voter had {option}={enough}."
        if self._agree.is_exact:
            return "The voter may need tolerance= or equal=."
        return "If they differ only in parts that do not matter, give the voter equal=."


class _Averaging(Voter):
    """A statistic of the results, element by element, if a majority of versions gave one."""

    def __init__(self, agree: Agreement, statistic: str) -> None:
        self._agree = agree
        self._statistic = statistic

    def _decide(self, results: list[Any], total: int) -> Verdict | None:
        if len(results) < self._quorum(total):
            return None
        # A result of another form, such as None among numbers, loses its vote.
        forms = [_form(result) for result in results]
        usual = max(forms, key=forms.count)
        places = [place for place, form in enumerate(forms) if form == usual]
        if len(places) < self._quorum(total):
            return None
        value = self._combine([results[place] for place in places])
        if self._statistic == "mean" and self._agree.is_exact:
            return Verdict(value, places)  # nobody is expected to hit a mean exactly
        return Verdict(value, [place for place in places if self._agree(value, results[place])])

    def _advice(self, results: list[Any], total: int) -> str:
        return f"For a {self._statistic}, most must have the same shape, labels, text and NaNs."

    def _combine(self, results: list[Any]) -> Any:
        first = results[0]
        if is_sparse(first):
            coordinates, vectors = aligned(results)
            entries = self._combine_arrays(vectors), coordinates
            combined = type(first.tocoo())(entries, shape=first.shape)
            combined.eliminate_zeros()
            return combined.asformat(first.format)
        if hasattr(first, "ndim") and first.ndim:
            return self._combine_arrays(results)
        if parts := _parts(first):
            columns = {key: [_parts(result)[key] for result in results] for key in parts}
            return _rebuilt(first, {key: self._combine(each) for key, each in columns.items()})
        if not _is_number(first):
            return first  # they are all the same, or their forms would differ
        # With numpy's integers, `statistics` would round the answer.
        plain = [result.item() if hasattr(result, "item") else result for result in results]
        return self._combine_numbers(plain)

    def _combine_numbers(self, numbers: list[Any]) -> Any:
        kinds = set(map(type, numbers))
        if kinds == {bool}:  # a flag stays a flag: two thirds of True would pass for True
            return statistics.median_low(numbers)
        if complex in kinds:
            parts = [each.real for each in numbers], [each.imag for each in numbers]
            return complex(*map(self._combine_numbers, parts))
        if {Decimal, float} <= kinds:
            numbers = [Decimal(repr(each)) if type(each) is float else each for each in numbers]
        return getattr(statistics, self._statistic)(numbers)

    def _combine_arrays(self, results: list[Any]) -> Any:
        numpy, first = sys.modules["numpy"], results[0]
        if hasattr(first, "columns"):
            combined = first.copy()
            for place in range(first.shape[1]):
                combined.isetitem(place, self._combine([each.iloc[:, place] for each in results]))
            return combined
        stack = numpy.stack([numpy.asarray(each) for each in results])
        if stack.dtype.kind == "O" and getattr(first, "dtype", None) == stack.dtype:  # Decimals
            combined = stack[0].copy()
            for place in numpy.ndindex(combined.shape):
                if _is_number(combined[place]):
                    combined[place] = self._combine([each[place] for each in stack])
        elif stack.dtype.kind not in "biufc":
            return first
        elif stack.dtype.kind == "c":  # sorted whole, a wild imaginary part could be the middle
            combined = self._combine_arrays(list(stack.real)).astype(stack.dtype)
            combined.imag = self._combine_arrays(list(stack.imag))
        elif self._statistic == "median" and len(results) % 2:
            combined = numpy.sort(stack, axis=0)[len(results) // 2]  # exact, whatever the type
        else:
            combined = getattr(numpy, self._statistic)(stack, axis=0)
        if hasattr(first, "axes"):
            return type(first)(combined, first.index, combined.dtype, first.name)
        return numpy.ma.array(combined, mask=first.mask) if hasattr(first, "mask") else combined


def _is_number(value: Any) -> bool:
    return hasattr(type(value), "__float__") or isinstance(value, complex)


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, (list, tuple)):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(type(value)):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    return {}


def _rebuilt(model: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(model, Mapping):
        return parts
    if isinstance(model, (list, tuple)):
        return getattr(model, "_make", type(model))(parts.values())
    return dataclasses.replace(model, **parts)


def _form(value: Any) -> Any:
    """What results must share to be averaged. NaN is a form of its own, so it can be outvoted."""
    if is_sparse(value):
        coordinates, (entries,) = aligned([value])
        return "sparse", value.shape, [axis[entries != entries].tolist() for axis in coordinates]
    if hasattr(value, "columns"):
        return list(value.columns), [_form(value.iloc[:, n]) for n in range(value.shape[1])]
    if hasattr(value, "ndim") and value.ndim:
        numpy = sys.modules["numpy"]
        data = numpy.asarray(value)
        labels = list(value.index) if hasattr(value, "axes") else None
        if data.dtype.kind == "O" and getattr(value, "dtype", None) == data.dtype:
            return labels, data.shape, [_form(n) if _is_number(n) else repr(n) for n in data.flat]
        if data.dtype.kind not in "biufc":
            return labels, repr(data.tolist())
        hidden = isinstance(value, numpy.ma.MaskedArray) and numpy.ma.getmaskarray(value).tobytes()
        return labels, data.shape, (data != data).tobytes(), hidden
    if parts := _parts(value):
        return {key: _form(part) for key, part in parts.items()}
    if _is_number(value):
        return "nan" if value != value else "number"
    return type(value), value


class Custom(Voter):
    """A user's function of the list of results."""

    def __init__(self, choose: Callable[[list[Any]], Any]) -> None:
        self._choose = choose

    def _decide(self, results: list[Any], total: int) -> Verdict | None:
        value, agree = self._choose(list(results)), Agreement()
        return Verdict(value, [place for place, each in enumerate(results) if agree(value, each)])


def majority(
    tolerance: float | None = None, equal: Equal | None = None, *, relative: float | None = None
) -> Voter:
    """More than half of all the versions must agree."""
    return _Counting(Agreement(tolerance, relative, equal), "half")


def plurality(
    tolerance: float | None = None, equal: Equal | None = None, *, relative: float | None = None
) -> Voter:
    """The result with the most votes wins, however few; a tie has no winner."""
    return _Counting(Agreement(tolerance, relative, equal), "most")


def unanimous(
    tolerance: float | None = None, equal: Equal | None = None, *, relative: float | None = None
) -> Voter:
    """Every version must agree."""
    return _Counting(Agreement(tolerance, relative, equal), "all")


def at_least(
    k: int,
    tolerance: float | None = None,
    equal: Equal | None = None,
    *,
    relative: float | None = None,
) -> Voter:
    """At least `k` versions must agree."""
    return _Counting(Agreement(tolerance, relative, equal), options.count("k", k))


def median(tolerance: float | None = None, *, relative: float | None = None) -> Voter:
    """The median. A result further from it than the tolerance is a dissent."""
    return _Averaging(Agreement(tolerance, relative), "median")


def mean(tolerance: float | None = None, *, relative: float | None = None) -> Voter:
    """The mean. It masks noise, not a wild result; given a tolerance, it reports those."""
    return _Averaging(Agreement(tolerance, relative), "mean")


def checked_voter(voter: Any) -> Voter:
    if isinstance(voter, Voter):
        return voter
    if any(voter is each for each in (majority, plurality, unanimous, median, mean)):
        return voter()  # type: ignore[no-any-return]
    if voter is at_least or not callable(voter):
        raise TypeError(
            "voter takes majority(), plurality(), unanimous(), at_least(k), median(), mean() "
            f"or a function of the list of results; got {voter!r}"
        )
    return Custom(voter)
