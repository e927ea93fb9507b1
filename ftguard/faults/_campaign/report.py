"""What a campaign found."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ftguard._core.options import count, one_of
from ftguard.faults._campaign.model import (
    FAILURES,
    KINDS,
    OUTCOMES,
    CampaignError,
    Settings,
    Trial,
)
from ftguard.faults._intervals import Measured, check_confidence, clopper_pearson

Outcomes = str | Iterable[str]

_NAMED_PART = re.compile(r"\.\w+(?![\w(])|\['\w+'\]")


class Source(NamedTuple):
    """The text of a function that ran. `role` is "user", "guard" or "library"."""

    function: str
    file: str
    first_line: int
    lines: tuple[str, ...]
    role: str


class Catch(NamedTuple):
    """A row of the recovery profile: the guard that acted first, on what, and how it ended."""

    technique: str
    action: str
    kind: str
    outcome: str


@dataclass(kw_only=True, repr=False)
class Report:
    """The outcomes of a campaign. Two reports are equal if they found the same."""

    name: str
    settings: Settings
    lines: int
    exposure: dict[str, int]
    answer: str
    keep: int | None
    sources: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    by_kind: dict[str, Counter[str]] = field(default_factory=dict)
    by_line: dict[tuple[str, int], Counter[str]] = field(default_factory=dict)
    by_variable: dict[tuple[str, str], Counter[str]] = field(default_factory=dict)
    recovery_profile: Counter[Catch] = field(default_factory=Counter)
    labels: Counter[str] = field(default_factory=Counter)
    failures: list[Trial] = field(default_factory=list)
    # An exhaustive campaign's shares, in which every unit of exposure weighs the same.
    _census: dict[str, dict[str, float]] | None = None
    _rerun: Callable[[int], Trial] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for kind in self.settings.kinds:
            self.by_kind.setdefault(kind, Counter())

    @property
    def trials(self) -> int:
        return sum(counts.total() for counts in self.by_kind.values())

    @property
    def counts(self) -> dict[str, int]:
        """The number of trials with each outcome."""
        return {name: sum(kind[name] for kind in self.by_kind.values()) for name in OUTCOMES}

    def share(self, outcome: Outcomes, kind: str | None = None) -> float:
        """The share of trials that ended so, of one kind of upset or of all."""
        return self._measured(outcome, kind, None).value

    def interval(
        self, outcome: Outcomes, kind: str | None = None, *, confidence: float = 0.95
    ) -> tuple[float, float]:
        """The exact (Clopper-Pearson) interval for that share."""
        return self._measured(outcome, kind, check_confidence(confidence))[1:]

    def worst(self, number: int = 5) -> list[Trial]:
        """The first few kept failures: silent ones, then hangs, crashes and detected ones."""
        return sorted(self.failures, key=lambda trial: FAILURES.index(trial.outcome))[:number]

    def replay(self, trial: int | Trial) -> Trial:
        """Run a trial again, and return it; print it for its story.

        A report that was loaded from a file has only its kept failures to give.
        """
        number = trial.number if isinstance(trial, Trial) else count("trial", trial, least=0)
        if self._rerun is not None:
            return self._rerun(number)
        for kept in self.failures:
            if kept.number == number:
                return kept
        raise CampaignError(
            f"trial {number} is not among the failures that this saved report kept; "
            f"run the campaign again with seed={self.settings.seed} to replay it"
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as versioned JSON data."""
        from ftguard.faults._campaign import storage

        return storage.encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON. The file is replaced in one step."""
        from ftguard.faults._campaign import storage

        storage.write(path, self.to_dict())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Report:
        """Read what `save` wrote. No code runs."""
        from ftguard.faults._campaign import storage

        return storage.decode(storage.read(path), path)

    def __repr__(self) -> str:
        counts = ", ".join(f"{number} {outcome}" for outcome, number in self.counts.items())
        return f"<Report of {self.name}: {self.trials} trials, {counts}>"

    def __str__(self) -> str:
        rows = [f"{self.name}: {self.trials:,} trials, seed {self.settings.seed}"]
        for outcome, number in self.counts.items():
            share, low, high = self._measured(outcome, None, 0.95)
            rows.append(f"  {outcome:<10}{number:>9,}{share:>9.2%}  ({low:.2%} to {high:.2%})")
        return "\n".join([*rows, *self.notes])

    def _add(self, trial: Trial) -> None:
        outcome, upset = trial.outcome, trial.upsets[0]
        self.by_kind[trial.kind][outcome] += 1
        _counter(self.by_line, (upset.file, upset.line))[outcome] += 1
        if upset.variable is not None:
            _counter(self.by_variable, (upset.owner, _family(upset.variable)))[outcome] += 1
        if trial.events:
            technique, action, _ = trial.events[0]
            self.recovery_profile[Catch(technique, action, trial.kind, outcome)] += 1
        if outcome in FAILURES:
            if trial.label is not None:
                self.labels[trial.label] += 1
            if self.keep is None or sum(c[outcome] for c in self.by_kind.values()) <= self.keep:
                self.failures.append(trial)

    def _measured(self, outcome: Outcomes, kind: str | None, confidence: float | None) -> Measured:
        names = outcome_names(outcome)
        if kind is not None:
            one_of("kind", kind, KINDS)
        tallies = [counts for each, counts in self.by_kind.items() if kind in (None, each)]
        hits = sum(counts[name] for counts in tallies for name in names)
        trials = sum(counts.total() for counts in tallies)
        share = hits / trials if trials else 0.0
        if self._census is not None and trials:
            if kind is not None:
                units = self._census[kind]
                share = sum(units.get(name, 0) for name in names) / sum(units.values())
            return Measured(share, share, share)
        limits = (0, 1) if confidence is None else clopper_pearson(hits, trials, confidence)
        return Measured(share, *limits)


def outcome_names(outcome: Outcomes) -> tuple[str, ...]:
    names = [outcome] if isinstance(outcome, str) or not isinstance(outcome, Iterable) else outcome
    return tuple(dict.fromkeys(one_of("outcome", name, OUTCOMES) for name in names))


@lru_cache(maxsize=4096)
def _family(path: str) -> str:
    """The path without its indexes, so that all the elements of a list count as one variable."""
    variable, parts = re.split(r"[.\[{]", path)[0], _NAMED_PART.findall(path)
    return variable + "".join(parts if len(parts) <= 2 else ["..", parts[-1]])


def _counter(table: dict[Any, Counter[str]], key: object) -> Counter[str]:
    found = table.get(key)
    if found is None:
        found = table[key] = Counter()
    return found
