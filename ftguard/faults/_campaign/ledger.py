"""A campaign under way: its report so far, when it may stop, and the file that resumes it."""

from __future__ import annotations

import hashlib
import os
import time
from collections import Counter
from typing import Any

from ftguard.faults._campaign import files, storage
from ftguard.faults._campaign.model import OUTCOMES, CampaignError, Trial, duration
from ftguard.faults._campaign.report import Report
from ftguard.faults._campaign.sites import Sites
from ftguard.faults._campaign.strata import Sample
from ftguard.faults._intervals import clopper_pearson

_LOOK_EVERY = 100  # trials; fixed, so that where a campaign stops does not depend on its batches
_SAVE_EVERY = 2.0  # seconds
_MOST_DURATIONS = 1000
_NOISY = 2.0  # times that differ by this factor


class Ledger:
    """Takes trials in the order of their numbers; `done` is the first number still to come.

    A subclass adds a level's results to the report, and keeps what that takes in `_state`.
    """

    def __init__(self, report: Report, facts: object, state: dict[str, Any]) -> None:
        self.report = report
        self.done = 0
        self.precise = False
        self._state = state
        self._precision: float | None = None
        self._path: files.PathLike | None = None
        text = repr(facts).encode(errors="backslashreplace")
        self._fingerprint = hashlib.sha256(text).hexdigest()
        self._consistent = True

    def open(self, precision: float | None, path: files.PathLike | None) -> None:
        self._precision, self._path = precision, path
        if path is not None and os.path.exists(path):
            self._resume(path)
        self.save()  # a path that cannot be written fails now, not after the work

    def record(self, numbers: range, results: list[Any]) -> None:
        self._consistent = False
        for result in results:
            if self._look(result.number):
                break
            self._add(result)
        else:
            self._look(numbers.stop)
        self._consistent = True
        if time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        if self._path is not None and self._consistent:  # or Ctrl-C came in the middle of a batch
            self._update()
            state = {"fingerprint": self._fingerprint, "done": self.done, **self._state}
            files.write(self._path, {**self.report.to_dict(), "resume": state})
        now = time.monotonic()
        self._next_save = now + max(_SAVE_EVERY, 20 * (now - began))

    def finish(self) -> Report:
        report = self.report
        self._update()
        self.save()
        self._path = None  # the notes belong to this call, not to one that resumes it
        if not report.settings.exhaustive and report.trials < self.done:
            missing = self.done - report.trials
            report.notes.append(f"{missing:,} trials found no upset that could be applied.")
        if self._precision is not None and not self._is_precise():
            report.notes.append(f"The trials ran out before a precision of {self._precision:g}.")
        return report

    def _add(self, result: Any) -> None:
        raise NotImplementedError

    def _update(self) -> None:
        """Bring up to date what is too costly to do for each trial."""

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
        low, high = clopper_pearson(counts[widest], trials)
        return high - low <= 2 * self._precision

    def _resume(self, path: files.PathLike) -> None:
        data = files.read(path)
        saved = storage.decode(Report, data, path)
        state = data.get("resume")
        if not isinstance(state, dict) or state.get("fingerprint") != self._fingerprint:
            raise CampaignError(
                f"{path} belongs to another campaign: the code, the arguments or the options "
                "differ. Give resume= another path, or delete the file to start again"
            )
        try:
            self.done, self._state = state["done"], {name: state[name] for name in self._state}
        except KeyError as error:
            raise CampaignError(f"{path} is damaged: it lacks {error}") from error
        saved.name, saved._time = self.report.name, self.report._time
        self.report = saved
        self.precise = self.done % _LOOK_EVERY == 0 and self._is_precise()


class LineLedger(Ledger):
    def __init__(self, report: Report, sites: Sites, identity: str) -> None:
        facts = report.settings, report.lines, report.exposure, report.keep, report.sources
        super().__init__(report, (*facts, identity), {"units": {}, "unit": None, "in_unit": {}})
        self._sites = sites

    def finish(self) -> Report:
        if self.report.settings.exhaustive:
            self._close_unit()
            self.report._census = self._state["units"]
        return super().finish()

    def _add(self, result: Trial) -> None:
        self.report._add(result)
        if self.report.settings.exhaustive:
            # Words differ in their bits, and lines in their jumps, but each is hit as often.
            unit = self._sites.unit_of(result.number)
            if unit != self._state["unit"]:
                self._close_unit()
                self._state["unit"] = unit
            in_unit = self._state["in_unit"]
            in_unit[result.outcome] = in_unit.get(result.outcome, 0) + 1

    def _close_unit(self) -> None:
        unit, in_unit = self._state["unit"], Counter(self._state["in_unit"])
        if unit is not None:
            units = self._state["units"].setdefault(unit[0], {})
            for outcome, number in in_unit.items():
                units[outcome] = units.get(outcome, 0) + number / in_unit.total()
        self._state.update(unit=None, in_unit={})


class MachineLedger(Ledger):
    def __init__(self, report: Report, durations: list[float], identity: str) -> None:
        own_sources = [source for source in report.sources if source.role == "user"]
        facts = report.level, report.settings, report.keep, sorted(own_sources), identity
        super().__init__(report, facts, {"durations": durations})

    def finish(self) -> Report:
        report = super().finish()
        if report._time is not None and report._time.high > _NOISY * report._time.low:
            low, high = duration(report._time.low), duration(report._time.high)
            report.notes.append(
                f"Fault-free calls took from {low} to {high} (the quartiles), which widens the "
                "interval of a gain. Measure on an idle machine."
            )
        return report

    def _add(self, result: Sample) -> None:
        self.report._strata[result.stratum].add(result)
        if result.trial is not None:
            self.report._add(result.trial)
        durations = self._state["durations"]
        durations += result.durations
        if len(durations) > _MOST_DURATIONS:
            del durations[::2]

    def _update(self) -> None:
        self.report._set_time(self._state["durations"])
