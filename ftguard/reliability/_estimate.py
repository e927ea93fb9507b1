"""From a campaign to a processor: how long until an upset gets past the program."""

from __future__ import annotations

from dataclasses import dataclass

from ftguard.faults._campaign.comparison import (
    LINE_MODEL,
    check_comparable,
    figure,
    per_run,
    slowdown,
)
from ftguard.faults._campaign.model import FAILURES, KINDS
from ftguard.faults._campaign.record import Outcomes
from ftguard.faults._campaign.report import Report
from ftguard.reliability._checks import open_probability, reciprocal
from ftguard.reliability._processor import (
    MISSION_DAYS,
    Catastrophe,
    Processor,
    checked_processor,
    mission_chance,
)


@dataclass(frozen=True)
class MeasuredCatastrophe(Catastrophe):
    """A catastrophe whose chance a campaign measured.

    Attributes:
        interval: The confidence interval of `mttc_days`.
    """

    interval: tuple[float, float]

    def __str__(self) -> str:
        low, high = map(figure, self.interval)
        return f"{figure(self.mttc_days)} ({low} to {high})"


@dataclass(frozen=True)
class Estimate:
    """The mean times to any upset that is not recovered from, and to a silent wrong result.

    Attributes:
        processor: The processor that was modelled.
        unrecovered: For upsets that end detected, crashed, hung or silently wrong.
        silent: For silent wrong results alone.
        floor: The part of both probabilities that no software can cover.
        duty: The share of each loop that the program needs, by its measured time.
        notes: What you should know before you trust the times.
        level: The campaign's level. At "line", the times are only figures of the line model.
    """

    processor: Processor
    unrecovered: MeasuredCatastrophe
    silent: MeasuredCatastrophe
    floor: float
    duty: float
    notes: tuple[str, ...]
    level: str = "line"

    @property
    def mttc_days(self) -> float:
        """The mean time to catastrophe, which is any upset that is not recovered from."""
        return self.unrecovered.mttc_days

    @property
    def fits(self) -> bool:
        """Does the program still fit in the processor's loop?"""
        return self.duty <= 1

    def reliability(self, days: float) -> float:
        """The chance of getting through a mission with no unrecovered upset.

        Args:
            days: The length of the mission.

        Returns:
            exp(-days / mttc_days). For silent wrong results alone, use `silent.reliability`.
        """
        return self.unrecovered.reliability(days)

    def __str__(self) -> str:
        low, high = (mission_chance(MISSION_DAYS, days) for days in self.unrecovered.interval)
        return "\n".join(
            [
                f"On {self.processor.name}, mean days",
                f"  to an unrecovered upset:  {self.unrecovered}",
                f"  to a silent wrong result: {self.silent}",
                f"The chance of {MISSION_DAYS} days with no unrecovered upset is "
                f"{self.reliability(MISSION_DAYS):.4g} ({low:.4g} to {high:.4g}).",
                *self.notes,
                CAVEATS[self.level],
            ]
        )


CAVEATS = {
    "line": LINE_MODEL,
    "machine": "The times come from real bit flips on this computer, put into a model of that "
    "processor. They are not a test of its hardware.",
}
_NEAR_THE_FLOOR = (
    "The call uses so little of its process that upsets which no software can cover decide the "
    "time to a silent result. Those grow with the duty, so a guard can shorten that time."
)
_NO_TIME = (
    "A report saved by ftguard 0.1.0 has no measured time, so the duty counts executed lines, and "
    "may be far too low. Run the campaign again."
)


def estimate(
    report: Report,
    processor: Processor,
    baseline: Report | None = None,
    *,
    confidence: float = 0.95,
) -> Estimate:
    """Turn a campaign into mean times to failure on a modelled processor.

    The bare program stands for the processor's whole workload, and the program of `report` is put
    in its place.

    Args:
        report: The campaign on the program, best at the machine level.
        processor: A preset such as `INTELSAT_VI`, or your own.
        baseline: The campaign on the bare program. Without one, the report is its own.
        confidence: Of the intervals.

    Returns:
        The mean times to an unrecovered upset and to a silent wrong result, and the duty.

    Raises:
        TypeError: An argument is not a report, or not a processor.
        ValueError: The two campaigns differ in their level or their upsets.
    """
    bare = report if baseline is None else baseline
    check_comparable(bare, report)
    p = checked_processor(processor)
    confidence = open_probability("confidence", confidence)
    settings, busy = report.settings, 1 - p.wait_share
    duty = busy * slowdown(report, bare)
    floor = (p.critical_flip_flops + duty * p.critical_register_bits) / p.total_bits
    multiple = settings.bits > 1 or settings.burst > 1
    upsets_per_day = (p.mbu_rate if multiple else p.seu_rate) * p.total_bits

    def catastrophe(outcome: Outcomes) -> MeasuredCatastrophe:
        measured = per_run(report, bare, outcome, shares_of(p), confidence)
        chances = [min(floor + busy * failures, 1.0) for failures in measured]
        days, longest, shortest = (reciprocal(upsets_per_day * chance) for chance in chances)
        return MeasuredCatastrophe(chances[0], days, (shortest, longest))

    notes = []
    if duty > 1:
        notes.append(f"The loop no longer fits: the program needs {duty:.0%} of its period.")
    if report is not bare and None in (report.seconds, bare.seconds):
        notes.append(_NO_TIME)
    if missing := [kind for kind in KINDS if kind not in settings.kinds]:
        notes.append(f"No {' or '.join(missing)} upsets were tried, so the times are too long.")
    if settings.scope == "user" and baseline not in (None, report):
        notes.append('With scope="user", upsets in the guards themselves are left out.')
    unrecovered, silent = catastrophe(FAILURES), catastrophe("silent")
    if report.level == "machine" and floor > 0.9 * silent.probability:
        notes.append(_NEAR_THE_FLOOR)
    return Estimate(p, unrecovered, silent, floor, duty, tuple(notes), report.level)


def shares_of(processor: Processor) -> dict[str, float]:
    return {kind: getattr(processor, f"{kind}_share") for kind in KINDS}
