"""The real-time N-version Petri net, with a deadline and correlated firing."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from ftguard._core.extras import require
from ftguard._core.options import Duration, count, seconds
from ftguard.reliability._checks import each, non_negative, open_probability, probability
from ftguard.reliability._numerics import at_least
from ftguard.reliability._redundancy import checked_quorum

_BATCH = 2**16
_DEFAULT_DEADLINES = 40


@dataclass(frozen=True)
class NetResult:
    """The net's results. Times are seconds, and each tuple has an entry for each deadline.

    Attributes:
        deadlines: The deadlines that were tried.
        correlations: The values of K that were tried. They are the keys of the mappings below.
        versions: The versions' names.
        quorum: The right answers that a vote needs.
        runs: The passes of the net for each K.
        confidence: The confidence of `low` and `high`.
        failures: The runs that had no quorum at the deadline.
        mttf: The mean time to failure; None where no run failed, and `low` is all that is known.
        low: The lower confidence limit of `mttf`.
        high: Its upper limit.
        independent: The exact MTTF at K = 0.
        wrong_answers: The runs that no deadline would save, as too many versions were wrong.
        success_correlations: For each pair of versions, Pearson's r between their being right
            and on time, test by test. None where either always or never is. Empty if the versions
            have different numbers of times, which cannot then come from the same tests.
        matching_correlation: The K at which the net's versions are, on average, as correlated as
            the measured ones; None where no pair has a correlation.
    """

    deadlines: tuple[float, ...]
    correlations: tuple[float, ...]
    versions: tuple[str, ...]
    quorum: int
    runs: int
    confidence: float
    failures: Mapping[float, tuple[int, ...]]
    mttf: Mapping[float, tuple[float | None, ...]]
    low: Mapping[float, tuple[float, ...]]
    high: Mapping[float, tuple[float, ...]]
    independent: tuple[float, ...]
    wrong_answers: Mapping[float, int] = field(default_factory=dict)
    success_correlations: Mapping[tuple[str, str], tuple[float | None, ...]] = field(
        default_factory=dict
    )
    matching_correlation: tuple[float | None, ...] = ()

    def __setstate__(self, state: dict[str, object]) -> None:
        """A result that was pickled by 0.1.0 lacks these."""
        vars(self).update({"wrong_answers": {}, "success_correlations": {}} | state)

    @property
    def timing_failures(self) -> dict[float, tuple[int, ...]]:
        """For each K, the `failures` in which enough versions were right, but too late."""
        return {
            factor: tuple(failed - wrong for failed in self.failures[factor])
            for factor, wrong in self.wrong_answers.items()
        }


def simulate_net(
    times: Mapping[str, Iterable[float]],
    *,
    deadlines: Iterable[Duration] | None = None,
    correlations: Iterable[float] = (0, 0.1, 0.3, 1),
    quorum: int | None = None,
    runs: int = 100_000,
    confidence: float = 0.95,
    seed: int = 0,
) -> NetResult:
    """Simulate a vote with a deadline, from each version's measured execution times.

    Args:
        times: Each version's seconds on the same tests, in the same order; `math.inf` where it
            was wrong. `measure_times` and `read_execution_times` give this.
        deadlines: In seconds, or as timedeltas. By default, 40 across the measured times.
        correlations: The values of K, the chance that a version is as slow, for its own range of
            times, as one that has already run.
        quorum: The right answers that a vote needs; by default, a majority.
        runs: The passes of the net for each K.
        confidence: Of the intervals, which cover the simulation's error alone.
        seed: The same seed gives the same result.

    Returns:
        The MTTF at each deadline for each K, and the correlation that the measurements show.

    Raises:
        ValueError: A time is negative, or no version was ever right and no deadline is given.
    """
    np = require("numpy", "analysis")
    if not isinstance(times, Mapping) or not times:
        raise TypeError("times maps each version to its seconds, as in {'a': [0.01, math.inf]}")
    measured = {name: np.array(each(f"times[{name!r}]", times[name], _duration)) for name in times}
    samples = [np.sort(sample) for sample in measured.values()]
    quorum = checked_quorum(quorum, len(samples))
    factors = tuple(dict.fromkeys(each("correlations", correlations, probability)))
    runs, seed = count("runs", runs), count("seed", seed, least=0)
    tail = (1 - open_probability("confidence", confidence)) / 2
    limits = _spanning(samples) if deadlines is None else each("deadlines", deadlines, seconds)

    inverse_beta = require("scipy.special", "analysis").betaincinv
    failures, mttf, low, high = {}, {}, {}, {}
    wrong = dict.fromkeys(factors, 0)
    for factor in factors:
        # Every K starts from the same draws, so the curves differ by K and not by luck.
        random = np.random.default_rng(seed)
        late = np.zeros(len(limits), dtype=int)
        for done in range(0, runs, _BATCH):
            ready = _quorum_times(samples, factor, quorum, min(_BATCH, runs - done), random)
            late += len(ready) - np.searchsorted(np.sort(ready), limits, side="right")
            wrong[factor] += int(np.isinf(ready).sum())
        failures[factor] = tuple(late.tolist())
        cases = list(zip(limits, failures[factor], strict=True))
        mttf[factor] = tuple(limit * runs / n if n else None for limit, n in cases)
        low[factor] = tuple(
            limit / float(inverse_beta(n + 1, runs - n, 1 - tail)) if n < runs else limit
            for limit, n in cases
        )
        high[factor] = tuple(
            limit / float(inverse_beta(n, runs - n + 1, tail)) if n else math.inf
            for limit, n in cases
        )

    def exact(limit: float) -> float:
        chances = [float((sample > limit).mean()) for sample in samples]
        chance = at_least(len(samples) - quorum + 1, chances)
        return limit / chance if chance else math.inf

    paired = len({len(sample) for sample in samples}) == 1
    pairs = {
        (a, b): [_correlation(measured[a] <= limit, measured[b] <= limit) for limit in limits]
        for a, b in (combinations(measured, 2) if paired else ())
    }
    return NetResult(
        limits,
        factors,
        tuple(times),
        quorum,
        runs,
        confidence,
        failures,
        mttf,
        low,
        high,
        tuple(map(exact, limits)),
        wrong,
        {pair: tuple(r and r[0] for r in found) for pair, found in pairs.items()},
        tuple(
            _matching([r for found in pairs.values() if (r := found[at])], len(samples))
            for at in range(len(limits))
        ),
    )


def _correlation(first: Any, second: Any) -> tuple[float, float] | None:
    """Pearson's r of two arrays of successes, and the most that their success rates allow."""
    p, q, both = (float(each.mean()) for each in (first, second, first & second))
    spread = math.sqrt(p * (1 - p) * q * (1 - q))
    return ((both - p * q) / spread, (min(p, q) - p * q) / spread) if spread else None


