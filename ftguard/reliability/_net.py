"""The real-time N-version Petri net, with a deadline and correlated firing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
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
    """Times are seconds. `mttf[K][i]` lies between `low[K][i]` and `high[K][i]` at `deadlines[i]`.

    Where no run failed, `mttf` is None and `low` is all that is known. `independent` has the
    exact MTTF at K = 0.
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
    """MTTF against deadline, from each version's execution times (`math.inf` if it was wrong)."""
    np = require("numpy", "analysis")
    if not isinstance(times, Mapping) or not times:
        raise TypeError("times maps each version to its seconds, as in {'a': [0.01, math.inf]}")
    samples = [np.sort(each(f"times[{name!r}]", times[name], _duration)) for name in times]
    quorum = checked_quorum(quorum, len(samples))
    factors = tuple(dict.fromkeys(each("correlations", correlations, probability)))
    runs, seed = count("runs", runs), count("seed", seed, least=0)
    tail = (1 - open_probability("confidence", confidence)) / 2
    limits = _spanning(samples) if deadlines is None else each("deadlines", deadlines, seconds)

    inverse_beta = require("scipy.special", "analysis").betaincinv
    failures, mttf, low, high = {}, {}, {}, {}
    for factor in factors:
        # Every K starts from the same draws, so the curves differ by K and not by luck.
        random = np.random.default_rng(seed)
        late = np.zeros(len(limits), dtype=int)
        for done in range(0, runs, _BATCH):
            ready = _quorum_times(samples, factor, quorum, min(_BATCH, runs - done), random)
            late += len(ready) - np.searchsorted(np.sort(ready), limits, side="right")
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
