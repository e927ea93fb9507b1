"""R(t), density, hazard and MTTF of parts, and of systems built from parts."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, overload

from ftguard._core.options import count
from ftguard.reliability._checks import each, non_negative, probability, reciprocal
from ftguard.reliability._numerics import count_distribution, integrate

# Integrals run over the octaves of time from 2**-200 to 2**200, so no time scale is assumed.
_OCTAVES = 200


class State(NamedTuple):
    """`failed` is kept beside `working` because 1 - R loses a small probability's digits."""

    working: float
    failed: float
    density: float


class Lifetime:
    """The time to failure of a part or a system, in whatever unit its rates use.

    Get one from `constant_rate`, `from_hazard`, `from_survivors` or `standby`, and combine them
    with `series`, `parallel`, `k_of_n`, `tmr` or `nmr_simplex`.
    """

    _continuous = True

    def reliability(self, t: float) -> float:
        """R(t).

        Args:
            t: The age.

        Returns:
            The probability of no failure up to `t`.
        """
        return self._at(non_negative("t", t)).working

    def unreliability(self, t: float) -> float:
        """1 - R(t), accurate even when it is tiny.

        Args:
            t: The age.

        Returns:
            The probability of a failure by `t`.
        """
        return self._at(non_negative("t", t)).failed

    def density(self, t: float) -> float:
        """The probability density of the time to failure.

        Args:
            t: The age.

        Returns:
            The share of all parts that fail in a unit of time at `t`.
        """
        return self._at(non_negative("t", t)).density

    def hazard(self, t: float) -> float:
        """The failure rate among survivors.

        Args:
            t: The age.

        Returns:
            The density over the reliability.

        Raises:
            ValueError: Nothing survives to `t`.
        """
        state = self._at(non_negative("t", t))
        if not state.working:
            raise ValueError(f"nothing survives to t={t:g}, so there is no hazard at that time")
        return state.density / state.working

    @cached_property
    def mttf(self) -> float:
        """The mean time to failure: infinite if some never fail."""
        total = 0.0
        for octave in range(-_OCTAVES, _OCTAVES):
            start, stop = 2.0**octave, 2.0 ** (octave + 1)
            first, last = self._at(start).working, self._at(stop).working
            if first == last:
                total += first * start
            else:
                total += integrate(lambda t: self._at(t).working, start, stop, beside=total)
            if last * stop <= 1e-13 * total:
                return total
        return math.inf

    def _at(self, t: float) -> State:
        raise NotImplementedError


def _after(cumulative_hazard: float, hazard: float) -> State:
    working = math.exp(-cumulative_hazard)
    return State(working, -math.expm1(-cumulative_hazard), hazard * working)


class _ConstantRate(Lifetime):
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self.mttf = reciprocal(rate)

    def hazard(self, t: float) -> float:
        non_negative("t", t)
        return self._rate

    def _at(self, t: float) -> State:
        return _after(self._rate * t, self._rate)


class _FromHazard(Lifetime):
    def __init__(self, function: Callable[[float], float]) -> None:
        self._function = function
        self._up_to_octave = {-_OCTAVES: 0.0}

    def hazard(self, t: float) -> float:
        non_negative("t", t)
        try:
            return non_negative(f"the hazard at t={t:g}", self._function(t))
        except ZeroDivisionError:
            if t:
                raise
            return math.inf  # as in a Weibull hazard that falls with time

    def _at(self, t: float) -> State:
        if t <= 2.0**-_OCTAVES:
            return _after(0.0, self.hazard(t))
        known, last = self._up_to_octave, math.frexp(t)[1] - 1
        for octave in range(len(known) - 1 - _OCTAVES, last):
            known[octave + 1] = self._from_octave(octave, 2.0 ** (octave + 1))
        return _after(self._from_octave(last, t), self.hazard(t))

    def _from_octave(self, octave: int, t: float) -> float:
        before = self._up_to_octave[octave]
        return before + integrate(self.hazard, 2.0**octave, t, beside=before)


