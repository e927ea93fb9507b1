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
    """Tests on which two or more versions failed, against the number if they were independent.

    `z` is Knight and Leveson's statistic. `p_value` is the exact, one-sided binomial tail.
    """

    observed: int
    expected: float
    z: float
    p_value: float


@dataclass(frozen=True)
class VoteFailure:
    """How often fewer than `quorum` of `size` versions were right, and would be if independent."""

    size: int
    quorum: int
    observed: float
    interval: tuple[float, float]
    independent: float


class FailureHistogram:
    """`counts[i]` tests had exactly i of the `versions` fail. All are taken to fail as often."""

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
        """Knight and Leveson's test: do versions fail together more than chance allows?"""
        observed, chance = sum(self.histogram[2:]), at_least(2, self._rates)
        expected = self.tests * chance
        spread = math.sqrt(expected * (1 - chance))
        z = (observed - expected) / spread if spread else 0.0
        return IndependenceTest(observed, expected, z, binomial_tail(observed, self.tests, chance))

    def vote(
        self, quorum: int | None = None, *, size: int | None = None, confidence: float = 0.95
    ) -> VoteFailure:
        """A vote among all the versions, or among `size` of them drawn at random."""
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
    """`failed[version][test]` is true where that version failed that test."""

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