def _matching(pairs: list[tuple[float, float]], versions: int) -> float | None:
    """In the net, a pair has the most correlation if it shares a percentile, and else none."""
    if not pairs:
        return None

    def sharing(factor: float) -> float:
        shared = 1.0  # ordered pairs of the versions so far, each with itself included
        for drawn in range(1, versions):
            shared += 2 * factor * shared / drawn + 1
        return (shared - versions) / (versions * (versions - 1))

    wanted = sum(r for r, _ in pairs) / sum(most for _, most in pairs)
    return (
        min(bisect_left(range(1001), wanted - 1e-12, key=lambda k: sharing(k / 1000)), 1000) / 1000
    )


def _duration(option: str, value: object) -> float:
    return math.inf if value == math.inf else non_negative(option, value)


def _spanning(samples: list[Any]) -> tuple[float, ...]:
    """Deadlines from the fastest right answer to the slowest."""
    right = [time for sample in samples for time in sample.tolist() if 0 < time < math.inf]
    if not right:
        raise ValueError("no version has a right answer that took any time; give deadlines")
    first, last, steps = min(right), max(right), _DEFAULT_DEADLINES - 1
    if last > 10 * first:
        inner = [first * (last / first) ** (step / steps) for step in range(steps)]
    else:
        inner = [first + (last - first) * step / steps for step in range(steps)]
    return tuple(dict.fromkeys([*inner, last]))


def _quorum_times(samples: list[Any], factor: float, quorum: int, runs: int, random: Any) -> Any:
    """The moment at which the quorum is complete, in each of `runs` passes of the net."""
    np = require("numpy", "analysis")
    percentiles, every = random.random((runs, len(samples))), np.arange(runs)
    for turn in range(1, len(samples)):
        earlier = percentiles[every, random.integers(turn, size=runs)]
        np.copyto(percentiles[:, turn], earlier, where=random.random(runs) < factor)
    # Versions fire in a random order, so that the result does not depend on how they are listed.
    percentiles = random.permuted(percentiles, axis=1)
    finished = [
        sample[(percentiles[:, i] * len(sample)).astype(int)] for i, sample in enumerate(samples)
    ]
    return np.partition(np.column_stack(finished), quorum - 1, axis=1)[:, quorum - 1]
