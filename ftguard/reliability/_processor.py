"""Upsets on a modelled processor, after McKay's thesis of 1985, chapter 4."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ftguard._core.options import count, one_of
from ftguard.reliability._checks import non_negative, positive, probability, reciprocal

SECONDS_A_DAY = 86_400
SHARES = ("memory_share", "processor_share", "sequence_share")
_AT_LEAST_ONE = ("main_memory_bits", "processor_bits", "word_bits", "address_space")
_COUNTS = (
    "action_instructions",
    "blocks",
    "sections",
    "critical_registers",
    "critical_variables",
    "reasonable_values",
    "critical_flip_flops",
)
_LARGEST_SIZE = 2**128


@dataclass(frozen=True, kw_only=True)
class Processor:
    """A processor, its control program and its environment.

    Args:
        name: For reports.
        seu_rate: Single event upsets per bit-day. 1 FIT/Mbit is 2.289e-14.
        mbu_rate: Multiple bit upsets per bit-day.
        memory_share: The share of upsets that land in main memory. The three shares add up to 1.
        processor_share: The share that land in the processor's data.
        sequence_share: The share that make the program jump.
        main_memory_bits: The size of main memory.
        processor_bits: All state in the processor.
        word_bits: The width of a word.
        address_space: The addresses that a wild jump can reach.
        critical_registers: The words that software cannot cover while it computes.
        critical_flip_flops: The control bits that software can never cover.
        wait_share: The share of each loop that is spent waiting.
        loops_per_second: The rate of the control loop.
        blocks: The computation blocks in a loop.
        sections: The sections in a block.
        action_instructions: The length of an action section.
        critical_variables: The variables that the program must not lose.
        reasonable_values: The values of each that pass its check.

    Raises:
        ValueError: A value is out of range, or the critical bits do not fit in the processor.
    """

    name: str = "processor"
    seu_rate: float
    mbu_rate: float
    memory_share: float = 0.96
    processor_share: float = 0.035
    sequence_share: float = 0.005
    main_memory_bits: int
    processor_bits: int
    word_bits: int
    address_space: int
    critical_registers: int
    critical_flip_flops: int
    wait_share: float
    loops_per_second: float
    blocks: int
    sections: int
    action_instructions: int
    critical_variables: int
    reasonable_values: int

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"name takes text; got {self.name!r}")
        for check, fields in (
            (non_negative, ("seu_rate", "mbu_rate")),
            (probability, (*SHARES, "wait_share")),
            (positive, ("loops_per_second",)),
            (_size, (*_AT_LEAST_ONE, *_COUNTS)),
        ):
            for field in fields:
                object.__setattr__(self, field, check(field, getattr(self, field)))
        total = sum(getattr(self, share) for share in SHARES)
        if not math.isclose(total, 1, abs_tol=1e-6):
            raise ValueError(f"{', '.join(SHARES)} must add up to 1; they add up to {total:g}")
        critical = self.critical_register_bits + self.critical_flip_flops
        if critical > self.processor_bits:
            raise ValueError(
                f"critical_registers x word_bits + critical_flip_flops is {critical} bits, which "
                f"do not fit in processor_bits={self.processor_bits}"
            )

    @property
    def total_bits(self) -> int:
        """All bits that an upset can hit."""
        return self.main_memory_bits + self.processor_bits

    @property
    def critical_register_bits(self) -> int:
        """The bits of all critical registers."""
        return self.critical_registers * self.word_bits

    @property
    def upsets_per_day(self) -> float:
        """Single event upsets a day, anywhere in the system."""
        return self.seu_rate * self.total_bits

    def replace(self, **changes: float | str) -> Processor:
        """Copy the processor with some fields changed.

        Args:
            **changes: New values, by field.

        Returns:
            The copy.

        Raises:
            ValueError: The new values are out of range.

        Example:
            ```python
            INTELSAT_VI.replace(name="Low orbit", seu_rate=4e-7, mbu_rate=6e-9)
            ```
        """
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


def with_room(processor: Processor, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The shares of the kinds of upset add up to 1, so those not in `changes` make room."""
    given = [changes[name] for name in SHARES if name in changes]
    others = {name: getattr(processor, name) for name in SHARES if name not in changes}
    if given and all(isinstance(share, int | float) for share in given):
        room, used = 1 - sum(given), sum(others.values())
        if used and 0 <= room <= 1:
            return {name: share / used * room for name, share in others.items()} | dict(changes)
    return dict(changes)


