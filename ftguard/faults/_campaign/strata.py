"""The machine level's strata, and the shares of upsets that their trials stand for.

Every byte of a process, and every register, is in exactly one stratum. A trial weighs as much as
its stratum held at the moment of the flip, so how often a stratum is tried biases nothing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from ftguard.faults._campaign.model import OUTCOMES, Trial
from ftguard.faults._intervals import Measured, clopper_pearson

ARGUMENTS = "the arguments"
CHANGED = "memory that the call changes"
UNCHANGED = "the rest of memory"
GENERAL = "general registers"
VECTOR = "vector registers"
COUNTER = "the program counter"
KIND_OF = {
    **dict.fromkeys((ARGUMENTS, CHANGED, UNCHANGED), "memory"),
    **dict.fromkeys((GENERAL, VECTOR), "processor"),
    COUNTER: "sequence",
}
# Where several flips of one trial do harm, the outcome is the first of these that any would give.
_PRECEDENCE = ("crash", "hang", "detected", "silent", "recovered")


class Sample(NamedTuple):
    """What a host gives for a trial's number."""

    number: int
    stratum: str
    stops: int  # inside the call; all but the last found nothing to flip
    size: float
    trial: Trial | None
    durations: list[float]  # of the fault-free calls that were made meanwhile


@dataclass
class Stratum:
    """`weights` and `squares` sum the stratum's size, and its square, over trials by outcome."""

    flips: int  # in each trial
    planned_size: float
    stops: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    weights: dict[str, float] = field(default_factory=dict)
    squares: dict[str, float] = field(default_factory=dict)

    def add(self, sample: Sample) -> None:
        self.stops += sample.stops
        if sample.trial is not None:
            outcome = sample.trial.outcome
            self.counts[outcome] += 1
            self.weights[outcome] = self.weights.get(outcome, 0) + sample.size
            self.squares[outcome] = self.squares.get(outcome, 0) + sample.size**2

    @property
    def size(self) -> float:
        """Its mean over the call: bytes, or running threads times its share of their bits."""
        return sum(self.weights.values()) / self.stops if self.stops else self.planned_size

    def share(self, outcomes: Collection[str], confidence: float | None) -> Measured:
        """Of single flips in this stratum, those that end so."""
        if not self.counts.total():
            return Measured(0, 0, 1)
        if "masked" in outcomes:
            rest, low, high = self.share(set(OUTCOMES) - set(outcomes), confidence)
            return Measured(1 - rest, 1 - high, 1 - low)
        by_outcome = self._by_single_flips()
        value = sum(by_outcome[name] for name in outcomes)
        if confidence is None:
            return Measured(value, 0, 1)
        hits, trials = self._effective_counts(outcomes)
        low, high = clopper_pearson(hits, trials, confidence)
        if hits:
            scale = value * trials / hits
        else:  # a trial that failed otherwise did not show what its other flips would have done
            unharmed = max(self.counts["masked"] + self.counts["recovered"], 1)
            scale = 1 if self.flips == 1 else self.counts.total() / unharmed / self.flips
        return Measured(value, low * scale, max(min(high * scale, 1), value))

    def _by_single_flips(self) -> dict[str, float]:
        """A trial escapes an outcome only if each of its independent flips does."""
        shares, trials_left, flips_left = {}, sum(self.weights.values()), 1.0
        for name in _PRECEDENCE:
            weight = self.weights.get(name, 0)
            escaped = max(1 - weight / trials_left, 0) if weight else 1
            if self.flips > 1:  # none in a few trials is no proof that every flip fails
                escaped = max(escaped, 0.5 / self.counts.total())
            shares[name] = flips_left * (1 - escaped ** (1 / self.flips))
            trials_left -= weight
            flips_left -= shares[name]
        return shares

    def _effective_counts(self, outcomes: Collection[str]) -> tuple[int, int]:
        """Trials of unequal weight tell as much as fewer equal ones (Kish's effective size)."""
        total = sum(self.weights.values())
        weight = sum(self.weights.get(name, 0) for name in outcomes)
        if not weight:
            return 0, max(round(total**2 / sum(self.squares.values())), 1)
        hits = max(round(weight**2 / sum(self.squares.get(name, 0) for name in outcomes)), 1)
        return hits, max(round(hits * total / weight), hits)
