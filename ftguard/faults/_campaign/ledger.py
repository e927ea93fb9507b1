"""A campaign under way: its report so far, when it may stop, and the file that resumes it."""

from __future__ import annotations

import hashlib
import os
import time
from collections import Counter
from typing import Any

from ftguard.faults._campaign import storage
from ftguard.faults._campaign.model import OUTCOMES, CampaignError, Trial
from ftguard.faults._campaign.report import Report
from ftguard.faults._campaign.sites import Sites

_LOOK_EVERY = 100  # trials; fixed, so that where a campaign stops does not depend on its batches
_SAVE_EVERY = 2.0  # seconds


class Ledger:
    """Takes trials in the order of their numbers; `done` is the first number still to come."""

    def __init__(
        self,
        report: Report,
        sites: Sites,
        identity: str,
        precision: float | None,
        path: storage.PathLike | None,
    ) -> None:
        self.report = report
        self.done = 0
        self.precise = False
        self._sites = sites
        self._precision = precision
        self._path = path
        self._fingerprint = _fingerprint(report, identity)
        self._units: dict[str, dict[str, float]] = {}
        self._unit: list[Any] | None = None
        self._in_unit: Counter[str] = Counter()
        self._consistent = True
        if path is not None and os.path.exists(path):
            self._resume(path)
        self.save()  # a path that cannot be written fails now, not after the work

    def record(self, numbers: range, trials: list[Trial]) -> None:
        self._consistent = False
        for trial in trials:
            if self._look(trial.number):
                break
            self.report._add(trial)
            if self.report.settings.exhaustive:
                self._weigh(trial)
        else:
            self._look(numbers.stop)
        self._consistent = True
        if time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        if self._path is not None and self._consistent:  # or Ctrl-C came in the middle of a batch
            state = {
                "fingerprint": self._fingerprint,
                "done": self.done,
                "units": self._units,
                "unit": self._unit,
                "in_unit": self._in_unit,
            }
            storage.write(self._path, {**self.report.to_dict(), "resume": state})
        now = time.monotonic()
        self._next_save = now + max(_SAVE_EVERY, 20 * (now - began))

    def finish(self) -> Report:
        report = self.report
        if report.settings.exhaustive:
            self._close_unit()
            report._census = self._units
        self.save()
        if not report.settings.exhaustive and report.trials < self.done:
            missing = self.done - report.trials
            report.notes.append(f"{missing:,} trials found no upset that could be applied.")
        if self._precision is not None and not self._is_precise():
            report.notes.append(f"The trials ran out before a precision of {self._precision:g}.")
        return report

    def _look(self, number: int) -> bool:
        """Move on to this number, unless the intervals are narrow enough on the way."""
        if self.done // _LOOK_EVERY < number // _LOOK_EVERY and self._is_precise():
            self.precise = True
        self.done = number
        return self.precise

    def _is_precise(self) -> bool:
        if self._precision is None:
            return False
        counts, trials = self.report.counts, self.report.trials
        widest = min(OUTCOMES, key=lambda outcome: abs(2 * counts[outcome] - trials))
        low, high = self.report.interval(widest)
        return high - low <= 2 * self._precision

    def _weigh(self, trial: Trial) -> None:
        """Words differ in their bits, and lines in their jumps, but each is hit as often."""
        unit = self._sites.unit_of(trial.number)
        if unit != self._unit:
            self._close_unit()
            self._unit = unit
        self._in_unit[trial.outcome] += 1

    def _close_unit(self) -> None:
        if self._unit is not None:
            units, trials = self._units.setdefault(self._unit[0], {}), self._in_unit.total()
            for outcome, number in self._in_unit.items():
                units[outcome] = units.get(outcome, 0) + number / trials
        self._unit, self._in_unit = None, Counter()

    def _resume(self, path: storage.PathLike) -> None:
        data = storage.read(path)
        saved = storage.decode(data, path)
        state = data.get("resume")
        if not isinstance(state, dict) or state.get("fingerprint") != self._fingerprint:
            raise CampaignError(
                f"{path} belongs to another campaign: the code, the arguments or the options "
                "differ. Give resume= another path, or delete the file to start again"
            )
        try:
            self.done, self._units, self._unit = state["done"], state["units"], state["unit"]
            self._in_unit = Counter(state["in_unit"])
        except KeyError as error:
            raise CampaignError(f"{path} is damaged: it lacks {error}") from error
        saved.name, self.report = self.report.name, saved
        self.precise = self.done % _LOOK_EVERY == 0 and self._is_precise()


def _fingerprint(report: Report, identity: str) -> str:
    facts = report.settings, report.lines, report.exposure, report.keep, report.sources, identity
    return hashlib.sha256(repr(facts).encode(errors="backslashreplace")).hexdigest()