class _FromSurvivors(Lifetime):
    def __init__(self, times: Sequence[float], survivors: Sequence[float]) -> None:
        self._times, self._shares = times, [alive / survivors[0] for alive in survivors]
        if not survivors[-1]:
            steps = zip(pairwise(times), pairwise(self._shares), strict=True)
            self.mttf = math.fsum((t1 - t0) * (r0 + r1) / 2 for (t0, t1), (r0, r1) in steps)

    def _at(self, t: float) -> State:
        times, shares = self._times, self._shares
        if t >= times[-1] and not shares[-1]:
            return State(0.0, 1.0, 0.0)
        if t > times[-1]:
            raise ValueError(
                f"the counts end at t={times[-1]:g} with survivors left, so later times and the "
                "MTTF are unknown. Count until all have failed, or model the tail with from_hazard"
            )
        i = min(bisect_right(times, t), len(times) - 1)
        density = (shares[i - 1] - shares[i]) / (times[i] - times[i - 1])
        working = shares[i] + density * (times[i] - t)
        return State(working, 1 - working, density)


def constant_rate(rate: float) -> Lifetime:
    """A part that neither ages nor improves.

    Args:
        rate: Its failures per unit of time.

    Returns:
        A lifetime with R(t) = exp(-rate x t).
    """
    return _ConstantRate(non_negative("rate", rate))


def from_hazard(hazard: Callable[[float], float]) -> Lifetime:
    """A part whose failure rate changes with age.

    The function is sampled, so a brief spike, such as a launch, can be missed. Put that in `series`
    as a plain probability.

    Args:
        hazard: Gives the failure rate at an age.

    Returns:
        Its lifetime.

    Example:
        ```python
        from_hazard(lambda t: 2e-8 * t).mttf  # a part that wears out
        ```
    """
    if not callable(hazard):
        raise TypeError(
            f"hazard takes a function of time; for a number use constant_rate({hazard})"
        )
    return _FromHazard(hazard)


def from_survivors(times: Iterable[float], survivors: Iterable[float]) -> Lifetime:
    """A part as a life test found it. The counts are joined by straight lines.

    Args:
        times: Rising from 0.
        survivors: How many items still worked at each time.

    Returns:
        Its lifetime, which has an MTTF only if the survivors reach zero.

    Raises:
        ValueError: The times do not rise from 0, or the survivors rise.
    """
    at, alive = each("times", times, non_negative), each("survivors", survivors, non_negative)
    if len(at) != len(alive) or len(at) < 2:
        raise ValueError(f"give two or more times, each with a count; got {len(at)}, {len(alive)}")
    if at[0] or not alive[0]:
        raise ValueError("start with time 0 and the number of items that were put on test")
    for i in range(1, len(at)):
        if at[i] <= at[i - 1]:
            raise ValueError(f"times must rise; times[{i}] is {at[i]:g}, after {at[i - 1]:g}")
        if alive[i] > alive[i - 1]:
            raise ValueError(f"survivors cannot rise, as survivors[{i}] does to {alive[i]:g}")
    return _FromSurvivors(at, alive)


class _Fixed(Lifetime):
    def __init__(self, working: float) -> None:
        self._working = working

    def _at(self, t: float) -> State:
        return State(self._working, 1 - self._working, 0.0)


class _KOfN(Lifetime):
    def __init__(self, k: int, parts: Sequence[Lifetime]) -> None:
        self._k, self._parts = k, parts

    def _at(self, t: float) -> State:
        distinct = {part: part._at(t) for part in set(self._parts)}
        states = [distinct[part] for part in self._parts]
        chances = [(state.working, state.failed) for state in states]
        working = count_distribution(chances)
        # A part's failure fails the system when exactly k - 1 of the others work.
        density = 0.0
        for part, state in distinct.items():
            i = self._parts.index(part)
            if pivotal := count_distribution(chances[:i] + chances[i + 1 :])[self._k - 1]:
                density += self._parts.count(part) * state.density * pivotal
        up, down = math.fsum(working[self._k :]), math.fsum(working[: self._k])
        return State(min(up, 1.0), min(down, 1.0), density)


