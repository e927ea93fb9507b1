"""The vocabulary of campaigns: kinds of upset, outcomes, and the record of a trial."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ftguard.errors import FtguardError

SHARES = {"memory": 0.96, "processor": 0.035, "sequence": 0.005}
KINDS = tuple(SHARES)
OUTCOMES = ("masked", "recovered", "detected", "crash", "hang", "silent")
FAILURES = OUTCOMES[:1:-1]  # the worst first
LEVELS = ("line", "machine")
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over 0 to 1


class CampaignError(FtguardError):
    """The call cannot be measured, or a report cannot be read."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides what becomes of the trial with a given number."""

    seed: int = 0
    scope: str = "all"
    kinds: tuple[str, ...] = KINDS
    word_size: int = 32
    bits: int = 1
    burst: int = 1
    exhaustive: bool = False
    max_lines: int | None = None
    level: str = field(default="line", repr=False)  # the repr is part of stored fingerprints


class Upset(NamedTuple):
    """One flip or jump.

    Attributes:
        kind: "memory", "processor" or "sequence".
        step: At the line level, how many lines had been executed.
        function: The function that was running. At the machine level it is empty if that is
            unknown, and "a child process" or "another thread" if one of those was hit.
        file: That function's file.
        line: The line that was running.
        variable: What was hit: a variable, or at the machine level a part of memory or a register.
        owner: At the line level, the function that has the variable.
        bits: The bits that were flipped, counted from the lowest.
        before: The value before the flip.
        after: The value after it.
        to_line: At the line level, where a jump led.
        seconds: At the machine level, about how long the call had been running.
        address: At the machine level, the address of a word that was hit.
        flips: How many words were hit at once. If several, the other fields describe just one.
    """

    kind: str
    step: int
    function: str
    file: str
    line: int
    variable: str | None = None
    owner: str | None = None
    bits: tuple[int, ...] = ()
    before: str | None = None
    after: str | None = None
    to_line: int | None = None
    seconds: float | None = None
    address: int | None = None
    flips: int = 1

    def __str__(self) -> str:
        bits = f"bit{'s' * (len(self.bits) > 1)} {', '.join(map(str, self.bits))}"
        if self.seconds is not None:
            place = f" at {self.file}:{self.line}" if self.file else ""
            place += f" in {self.function}" if self.function else ""
            change = f"{self.variable}, {bits}: {self.before} -> {self.after}"
            if self.flips > 1:
                change = f"one of {self.flips:,} flips made at once in {self.variable}"
            return f"{self.kind} upset{place} (after {duration(self.seconds)}): {change}"
        place = f"{self.file}:{self.line} in {self.function} (step {self.step})"
        if self.to_line is not None:
            return f"sequence upset at {place}: jumped to line {self.to_line}"
        owner = "" if self.owner == self.function else f" of {self.owner}"
        change = f"{self.variable}{owner}, {bits}: {self.before} -> {self.after}"
        return f"{self.kind} upset at {place}: {change}"


class Action(NamedTuple):
    """What a guard did: its event, without the time."""

    technique: str
    kind: str
    text: str


class Trial(NamedTuple):
    """One run with its upsets. `str(trial)` tells its story.

    Attributes:
        number: Its place in the campaign, from 0.
        kind: The kind of its upsets.
        outcome: "masked", "recovered", "detected", "crash", "hang" or "silent".
        upsets: One, or those of a burst.
        events: What the guards did that they do not do in a fault-free run.
        ending: How the run ended, in words.
        label: What the campaign's `classify` called it.
    """

    number: int
    kind: str
    outcome: str
    upsets: tuple[Upset, ...]
    events: tuple[Action, ...] = ()
    ending: str = ""
    label: str | None = None

    @property
    def upset(self) -> Upset:
        """The first upset, which is the only one outside a burst."""
        return self.upsets[0]

    def __str__(self) -> str:
        label = f" ({self.label})" if self.label else ""
        lines = [*map(str, self.upsets), *(event.text for event in self.events), self.ending]
        return "\n  ".join([f"trial {self.number}: {self.outcome}{label}", *filter(None, lines)])


def percent(share: float) -> str:
    if 0 < share < 0.01:
        return f"{100 * share:.{1 - math.floor(math.log10(100 * share))}f}%"
    return f"{share:.1%}" if share else "0%"


def duration(seconds: float) -> str:
    if seconds < 0.9995e-3:
        return f"{seconds * 1e6:.3g} us"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