def _size(field: str, value: object) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    size = count(field, value, least=int(field in _AT_LEAST_ONE))
    if size > _LARGEST_SIZE:
        raise ValueError(f"{field} must be at most 2**128")
    return size


INTELSAT_VI = Processor(
    name="Intelsat VI",
    seu_rate=1e-4,
    mbu_rate=1e-6,
    main_memory_bits=13 * 1024,
    processor_bits=539,
    word_bits=8,
    address_space=2**16,
    critical_registers=3,
    critical_flip_flops=30,
    wait_share=0.8,
    loops_per_second=42,
    blocks=10,
    sections=3,
    action_instructions=5,
    critical_variables=3,
    reasonable_values=10,
)
"""The attitude control processor of Intelsat VI, with McKay's constants."""

FUTURE_SPACECRAFT = Processor(
    name="Future spacecraft",
    seu_rate=1e-4,
    mbu_rate=1e-6,
    main_memory_bits=60 * 1024,
    processor_bits=2 * 1024,
    word_bits=16,
    address_space=2**32,
    critical_registers=10,
    critical_flip_flops=100,
    wait_share=0.5,
    loops_per_second=50,
    blocks=20,
    sections=3,
    action_instructions=10,
    critical_variables=10,
    reasonable_values=100,
)
"""The larger processor that McKay expected of later spacecraft."""

PRESETS = {"intelsat-vi": INTELSAT_VI, "future-spacecraft": FUTURE_SPACECRAFT}


MISSION_DAYS = 30  # McKay asks for a month without help from the ground


def mission_chance(days: float, mttc_days: float) -> float:
    """The chance of no catastrophe in `days`."""
    days = non_negative("days", days)
    return math.exp(-days / mttc_days) if mttc_days else float(not days)


@dataclass(frozen=True)
class Catastrophe:
    """How likely, and how frequent, an upset is from which the software does not recover.

    Attributes:
        probability: The probability of catastrophe, given an upset.
        mttc_days: The mean time to catastrophe.
    """

    probability: float
    mttc_days: float

    def reliability(self, days: float) -> float:
        """The chance of getting through a mission without this catastrophe.

        Args:
            days: The length of the mission.

        Returns:
            exp(-days / mttc_days).
        """
        return mission_chance(days, self.mttc_days)


@dataclass(frozen=True)
class UpsetAnalysis:
    """Catastrophes from each kind of upset.

    Attributes:
        seu: From single event upsets.
        mbu: From multiple bit upsets.
    """

    seu: Catastrophe
    mbu: Catastrophe

    @property
    def mttc_days(self) -> float:
        """The mean time to a catastrophe from either kind of upset."""
        return reciprocal(1 / self.seu.mttc_days + 1 / self.mbu.mttc_days)

    def reliability(self, days: float) -> float:
        """The chance of getting through a mission with no catastrophe of either kind.

        Args:
            days: The length of the mission.

        Returns:
            exp(-days / mttc_days).
        """
        return mission_chance(days, self.mttc_days)


@dataclass(frozen=True)
class DetailedAnalysis(UpsetAnalysis):
    """The result of `detailed_analysis`.

    Attributes:
        terms: The chances that an upset hits a critical register; hits a critical flip-flop; leaves
            a control variable wrong but reasonable; jumps onto a sequence code's assignment; and
            jumps into an action section.
        second_upset: The chance of another upset in the same loop. The sum leaves it out, so trust
            the analysis only while this is small beside the terms.
    """

    terms: tuple[float, float, float, float, float]
    second_upset: float


def checked_processor(processor: object) -> Processor:
    if not isinstance(processor, Processor):
        raise TypeError(f"processor takes a Processor, such as INTELSAT_VI; got {processor!r}")
    return processor


def _catastrophes(processor: Processor, seu: float, mbu: float) -> tuple[Catastrophe, Catastrophe]:
    def at(rate: float, chance: float) -> Catastrophe:
        # The terms are a union bound, which passes 1 for very small words or address spaces.
        chance = min(chance, 1.0)
        return Catastrophe(chance, reciprocal(rate * processor.total_bits * chance))

    return at(processor.seu_rate, seu), at(processor.mbu_rate, mbu)