class _Simplex(Lifetime):
    def __init__(self, part: Lifetime, n: int) -> None:
        self._part, self._n = part, n

    def _at(self, t: float) -> State:
        r, failed, density = self._part._at(t)
        pairs = self._n // 2
        terms = [math.comb(2 * j, j) / 4**j * (failed * (1 + r)) ** j for j in range(pairs + 1)]
        # The same sum, rearranged so that a small probability of failure keeps its digits.
        halves = count_distribution([(failed / 2, 1 - failed / 2)] * self._n)
        down = 2 * math.fsum(halves[pairs + 1 :])
        return State(min(r * math.fsum(terms), 1.0), down, density * self._n * terms[-1])


Part = Lifetime | float


def _lifetime(part: Part) -> Lifetime:
    if not isinstance(part, Lifetime):
        return _Fixed(probability("a part's reliability", part))
    if not part._continuous:
        raise TypeError("a part in discrete time cannot be combined; pass its reliability(t)")
    return part


def _like(parts: Sequence[Part], system: Lifetime) -> Part:
    """A plain probability if all the parts were."""
    return system if any(isinstance(part, Lifetime) for part in parts) else system.reliability(0)


def _k_of_n(k: int, parts: Sequence[Part]) -> Part:
    if not parts:
        raise ValueError("a system needs at least one part")
    if isinstance(parts[0], list | tuple):
        raise TypeError("give each part as an argument, not a list: write *parts")
    if count("k", k) > len(parts):
        raise ValueError(f"k is {k}, but there are only {len(parts)} parts")
    return _like(parts, _KOfN(k, [_lifetime(part) for part in parts]))


@overload
def k_of_n(k: int, *parts: float) -> float: ...  # type: ignore[overload-overlap]
@overload
def k_of_n(k: int, *parts: Part) -> Lifetime: ...
def k_of_n(k: int, *parts: Part) -> Part:
    """A system that works while enough of its parts do.

    Args:
        k: The parts that it needs.
        *parts: Each a `Lifetime` or a probability of working. They fail independently, even if one
            object is passed twice.

    Returns:
        A probability if every part is one, and otherwise a `Lifetime`.

    Raises:
        ValueError: `k` is more than there are parts.
    """
    return _k_of_n(k, parts)


@overload
def series(*parts: float) -> float: ...  # type: ignore[overload-overlap]
@overload
def series(*parts: Part) -> Lifetime: ...
def series(*parts: Part) -> Part:
    """A system that needs every part, such as hardware, software and operator.

    Args:
        *parts: Each a `Lifetime` or a probability of working. They fail independently, even if one
            object is passed twice.

    Returns:
        A probability if every part is one, and otherwise a `Lifetime`.
    """
    return _k_of_n(len(parts), parts)


@overload
def parallel(*parts: float) -> float: ...  # type: ignore[overload-overlap]
@overload
def parallel(*parts: Part) -> Lifetime: ...
def parallel(*parts: Part) -> Part:
    """A system that needs any one part.

    Args:
        *parts: Each a `Lifetime` or a probability of working. They fail independently, even if one
            object is passed twice.

    Returns:
        A probability if every part is one, and otherwise a `Lifetime`.
    """
    return _k_of_n(1, parts)


@overload
def tmr(part: float, *, voter: float = 1.0) -> float: ...  # type: ignore[overload-overlap]
@overload
def tmr(part: Part, *, voter: Part = 1.0) -> Lifetime: ...
def tmr(part: Part, *, voter: Part = 1.0) -> Part:
    """Triple modular redundancy: it needs two of three copies, and the voter.

    Args:
        part: A `Lifetime` or a probability of working.
        voter: The same, for the voter.

    Returns:
        A probability if every part is one, and otherwise a `Lifetime`.
    """
    return _k_of_n(2, [_k_of_n(2, [part] * 3), voter])


@overload
def nmr_simplex(part: float, n: int = 3) -> float: ...
@overload
def nmr_simplex(part: Lifetime, n: int = 3) -> Lifetime: ...
def nmr_simplex(part: Part, n: int = 3) -> Part:
    """Voting copies that shed each failed copy and a good one, until one runs alone.

    Args:
        part: A `Lifetime` or a probability of working.
        n: The copies at the start.

    Returns:
        A probability if every part is one, and otherwise a `Lifetime`.

    Raises:
        ValueError: `n` is even.
    """
    if count("n", n) % 2 == 0:
        raise ValueError(f"n must be odd; got {n}")
    return _like([part], _Simplex(_lifetime(part), n))
