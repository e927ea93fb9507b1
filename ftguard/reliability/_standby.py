"""Standby redundancy that returns to the primary, as a Markov chain."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import mul

from ftguard._core.options import flag
from ftguard.reliability._checks import each, probability
from ftguard.reliability._lifetimes import Lifetime, State

Matrix = list[list[float]]
_SERIES_TERMS = 22  # beyond the chain's length; 1 / 22! is below the precision of a float


class Standby(Lifetime):
    """The lifetime that `standby` returns. Rates as small as 1e-15 keep their digits.

    Attributes:
        rates: As given to `standby`.
        coverage: As given to `standby`.
        discrete: As given to `standby`.
    """

    def __init__(self, rates: Sequence[float], coverage: float, discrete: bool) -> None:
        self.rates, self.coverage, self.discrete = tuple(rates), coverage, discrete
        self._continuous = not discrete
        # State i is i failures in a row; the last is the failure of the system. Only non-negative
        # numbers are ever added, which is why small rates keep their digits.
        size = len(rates) + 1
        self._identity = [[float(i == j) for j in range(size)] for i in range(size)]
        self._step = [[0.0] * size for _ in rates] + [self._identity[-1]]
        for row, (state, rate) in zip(self._step, enumerate(rates), strict=False):
            row[0] += 1 - rate
            row[state + 1] += rate * coverage
            row[-1] += rate * (1 - coverage)
        unit = self._step if discrete else [self._within(row, 1.0) for row in self._identity]
        self._powers = {0: unit}  # the chain over 2**key units of time
        self.mttf = self._mean_time()

    def __repr__(self) -> str:
        return f"standby({list(self.rates)}, coverage={self.coverage}, discrete={self.discrete})"

    def _mean_time(self) -> float:
        """The time of one excursion from state 0, over the chance that it ends in failure."""
        reached, time, lost = 1.0, 0.0, 0.0
        for rate in self.rates:
            time += reached
            lost += reached * rate * (1 - self.coverage)
            reached *= rate * self.coverage
        return time / (lost + reached) if lost + reached else math.inf

    def _within(self, start: list[float], t: float) -> list[float]:
        """Continuous time is a Poisson number of discrete steps."""
        total = term = start
        for steps in range(1, len(start) + _SERIES_TERMS):
            term = [p * t / steps for p in _times(term, self._step)]
            total = [a + b for a, b in zip(total, term, strict=True)]
        return _normalised(total)

    def _power(self, bit: int) -> Matrix:
        for known in range(len(self._powers) - 1, bit):
            half = self._powers[known]
            self._powers[known + 1] = [_normalised(_times(row, half)) for row in half]
        return self._powers[bit]

    def _at(self, t: float) -> State:
        whole, chances = int(t), self._identity[0]
        if self._continuous and t > whole:
            chances = self._within(chances, t - whole)
        for bit in range(whole.bit_length()):
            if whole >> bit & 1:
                chances = _times(chances, self._power(bit))
        *working, failed = _normalised(chances)
        density = math.fsum(p * row[-1] for p, row in zip(working, self._step, strict=False))
        return State(min(1.0, math.fsum(working)), failed, density)


def _times(row: list[float], matrix: Matrix) -> list[float]:
    return [sum(map(mul, row, column)) for column in zip(*matrix, strict=True)]


def _normalised(row: list[float]) -> list[float]:
    total = math.fsum(row)
    return [p / total for p in row]


def standby(rates: Iterable[float], *, coverage: float = 1.0, discrete: bool = False) -> Standby:
    """Modules that take over in turn, and hand back to the primary after a success.

    The system fails when the last module does, or when a failure goes unnoticed.

    Args:
        rates: Each module's probability of failure in a step, the primary's first.
        coverage: The probability that a failure is noticed and handed on.
        discrete: Count time in whole steps. The MTTF is the same either way.

    Returns:
        The system's lifetime, in steps.

    Example:
        ```python
        standby([0.1, 0.1]).mttf  # 110
        ```
    """
    return Standby(
        each("rates", rates, probability),
        probability("coverage", coverage),
        flag("discrete", discrete),
    )
