"""One crash test: a run with no fault, then a trial for each fault that the plan has."""

from __future__ import annotations

import linecache
import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ftguard._core.call import Function, Unguardable
from ftguard._workers.failures import Undeliverable
from ftguard.errors import WatchdogTimeout
from ftguard.faults._crash import caveats, job, losses, plans, states
from ftguard.faults._crash.job import Lines, Run
from ftguard.faults._crash.monitor import Trace, Trigger
from ftguard.faults._crash.places import AFTER_JOB, Place, Scope
from ftguard.faults._crash.plans import Choice, Plan, Trial
from ftguard.faults._crash.points import Points
from ftguard.faults._crash.processes import Processes, Seen, Watch
from ftguard.faults._injection.spared import spared
from ftguard.faults._invariants import (
    Broken,
    InvariantReport,
    Progress,
    Step,
    Violation,
    broken_without_fault,
    finished,
    fresh_folder,
    judged,
    require_holds,
)
from ftguard.faults._process.system import CannotTrace, require_platform

FaultKind = Literal["kill", "power", "disk-full"]

_VERBS = {"kill": "killed", "power": "the power failed", "disk-full": "the disk filled up"}
_OURS = f"{Path(__file__).parents[2]}{os.sep}"
_SECOND_LOOKS = 3  # since a line that depends on timing may be missed by chance


class _Ending(NamedTuple):
    """How a run with a fault ended."""

    place: Place | None = None  # of the fault, if it came
    returned: bool = True
    error: BaseException | None = None
    missing_syncs: tuple[str, ...] = ()


