"""Voters: how N results become one."""

from __future__ import annotations

import statistics
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from ftguard._core import options
from ftguard._core.agreement import Agreement, SameForm
from ftguard._core.combining import combined
from ftguard._core.lost import unseen_message, warn_unseen
from ftguard._core.objects import is_numeric_array
from ftguard.errors import NoConsensus

Equal = Callable[[Any, Any], object]


class Verdict(NamedTuple):
    value: Any
    supporters: list[int]  # the places of the results that agree with it


class Voter:
    """A rule by which several results become one.

    Make one with `majority`, `plurality`, `unanimous`, `at_least`, `median` or `mean`.
    """

    _ends_early = False

    def __call__(self, results: Sequence[Any]) -> Any:
        """Hold a vote.

        Args:
            results: One result from each version.

        Returns:
            The result that wins.

        Raises:
            NoConsensus: If none wins.
        """
        verdict = self._decide(list(results), len(results)) if len(results) else None
        if verdict is None:
            unseen = _unseen_advice(results)
            raise NoConsensus(
                f"too few results agree. {unseen}{' ' * bool(unseen)}See .results for them.",
                results={str(place): result for place, result in enumerate(results, start=1)},
                failures={},
            )
        return verdict.value

    @cached_property
    def _told(self) -> set[type]:
        return set()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_told"}

    def _warn_unseen(self, obj: Any) -> None:
        warn_unseen("a vote", "cannot compare", obj, self._told)

    def _quorum(self, total: int) -> int:
        return total // 2 + 1

    def _decide(self, results: list[Any], total: int) -> Verdict | None:
        """`results` are those of the versions that gave one, out of `total` versions."""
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
                if other == place or self._agree(candidate, result, self._warn_unseen)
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
        if len(results) < 2 or self._decide(results, total):
            return ""
        if self._agree._equal is not None:
            return "If they differ only in parts that do not matter, make equal= ignore those."
        if unseen := _unseen_advice(results):
            return unseen
        for option in ("relative", "tolerance"):
            enough = ""
            for limit in ("1e-3", "1e-6", "1e-9", "1e-12"):
                margin: dict[str, Any] = {option: float(limit)}
                if not _Counting(Agreement(**margin), self._needed)._decide(results, total):
                    break
                enough = limit
            if enough:
                return f"They would agree if the voter had {option}={enough}."
        if self._agree.is_exact and _Counting(SameForm(), self._needed)._decide(results, total):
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
        same_form = SameForm()
        for model in results:
            alike = (same_form(model, result, self._warn_unseen) for result in results)
            places = [place for place, is_alike in enumerate(alike) if is_alike]
            if len(places) >= self._quorum(total):
                break
        else:
            return None
        value = combined([results[place] for place in places], self._combine)
        if self._statistic == "mean" and self._agree.is_exact:
            return Verdict(value, places)  # nobody is expected to hit a mean exactly
        return Verdict(value, [place for place in places if self._agree(value, results[place])])

    def _advice(self, results: list[Any], total: int) -> str:
        usual = f"For a {self._statistic}, most must have the same shape, labels, text and NaNs."
        return _unseen_advice(results) or usual

    def _combine(self, numbers: Sequence[Any]) -> Any:
        if all(map(is_numeric_array, numbers)):
            return self._combine_arrays(sys.modules["numpy"], numbers)
        # With numpy's integers, `statistics` would round the answer.
        plain = [each.item() if hasattr(each, "item") else each for each in numbers]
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

    def _combine_arrays(self, numpy: Any, arrays: Sequence[Any]) -> Any:
        stack = numpy.stack([numpy.asarray(each) for each in arrays])
        if stack.dtype.kind == "c":  # sorted whole, a wild imaginary part could be the middle
            whole = numpy.array(self._combine_arrays(numpy, list(stack.real)), stack.dtype)
            whole.imag = self._combine_arrays(numpy, list(stack.imag))
            return whole[()]
        if self._statistic == "median" and len(arrays) % 2:
            return numpy.sort(stack, axis=0)[len(arrays) // 2]  # exact, whatever the type
        return getattr(numpy, self._statistic)(stack, axis=0)


def _unseen_advice(results: Sequence[Any]) -> str:
    """What to do about a part that kept the results from agreeing, since it cannot be seen."""
    unseen: list[Any] = []
    for first, second in pairwise(results):
        SameForm()(first, second, unseen.append)
    return unseen_message("The voter cannot compare", unseen[0]) if unseen else ""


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
    """Choose the result on which more than half of all the versions agree.

    Results are compared part by part, and NaN agrees with NaN. A version that fails still counts
    in the total.

    Args:
        tolerance: Numbers agree if they differ by no more than this. The default is exact.
        equal: Takes two results and says whether they agree, in place of the usual comparison.
        relative: Numbers agree if they differ by no more than this share of the larger.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If a tolerance is negative or not finite, or is given with `equal`.

    Example:
        ```python
        majority(tolerance=0.01)([1.0, 1.001, 7.0])  # 1.0
        ```
    """
    return _Counting(Agreement(tolerance, relative, equal), "half")


def plurality(
    tolerance: float | None = None, equal: Equal | None = None, *, relative: float | None = None
) -> Voter:
    """Choose the result with the most votes, however few. A tie has no winner.

    Args:
        tolerance: Numbers agree if they differ by no more than this. The default is exact.
        equal: Takes two results and says whether they agree, in place of the usual comparison.
        relative: Numbers agree if they differ by no more than this share of the larger.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If a tolerance is negative or not finite, or is given with `equal`.

    Example:
        ```python
        plurality()(["a", "a", "b", "c", "d"])  # "a"
        ```
    """
    return _Counting(Agreement(tolerance, relative, equal), "most")


def unanimous(
    tolerance: float | None = None, equal: Equal | None = None, *, relative: float | None = None
) -> Voter:
    """Choose a result only if every version gives one, and all agree.

    Args:
        tolerance: Numbers agree if they differ by no more than this. The default is exact.
        equal: Takes two results and says whether they agree, in place of the usual comparison.
        relative: Numbers agree if they differ by no more than this share of the larger.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If a tolerance is negative or not finite, or is given with `equal`.
    """
    return _Counting(Agreement(tolerance, relative, equal), "all")


def at_least(
    k: int,
    tolerance: float | None = None,
    equal: Equal | None = None,
    *,
    relative: float | None = None,
) -> Voter:
    """Choose the result with the most votes, if it has `k` or more. A tie has no winner.

    Args:
        k: How many versions must agree: 1 or more.
        tolerance: Numbers agree if they differ by no more than this. The default is exact.
        equal: Takes two results and says whether they agree, in place of the usual comparison.
        relative: Numbers agree if they differ by no more than this share of the larger.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If `k` is below 1, or a tolerance is negative, not finite, or given with
            `equal`.

    Example:
        ```python
        at_least(2)([5, 6, 5, 7, 8])  # 5
        ```
    """
    return _Counting(Agreement(tolerance, relative, equal), options.count("k", k))


def median(tolerance: float | None = None, *, relative: float | None = None) -> Voter:
    """Take the median of the results, number by number.

    More than half of the versions must give results of one form: the same shape, labels and text,
    with NaN in the same places. The others lose their vote.

    Args:
        tolerance: A result that is further than this from the median is reported as a dissent.
        relative: The same, as a share of the larger number.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If a tolerance is negative or not finite.

    Example:
        ```python
        median()([[1, 20], [2, 30], [99, 10]])  # [2, 20]
        ```
    """
    return _Averaging(Agreement(tolerance, relative), "median")


def mean(tolerance: float | None = None, *, relative: float | None = None) -> Voter:
    """Take the mean of the results, number by number. It masks noise, but not a wild result.

    Results must be of one form, as for `median`. With no tolerance, no number is a dissent.

    Args:
        tolerance: A result that is further than this from the mean is reported as a dissent.
        relative: The same, as a share of the larger number.

    Returns:
        A voter, to pass as `voter=` or to call with a list of results.

    Raises:
        TypeError: If an option is of the wrong type.
        ValueError: If a tolerance is negative or not finite.

    Example:
        ```python
        mean()([1.0, 2.0, 6.0])  # 3.0
        ```
    """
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
