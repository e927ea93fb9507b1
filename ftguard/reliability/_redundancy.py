"""The probability that one call of a recovery block, or of a vote, fails."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ftguard._core.options import count, flag
from ftguard.reliability._checks import each, non_negative, one_or_each, probability
from ftguard.reliability._numerics import at_least

Chances = float | Iterable[float]
_MAX_CANDIDATES = 20


@dataclass(frozen=True)
class RecoveryBlockFailure:
    """A `wrong` result is accepted, or the alternates are `exhausted`."""

    wrong: float
    exhausted: float

    @property
    def total(self) -> float:
        return min(1.0, self.wrong + self.exhausted)

    def _then(self, alternate: RecoveryBlockFailure) -> RecoveryBlockFailure:
        wrong = self.wrong + self.exhausted * alternate.wrong
        return RecoveryBlockFailure(wrong, self.exhausted * alternate.exhausted)


def _alone(
    e: Iterable[float], t1: Chances, t2: Chances, first_order: bool = False
) -> list[RecoveryBlockFailure]:
    """Each version as a block of its own."""
    fails = each("e", e, probability)
    misses = one_or_each("t1", t1, len(fails), probability)
    alarms = one_or_each("t2", t2, len(fails), probability)
    return [
        RecoveryBlockFailure(
            fail * miss,
            min(1.0, fail + alarm) if first_order else fail * (1 - miss) + (1 - fail) * alarm,
        )
        for fail, miss, alarm in zip(fails, misses, alarms, strict=True)
    ]


def recovery_block_failure(
    e: Iterable[float], t1: Chances = 0.0, t2: Chances = 0.0, *, first_order: bool = False
) -> RecoveryBlockFailure:
    """Version i fails with e[i]. The test accepts a wrong result with t1, rejects a right with t2.

    `first_order` gives the textbook's approximation, in which a version is passed with e + t2.
    """
    block, *alternates = _alone(e, t1, t2, flag("first_order", first_order))
    for alternate in alternates:
        block = block._then(alternate)
    return block


class Unreachable(ValueError):
    """No set of the versions meets the target."""


@dataclass(frozen=True)
class CheapestBlock:
    """`versions` has the indexes of the chosen versions, in the order to try them."""

    versions: tuple[int, ...]
    cost: float
    failure: RecoveryBlockFailure


def cheapest_recovery_block(
    e: Iterable[float],
    t1: Chances = 0.0,
    t2: Chances = 0.0,
    *,
    target: float,
    costs: Chances = 1.0,
    keep_primary: bool = True,
) -> CheapestBlock:
    """The cheapest versions that together fail with at most `target`, by exact search."""
    versions = _alone(e, t1, t2)
    prices = one_or_each("costs", costs, len(versions), non_negative)
    limit = probability("target", target) * (1 + 1e-12)
    if len(versions) > _MAX_CANDIDATES:
        raise ValueError(f"the search takes up to {_MAX_CANDIDATES} versions; got {len(versions)}")

    def wrong_if_accepted(index: int) -> float:
        accepted = 1 - versions[index].exhausted
        return versions[index].wrong / accepted if accepted else 1.0

    # Swapping any two neighbours shows that this order is the best for every set.
    order = sorted(range(flag("keep_primary", keep_primary), len(versions)), key=wrong_if_accepted)
    start = CheapestBlock((), 0.0, RecoveryBlockFailure(0.0, 1.0))

    def plus(block: CheapestBlock, index: int) -> CheapestBlock:
        failure = block.failure._then(versions[index])
        return CheapestBlock((*block.versions, index), block.cost + prices[index], failure)

    def with_all(block: CheapestBlock, position: int) -> CheapestBlock:
        for index in order[position:]:
            block = plus(block, index)
        return block

    def merit(block: CheapestBlock) -> tuple[float, float]:
        return block.cost, block.failure.total

    start = plus(start, 0) if keep_primary else start
    best = with_all(start, 0)
    if best.failure.total > limit:
        remedy = "; another alternate would lower that"
        if best.failure.wrong > limit:
            remedy = (
                f", of which {best.failure.wrong:.4g} is wrong results that only a better test "
                "or a better first version can prevent"
            )
        raise Unreachable(
            f"no set of these versions meets {target:g}: all together, in their best order, fail "
            f"with {best.failure.total:.4g}{remedy}"
        )
    pending = [(start, 0)]
    while pending:
        block, position = pending.pop()
        if block.versions and block.failure.total <= limit:
            best = min(best, block, key=merit)
        elif block.cost <= best.cost and with_all(block, position).failure.total <= limit:
            pending += [(plus(block, order[p]), p + 1) for p in range(position, len(order))]
    return best


@dataclass(frozen=True)
class NVersionFailure:
    """Too few versions are right on their own, one cause fails them all, or the voter fails."""

    no_quorum: float
    common_mode: float
    voter: float
    quorum: int

    @property
    def total(self) -> float:
        return min(1.0, math.fsum((self.no_quorum, self.common_mode, self.voter)))


def checked_quorum(quorum: int | None, versions: int) -> int:
    """`quorum`, or a majority of all the versions."""
    if quorum is None:
        return versions // 2 + 1
    if count("quorum", quorum) > versions:
        raise ValueError(f"quorum is {quorum}, but there are only {versions} versions")
    return int(quorum)


def n_version_failure(
    e: Iterable[float],
    quorum: int | None = None,
    *,
    voter_failure: float = 0.0,
    common_mode: float = 0.0,
) -> NVersionFailure:
    """Version i fails with e[i], independently, unless `common_mode` fails them all at once.

    `voter_failure` is the probability that a call has a right quorum and the voter loses it.
    """
    fails = each("e", e, probability)
    quorum = checked_quorum(quorum, len(fails))
    common = probability("common_mode", common_mode)
    no_quorum = (1 - common) * at_least(len(fails) - quorum + 1, fails)
    voter = min(probability("voter_failure", voter_failure), max(0.0, 1 - common - no_quorum))
    return NVersionFailure(no_quorum, common, voter, quorum)
