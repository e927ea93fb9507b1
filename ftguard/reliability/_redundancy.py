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
    """The probabilities of the two ways in which a call of a recovery block fails.

    Attributes:
        wrong: A wrong result is accepted.
        exhausted: Every version is rejected.
    """

    wrong: float
    exhausted: float

    @property
    def total(self) -> float:
        """The probability of either."""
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
    """The probability that a call of a recovery block fails, if versions fail independently.

    Args:
        e: Each version's probability of failure, the primary's first.
        t1: The probability that the test accepts a wrong result: one number, or one for each
            version.
        t2: The probability that it rejects a right one, given in the same way.
        first_order: Use the textbook's approximation, in which a version is passed over with e +
            t2.

    Returns:
        The probabilities of a wrong result and of running out of versions.

    Example:
        ```python
        recovery_block_failure([0.1, 0.05, 0.02], t1=0.01, t2=0.02).total  # 0.00138
        ```
    """
    block, *alternates = _alone(e, t1, t2, flag("first_order", first_order))
    for alternate in alternates:
        block = block._then(alternate)
    return block


class Unreachable(ValueError):
    """No set of the versions meets the target."""


@dataclass(frozen=True)
class CheapestBlock:
    """The result of `cheapest_recovery_block`.

    Attributes:
        versions: The indexes of the chosen versions, in the order to try them.
        cost: Their total cost.
        failure: Their probability of failure.
    """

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
    """Find the cheapest versions that together meet a target, by exact search.

    Args:
        e: Each version's probability of failure, for up to 20 versions.
        t1: The probability that the test accepts a wrong result: one number, or one for each
            version.
        t2: The probability that it rejects a right one, given in the same way.
        target: The greatest probability of failure allowed.
        costs: One number, or one for each version.
        keep_primary: Keep the first version, and try it first.

    Returns:
        The versions in their best order.

    Raises:
        ValueError: No set meets the target. The message gives the best that can be had.
    """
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
    """The probabilities of the ways in which a vote fails.

    Attributes:
        no_quorum: Too many versions fail, each on its own.
        common_mode: One cause fails them all.
        voter: The voter loses a right quorum.
        quorum: The right answers that the vote needs.
    """

    no_quorum: float
    common_mode: float
    voter: float
    quorum: int

    @property
    def total(self) -> float:
        """The probability of any of the three."""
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
    """The probability that a vote fails.

    Args:
        e: Each version's probability of failure, independently, in calls with no common cause.
        quorum: The right answers needed; by default, a majority.
        voter_failure: The probability that a call has a right quorum and the voter loses it.
        common_mode: The probability that one cause fails every version.

    Returns:
        The probability of each way to fail, and their `total`.

    Raises:
        ValueError: `quorum` is more than there are versions.
    """
    fails = each("e", e, probability)
    quorum = checked_quorum(quorum, len(fails))
    common = probability("common_mode", common_mode)
    no_quorum = (1 - common) * at_least(len(fails) - quorum + 1, fails)
    voter = min(probability("voter_failure", voter_failure), max(0.0, 1 - common - no_quorum))
    return NVersionFailure(no_quorum, common, voter, quorum)