@dataclass
class CrashTest:
    job: Step
    recover: Step
    setup: Step | None
    after_kill: Step | None
    after_rerun: Step | None
    fault: FaultKind
    scope: Scope
    kills: int
    choice: Choice
    processes: Processes
    _untraced_because: str = ""
    _repeats: bool = False  # known to reach the same lines in later runs
    _answering: set[str] = field(default_factory=set)  # the checks that give a value with no fault

    def run(self, progress: Progress | None) -> InvariantReport:
        points, plan, notes = self._survey()
        violations: list[Violation] = []
        runs = 0
        for done, trial in enumerate(plan.trials, 1):
            if not violations or violations[-1].number != trial.number:
                runs += 1
                if violation := self._trial(trial, points, plan):
                    violations.append(violation)
            if progress is not None:
                progress(done, len(plan.trials))
        if violations and self.fault == "kill":
            notes = []
        if not self.choice.only:
            notes.append(plan.sampled)
        if violations:
            is_seeded = self.kills > 1 or (self.fault == "power" and self.choice.seed != 0)
            seed = f", seed={self.choice.seed}" * is_seeded
            notes.append(f"To repeat the first, add only={violations[0].number}{seed}.")
        note = "\n".join(filter(None, notes))
        return InvariantReport(self.job.name, plan.points, runs, violations, note)

    def _survey(self) -> tuple[Points, Plan, list[str]]:
        """A trial with no fault, which must pass. Where tracing is refused, kills do without."""
        try:
            require_platform("watching them")
            return self._survey_once()
        except CannotTrace as error:
            if self.fault != "kill":
                problem = f'fault="{self.fault}" has to watch system calls, and cannot: {error}'
                raise CannotTrace(problem) from error
            self._untraced_because = str(error)
        return self._survey_once()

    def _survey_once(self) -> tuple[Points, Plan, list[str]]:
        with self._prepared_folder() as folder:
            try:
                lines, trace = self._watch_job(folder)
                self._require_modules(lines)
                notes = [
                    *caveats.of_scope(lines, trace),
                    *spared(list, self._caveats(lines, trace)),
                ]
                self.processes.preload(lines.imported)
                self._check(self.after_kill, folder, _Ending(), is_first=True)
                self._rerun(folder, _Ending(), is_first=True)
            except Broken as broken:
                raise broken_without_fault(self.job.name, broken) from broken.__cause__
        points = Points(lines, trace.calls if trace else ())
        return points, self._plan(points, trace), notes

    def _watch_job(self, folder: Path) -> tuple[Lines, Trace | None]:
        seen, watch = Seen(), Watch(folder, None, "data" if self.fault == "power" else "syncs")
        with self._judged("the job", exit_is_failure=True):
            lines: Lines = self._call(job.survey, self.job, seen, watch)
        return lines, seen.trace

    def _require_modules(self, lines: Lines) -> None:
        if unknown := [name for name, exists in lines.idle_modules.items() if not exists]:
            raise ValueError(
                f"modules= has {', '.join(map(repr, unknown))}, but there is no such module, so "
                "no line runs in it. Give names as they are imported, such as 'myapp.storage'."
            )

    def _caveats(self, lines: Lines, trace: Trace | None) -> Iterator[str]:
        if trace is None or trace.history is None:
            return caveats.of_untraced_kills(lines, self._untraced_because)
        if self.fault == "power":
            return caveats.of_power_cuts(trace, trace.history)
        return caveats.of_kills(trace) if self.fault == "kill" else caveats.of_full_disks(trace)

    def _plan(self, points: Points, trace: Trace | None) -> Plan:
        name, history = self.job.name, trace.history if trace else None
        if points.end == 1:
            raise ValueError(
                f"no line runs in the process of {name} at which to kill it. Check "
                "modules=; and if a guard runs it in a worker, test the function inside the guard."
            )
        if self.fault == "kill" or history is None:
            plan = plans.kills(points, self.choice)
        elif self.fault == "disk-full":
            plan = plans.full_disks(points, self.choice)
        elif not history.touches_trial():
            raise ValueError(
                f"{name} changes no file in the trial's folder or the default store, and a power "
                "cut loses nothing elsewhere (as in pytest's tmp_path). Have it take the trial's "
                'folder as its argument and write there, or use fault="kill".'
            )
        else:
            plan = plans.power_cuts(points, history, self.choice)
        if not plan.points:
            raise ValueError(f"{name} makes no call that needs space on a disk, so none can fail")
        if self.choice.only and (last := self.choice.only[-1]) > plan.points:
            raise ValueError(f"only has point {last}, but {name} has {plan.points} points")
        return plan

    def _trial(self, trial: Trial, points: Points, plan: Plan) -> Violation | None:
        dice = plans.dice_for(self.choice.seed, trial.number)
        endings: list[_Ending] = []
        broken = None
        with self._prepared_folder() as folder:
            try:
                self._strike("the job", self.job, folder, trial.trigger, trial.loss, dice, endings)
                self._check(self.after_kill, folder, endings[-1])
                for _ in range(self.kills - 1):
                    later = self._any_trigger(points, plan, dice)
                    self._strike(
                        "the run after it", self.recover, folder, later, None, dice, endings
                    )
                    self._check(self.after_kill, folder, endings[-1])
                self._rerun(folder, endings[-1])
            except Broken as error:
                broken = error
        came = endings[0].place
        is_at_end = trial.trigger.at == "end"
        if not self._repeats and not is_at_end and (came is None or came[:2] != trial.place[:2]):
            self._require_repeatable(points)
        return None if broken is None else self._violation(trial, endings, broken)

    def _any_trigger(self, points: Points, plan: Plan, dice: random.Random) -> Trigger:
        if self.fault == "disk-full":
            return Trigger("space", dice.randint(1, plan.points), dice.random() < 0.5)
        if self.fault == "power" and points.calls:
            return Trigger("call", dice.randint(1, len(points.calls)))
        return points.trigger(dice.randint(1, points.end - 1))

    def _violation(self, trial: Trial, endings: list[_Ending], broken: Broken) -> Violation:
        place = endings[0].place or trial.place
        fault = f"{_VERBS[self.fault]} {place.moment} (point {trial.number})"
        for later in endings[1:]:
            if later.place is not None and later.place.moment != AFTER_JOB:
                fault += f", and again at {later.place.short}"
        causes = dict.fromkeys(each for ending in endings for each in ending.missing_syncs)
        problem = "\n    ".join([str(broken), *causes])
        source = linecache.getline(place.file, place.line).strip()
        return Violation(trial.number, fault, problem, *place[:3], source, broken.__cause__)

    def _strike(
        self,
        what: str,
        step: Step,
        folder: Path,
        trigger: Trigger,
        rank: int | None,
        dice: random.Random,
        endings: list[_Ending],
    ) -> None:
        """Run the step with a fault. Its ending is noted even if the run breaks the invariant."""
        seen, error = Seen(), None
        watch = Watch(folder, trigger, "data" if self.fault == "power" else None)
        try:
            with self._judged(what):
                if self.fault == "disk-full":
                    error = self._run_on_full_disk(step, seen, watch)
                else:
                    line = trigger.number if trigger.at == "line" else None
                    self._call(job.run_to_death, step, seen, watch, line)
        finally:
            place = seen.struck_at
            died_early = self.fault != "disk-full" and (not place or place.moment != AFTER_JOB)
            endings.append(_Ending(place, error is None and not died_early, error))
        if seen.trace is not None and (history := seen.trace.history) is not None:
            loss = losses.nth_loss(history, rank, dice)
            spared(states.undo, history, loss)
            endings[-1] = endings[-1]._replace(missing_syncs=tuple(losses.described(history, loss)))

    def _run_on_full_disk(self, step: Step, seen: Seen, watch: Watch) -> BaseException | None:
        """Once the disk is full the job may raise, exit or die, but not hang."""
        try:
            self._call(job.run_to_end, step, seen, watch)
        except (Unguardable, Undeliverable, CannotTrace, WatchdogTimeout):
            raise
        except (Exception, SystemExit) as error:
            if seen.struck_at is None:
                raise
            return None if isinstance(error, SystemExit) and not error.code else error
        return None

    def _rerun(self, folder: Path, ending: _Ending, *, is_first: bool = False) -> None:
        wants_result = self.after_rerun is not None and "result" in self.after_rerun.wanted
        run = Run(self.recover.function, *self.recover.arguments(folder), wants_result)
        result = None
        with self._judged("the next run"):
            result = self.processes.run(self.recover.name, Run.__call__, (run,), Seen())
        self._check(self.after_rerun, folder, ending, result, is_first=is_first)

    def _call(self, how: Function, step: Step, seen: Seen, watch: Watch, *more: object) -> Any:
        args = Run(step.function, *step.arguments(watch.folder), False), self.scope, *more
        if self._untraced_because:
            return self.processes.run(step.name, how, (*args, None), seen)
        return self.processes.run_traced(step.name, how, args, seen, watch)

    @contextmanager
    def _judged(self, what: str, *, exit_is_failure: bool = False) -> Iterator[None]:
        with judged(what, but=(Unguardable, Undeliverable, CannotTrace)):
            try:
                yield
            except SystemExit as leaving:
                if leaving.code or exit_is_failure:
                    raise Broken(f"{what} called sys.exit({leaving.code!r})") from leaving

    def _check(
        self,
        check: Step | None,
        folder: Path,
        ending: _Ending,
        result: object = None,
        *,
        is_first: bool = False,
    ) -> None:
        if check is None:
            return
        with judged(check.option):
            answer = finished(check(folder, ending.returned, ending.error, result))
            require_holds(check.option, answer, answers=check.option in self._answering)
        if is_first and answer is not None:
            self._answering.add(check.option)

    def _require_repeatable(self, points: Points) -> None:
        """A fault came elsewhere than planned. Threads can do that, but so can state left over."""
        # A store's own lines do not count: it sets up a server only once.
        missed = [place for place in points.places if not place.file.startswith(_OURS)]
        for _ in range(_SECOND_LOOKS):
            with self._prepared_folder() as folder:
                try:
                    lines, trace = self._watch_job(folder)
                except Broken as broken:
                    raise self._left_over(f"now fails with no kill: {broken}") from broken.__cause__
            reached = {place[:2] for place in Points(lines, trace.calls if trace else ()).places}
            missed = [place for place in missed if place[:2] not in reached]
            if not missed:
                self._repeats = True
                return
        where = f"{missed[0].short} in {missed[0].function}"
        raise self._left_over(f"no longer reaches {where}, so it is never killed there")

    def _left_over(self, symptom: str) -> ValueError:
        return ValueError(
            f"{self.job.name} passed at first, but {symptom}. State is left over from earlier "
            "runs: leave out a guard's store= (the default store is new for each trial), keep the "
            "state in the trial's folder, or make it afresh in setup=."
        )

    @contextmanager
    def _prepared_folder(self) -> Iterator[Path]:
        with fresh_folder() as folder:
            if self.setup is not None:
                finished(self.setup(folder))
            yield folder
