"""The vocabulary of campaigns: kinds of upset, outcomes, and the record of a trial."""

from __future__ import annotations

import re
import reprlib
from dataclasses import dataclass
from typing import NamedTuple

from ftguard.errors import FtguardError

SHARES = {"memory": 0.96, "processor": 0.035, "sequence": 0.005}
KINDS = tuple(SHARES)
OUTCOMES = ("masked", "recovered", "detected", "crash", "hang", "silent")
FAILURES = OUTCOMES[:1:-1]  # the worst first

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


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


class Upset(NamedTuple):
    """One flip or jump, just before the executed line number `step`, counted from 0."""

    kind: str
    step: int
    function: str
    file: str
    line: int
    variable: str | None = None
    owner: str | None = None  # the function that has the variable
    bits: tuple[int, ...] = ()
    before: str | None = None
    after: str | None = None
    to_line: int | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line} in {self.function} (step {self.step})"
        if self.to_line is not None:
            return f"sequence upset at {place}: jumped to line {self.to_line}"
        owner = "" if self.owner == self.function else f" of {self.owner}"
        bits = f"bit{'s' * (len(self.bits) > 1)} {', '.join(map(str, self.bits))}"
        change = f"{self.variable}{owner}, {bits}: {self.before} -> {self.after}"
        return f"{self.kind} upset at {place}: {change}"


class Action(NamedTuple):
    """What a guard did: its event, without the time."""

    technique: str
    kind: str
    text: str


class Trial(NamedTuple):
    """One run with its upsets. `str(trial)` tells its story."""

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


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlist = self.maxtuple = self.maxarray = self.maxdeque = self.maxset = 24
        self.maxdict = 12
        self.maxstring = self.maxother = 120
        self.maxlevel = 3

    def repr_instance(self, x: object, level: int) -> str:
        return shorten(repr(x), self.maxother)


_brief = _Brief()


def shown(value: object) -> str:
    """A short repr that is the same in every process, and never fails."""
    try:
        return shorten(_brief.repr(value))
    except Exception:
        return f"<{type(value).__qualname__}>"


def shorten(text: str, limit: int = 300) -> str:
    text = _ADDRESS.sub("", text[: 10 * limit]).encode(errors="backslashreplace").decode()
    return text if len(text) <= limit else f"{text[: limit - 3]}..."
