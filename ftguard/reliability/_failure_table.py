"""What a table of which version failed on which test says about independence and voting."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from ftguard._core.options import count
from ftguard.faults._intervals import binomial_tail, clopper_pearson
from ftguard.reliability._numerics import at_least
from ftguard.reliability._redundancy import checked_quorum


@dataclass(frozen=True)
class IndependenceTest:
    """Knight and Leveson's test of whether versions fail independently.

    Attributes:
        observed: The tests on which two or more versions failed.
        expected: Their number if the versions were independent.
        z: The difference, in standard deviations.
        p_value: The exact chance of at least `observed` such tests under independence.
    """

    observed: int
    expected: float
    z: float
    p_value: float


@dataclass(frozen=True)
class VoteFailure:
    """How often a vote had too few right versions.

    Attributes:
        size: The versions in the vote.
        quorum: The right answers that it needs.
        observed: The share of tests on which it failed.
        interval: The confidence interval of `observed`.
        independent: That share if the versions failed independently.
    """

    size: int
    quorum: int
    observed: float
    interval: tuple[float, float]
    independent: float


class FailureHistogram:
    """How many versions failed together on each test. All are taken to fail as often.

    Args:
        counts: `counts[i]` tests had exactly i versions fail. A list, or a mapping such as a
            `Counter`.
        versions: The number of versions.

    Attributes:
        histogram: The counts, for 0 to `versions` failures.
        tests: The number of tests.

    Raises:
        ValueError: There are no tests, or more failures on one than there are versions.
    """

    def __init__(self, counts: Iterable[int] | Mapping[int, int], *, versions: int) -> None:
        size = count("versions", versions)
        if isinstance(counts, Mapping):  # such as a Counter, which would iterate over its keys
            most = max((count("a key of counts", key, least=0) for key in counts), default=0)
            if most > size:
                raise ValueError(f"counts goes up to {most} failures, of {size} versions")
            counts = [counts.get(failed, 0) for failed in range(most + 1)]
        given = [count(f"counts[{i}]", tests, least=0) for i, tests in enumerate(counts)]
        if len(given) > size + 1:
            raise ValueError(f"counts goes up to {len(given) - 1} failures, of {size} versions")
        self.histogram = (*given, *[0] * (size + 1 - len(given)))
        self.tests = sum(given)
        if not self.tests:
            raise ValueError("there are no tests; give at least one")
        failures = sum(failed * tests for failed, tests in enumerate(given))
        self._rates: Sequence[float] = [failures / size / self.tests] * size

    def independence(self) -> IndependenceTest:
        """Do two or more versions fail together more often than chance allows?

        Returns:
            The observed and expected numbers of such tests, and a p-value.
        """
        observed, chance = sum(self.histogram[2:]), at_least(2, self._rates)
        expected = self.tests * chance
        spread = math.sqrt(expected * (1 - chance))
        z = (observed - expected) / spread if spread else 0.0
        return IndependenceTest(observed, expected, z, binomial_tail(observed, self.tests, chance))

    def vote(
        self, quorum: int | None = None, *, size: int | None = None, confidence: float = 0.95
    ) -> VoteFailure:
        """How often would a vote among these versions have failed?

        Args:
            quorum: The right answers needed; by default, a majority.
            size: Vote among this many, and take the mean over all such teams; the interval is then
                conservative. By default, all vote.
            confidence: Of the interval.

        Returns:
            The observed probability of failure, beside the one that independence predicts.

        Raises:
            ValueError: `size` or `quorum` is more than there are versions.
        """
        versions = len(self._rates)
        size = versions if size is None else count("size", size)
        if size > versions:
            raise ValueError(f"size is {size}, but there are only {versions} versions")
        quorum = checked_quorum(quorum, size)
        losing, teams = range(size - quorum + 1, size + 1), math.comb(versions, size)
        lost = sum(
            tests * math.comb(failed, wrong) * math.comb(versions - failed, size - wrong)
            for failed, tests in enumerate(self.histogram)
            for wrong in losing
        )
        low = clopper_pearson(lost // teams, self.tests, confidence)[0]
        high = clopper_pearson(-(-lost // teams), self.tests, confidence)[1]
        independent = math.fsum(_wrong_in_a_random_team(self._rates, size)[losing.start :])
        return VoteFailure(size, quorum, lost / (teams * self.tests), (low, high), independent)


def _wrong_in_a_random_team(rates: Sequence[float], size: int) -> list[float]:
    """P(exactly i fail) among `size` independent versions, drawn from `rates` at random."""
    chances = [[0.0] * (size + 1) for _ in range(size + 1)]  # [drawn so far][of them, wrong]
    chances[0][0] = 1.0
    for seen, rate in enumerate(rates):
        left = len(rates) - seen
        for drawn in reversed(range(max(0, size - left), min(seen + 1, size))):
            taken = (size - drawn) / left
            for wrong, chance in enumerate(chances[drawn][: drawn + 1]):
                chances[drawn][wrong] = chance * (1 - taken)
                chances[drawn + 1][wrong] += chance * taken * (1 - rate)
                chances[drawn + 1][wrong + 1] += chance * taken * rate
    return chances[size]


class FailureTable(FailureHistogram):
    """Which version failed which test.

    Args:
        failed: `failed[version][test]` is true where that version failed that test.

    Attributes:
        versions: The versions' names.
        rates: Each version's failures per test.

    Raises:
        ValueError: There are fewer than two versions, or their results differ in number.

    Example:
        ```python
        FailureTable({"a": [1, 0, 0], "b": [1, 0, 1]}).correlations["a", "b"]  # 0.5
        ```
    """

    def __init__(self, failed: Mapping[str, Iterable[object]]) -> None:
        if not isinstance(failed, Mapping):
            raise TypeError("failed maps each version to its results, as in {'a': [False, True]}")
        if len(failed) < 2:
            raise ValueError(f"a failure table needs two or more versions; got {len(failed)}")
        self._columns = {name: _marks(name, column) for name, column in failed.items()}
        lengths = {name: len(column) for name, column in self._columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"every version needs a result for each test; they have {lengths}")
        counts = [0] * (len(failed) + 1)
        for results in zip(*self._columns.values(), strict=True):
            counts[sum(results)] += 1
        super().__init__(counts, versions=len(failed))
        self.versions = tuple(failed)
        self.rates = {name: sum(column) / self.tests for name, column in self._columns.items()}
        self._rates = list(self.rates.values())

    @cached_property
    def correlations(self) -> dict[tuple[str, str], float | None]:
        """Pearson's r for each pair; None where a version never, or always, fails."""
        bits = {name: int.from_bytes(column) for name, column in self._columns.items()}

        def correlation(a: int, b: int) -> float | None:
            n, in_a, in_b = self.tests, a.bit_count(), b.bit_count()
            spread = math.sqrt(in_a * (n - in_a) * in_b * (n - in_b))
            return (n * (a & b).bit_count() - in_a * in_b) / spread if spread else None

        return {(a, b): correlation(bits[a], bits[b]) for a, b in combinations(bits, 2)}


def _marks(name: str, column: Iterable[object]) -> bytes:
    results = list(column)
    for test, result in enumerate(results):
        if result not in (True, False):
            raise ValueError(f"failed[{name!r}][{test}] must be True or False; got {result!r}")
    return bytes(map(bool, results))
