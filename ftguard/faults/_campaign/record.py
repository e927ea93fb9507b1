"""The counts that a campaign keeps, and the shares that follow from them."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ftguard._core.options import one_of
from ftguard.faults._campaign.model import FAILURES, KINDS, OUTCOMES, SHARES, Settings, Trial
from ftguard.faults._campaign.strata import KIND_OF, Stratum
from ftguard.faults._intervals import Measured, clopper_pearson, weighted_sum

Outcomes = str | Iterable[str]

_NAMED_PART = re.compile(r"\.\w+(?![\w(])|\['\w+'\]")
_LEAST_DOUBT_IN_TIME = 1.05  # the same code differs by this much from one process to the next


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
class Record:
    """The data of a `Report`, which describes the fields."""

    name: str
    settings: Settings
    lines: int
    exposure: dict[str, float]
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
    _strata: dict[str, Stratum] = field(default_factory=dict)
    _time: Measured | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for kind in self.settings.kinds:
            self.by_kind.setdefault(kind, Counter())

    @property
    def level(self) -> str:
        """Where the upsets were made: "line" or "machine"."""
        return self.settings.level

    @property
    def seconds(self) -> float | None:
        """The median time of a fault-free call; None in a report that ftguard 0.1.0 saved."""
        return None if self._time is None else self._time.value

    @property
    def trials(self) -> int:
        """The number of trials."""
        return sum(counts.total() for counts in self.by_kind.values())

    @property
    def counts(self) -> dict[str, int]:
        """The number of trials with each outcome."""
        return {name: sum(kind[name] for kind in self.by_kind.values()) for name in OUTCOMES}

    def _add(self, trial: Trial) -> None:
        outcome, upset = trial.outcome, trial.upsets[0]
        self.by_kind[trial.kind][outcome] += 1
        if upset.file:
            _counter(self.by_line, (upset.file, upset.line))[outcome] += 1
        if upset.variable is not None and self.level == "machine":
            _counter(self.by_variable, (upset.function, upset.variable))[outcome] += 1
        elif upset.variable is not None:
            _counter(self.by_variable, (upset.owner, _family(upset.variable)))[outcome] += 1
        if trial.events:
            technique, action, _ = trial.events[0]
            self.recovery_profile[Catch(technique, action, trial.kind, outcome)] += 1
        if outcome in FAILURES:
            if trial.label is not None:
                self.labels[trial.label] += 1
            if self.keep is None or sum(c[outcome] for c in self.by_kind.values()) <= self.keep:
                self.failures.append(trial)

    def _set_time(self, durations: Sequence[float]) -> None:
        """The limits are the quartiles: more runs do not make a noisy machine a quiet one."""
        low, middle, high = statistics.quantiles([*durations, *durations], method="inclusive")
        doubt = _LEAST_DOUBT_IN_TIME
        self._time = Measured(middle, min(low, middle / doubt), max(high, middle * doubt))
        if self.level == "machine":
            self.exposure = {kind: middle * self._size(kind) for kind in self.settings.kinds}

    def _size(self, kind: str) -> float:
        return sum(each.size for name, each in self._strata.items() if KIND_OF[name] == kind)

    def _measured(self, outcome: Outcomes, kind: str | None, confidence: float | None) -> Measured:
        names = outcome_names(outcome)
        if kind is not None:
            one_of("kind", kind, KINDS)
        if self.level == "machine":
            return self._over_strata(names, kind, confidence)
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

    def _over_strata(
        self, outcomes: Sequence[str], kind: str | None, confidence: float | None
    ) -> Measured:
        weights = {
            name: SHARES[KIND_OF[name]] * stratum.size / self._size(KIND_OF[name])
            for name, stratum in self._strata.items()
            if kind in (None, KIND_OF[name]) and stratum.size
        }
        if not weights:
            return Measured(0, 0, 1)
        total = sum(weights.values())
        value, low, high = weighted_sum(
            (weight / total, self._strata[name].share(outcomes, confidence))
            for name, weight in weights.items()
        )
        return Measured(min(value, 1), low, min(high, 1))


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