def detailed_analysis(processor: Processor) -> DetailedAnalysis:
    """Add up the five ways in which one upset defeats software recovery.

    Args:
        processor: Such as `INTELSAT_VI`.

    Returns:
        The probability of catastrophe and the mean time to one, for each kind of upset.
    """
    p = checked_processor(processor)
    processor_bit = p.processor_share / p.processor_bits
    either_bit = p.memory_share / p.main_memory_bits + processor_bit
    codes = p.sections * p.blocks
    plausible_values = codes + p.critical_variables * p.reasonable_values

    register = p.critical_register_bits * processor_bit
    flip_flop = p.critical_flip_flops * processor_bit
    plausible = math.ldexp(either_bit * plausible_values, -p.word_bits)
    onto_code = p.sequence_share * codes / p.address_space
    onto_action = p.sequence_share * p.blocks * p.action_instructions / p.address_space

    busy = 1 - p.wait_share
    while_busy = register + plausible + onto_code + onto_action
    return DetailedAnalysis(
        *_catastrophes(p, flip_flop + busy * while_busy, flip_flop + while_busy),
        terms=(register, flip_flop, plausible, onto_code, onto_action),
        second_upset=min(1.0, busy / p.loops_per_second * p.upsets_per_day / SECONDS_A_DAY),
    )


Covered = Mapping[str, float] | Collection[str]
_PARTS = ("main_memory", "internal_memory", "critical_registers", "critical_flip_flops")


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """The parts of a processor in which a design recovers from upsets.

    The parts are "main_memory", "internal_memory", "critical_registers" and "critical_flip_flops".
    Each argument lists those that are covered, or maps each to the share of it that is.

    Args:
        seu_computing: For single upsets while the program computes.
        seu_waiting: For single upsets while it waits.
        mbu_computing: For multiple upsets while it computes.
        mbu_waiting: For multiple upsets while it waits.

    Raises:
        ValueError: A part is unknown, or a share is not from 0 to 1.
    """

    seu_computing: Covered = ()
    seu_waiting: Covered = ()
    mbu_computing: Covered = ()
    mbu_waiting: Covered = ()

    def __post_init__(self) -> None:
        for case, covered in vars(self).items():
            if isinstance(covered, str) or not isinstance(covered, Collection):
                raise TypeError(
                    f"{case} takes a list of parts, as in ['main_memory']; got {covered!r}"
                )
            for part in covered:
                one_of(f"a part in {case}", part, _PARTS)
            shares = covered if isinstance(covered, Mapping) else dict.fromkeys(covered, 1.0)
            checked = {part: probability(f"{case}.{part}", shares[part]) for part in shares}
            object.__setattr__(self, case, checked)


def _covering(*parts: int) -> Coverage:
    """Each methodology of the thesis covers the first few parts in each case."""
    cases = (field.name for field in dataclasses.fields(Coverage))
    return Coverage(**{case: _PARTS[:first] for case, first in zip(cases, parts, strict=True)})


METHODOLOGIES = {
    "worst": _covering(1, 1, 0, 0),
    "ace": _covering(1, 3, 0, 0),
    "proposed": _covering(2, 3, 2, 2),
    "best": _covering(3, 3, 3, 3),
}


def register_method(
    processor: Processor, methodology: str | Coverage = "proposed"
) -> UpsetAnalysis:
    """Take the share of bits that a design leaves uncovered as the chance of catastrophe.

    Args:
        processor: Such as `INTELSAT_VI`.
        methodology: "worst", "ace", "proposed", "best", or your own `Coverage`.

    Returns:
        The probability of catastrophe and the mean time to one, for each kind of upset.
    """
    p = checked_processor(processor)
    if not isinstance(methodology, Coverage):
        methodology = METHODOLOGIES[one_of("methodology", methodology, METHODOLOGIES)]
    critical = (p.critical_register_bits, p.critical_flip_flops)
    bits = (p.main_memory_bits, p.processor_bits - sum(critical), *critical)

    def uncovered(covered: Covered) -> float:
        assert isinstance(covered, Mapping)
        exposed = (
            size * (1 - covered.get(part, 0)) for part, size in zip(_PARTS, bits, strict=True)
        )
        return math.fsum(exposed) / p.total_bits

    def over_a_loop(computing: Covered, waiting: Covered) -> float:
        return (1 - p.wait_share) * uncovered(computing) + p.wait_share * uncovered(waiting)

    seu = over_a_loop(methodology.seu_computing, methodology.seu_waiting)
    mbu = over_a_loop(methodology.mbu_computing, methodology.mbu_waiting)
    return UpsetAnalysis(*_catastrophes(p, seu, mbu))
