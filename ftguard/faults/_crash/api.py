"""`crash_test`: kill a job at each point, run it again, and check what it leaves."""

from __future__ import annotations

import linecache
import os
import random
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ftguard._core import options
from ftguard._core.call import Function, Unguardable
from ftguard._workers.failures import Undeliverable
from ftguard._workers.worker import Worker
from ftguard.faults._crash.points import (
    Place,
    Run,
    Scope,
    Survey,
    in_fork,
    preload,
    run_to_point,
    survey,
)
from ftguard.faults._injection.plan import checked_seed
from ftguard.faults._invariants import (
    Broken,
    InvariantReport,
    Progress,
    Step,
    Violation,
    broken_without_fault,
    concluded,
    finished,
    fresh_folder,
    judged,
    optional_step,
    refuse_running_loop,
    require_holds,
)

_OURS = f"{Path(__file__).parents[2]}{os.sep}"
_SECOND_LOOKS = 3  # since a line that depends on timing may be missed by chance


def crash_test(
    job: Function,
    *,
    after_kill: Function | None = None,
    after_rerun: Function | None = None,
    setup: Function | None = None,
    recover: Function | None = None,
    modules: Collection[str] | None = None,
    sample: int | None = 1000,
    only: int | Collection[int] | None = None,
    kills: int = 1,
    timeout: options.Duration | None = 60,
    seed: int = 0,
    progress: Progress | None = None,
    raise_on_failure: bool = True,
) -> InvariantReport:
    """Run `job` in a process that gets SIGKILL, once for each line it executes and each write.

    Each trial has an empty folder, which all these functions may take as their argument: `setup`
    fills it, `job` is killed, `after_kill` checks what is left, `job` (or `recover`) runs in a new
    process, and `after_rerun` checks again. A check fails by raising or returning False. Raises
    `InvariantBroken`, which names the lines at which a kill breaks things.
    """
    __tracebackhide__ = True
    if after_kill is None and after_rerun is None:
        raise TypeError(
            "crash_test needs an invariant: after_kill= checks what a kill leaves behind, and "
            "after_rerun= what there is once the job has run again"
        )
    first = Step("job", job)
    test = _CrashTest(
        first,
        optional_step("recover", recover) or first,
        optional_step("setup", setup),
        optional_step("after_kill", after_kill),
        optional_step("after_rerun", after_rerun, "result"),
        Scope(_checked_modules(modules), _package_of(job)),
        options.count("kills", kills),
        options.optional_seconds("timeout", timeout),
        checked_seed(seed),
        # A pool of threads in the nursery would rule out forking it.
        Worker(env={"OPENBLAS_NUM_THREADS": "1"}),
    )
    sample = None if sample is None else options.count("sample", sample)
    if only is not None:
        only = only if isinstance(only, Collection) and len(only) else [only]  # type: ignore[list-item]
        only = sorted({options.count("only", point) for point in only})
    options.optional_function("progress", progress)
    options.flag("raise_on_failure", raise_on_failure)
    refuse_running_loop("crash_test", test.setup, test.after_kill, test.after_rerun)
    with test.nursery:
        report = test.run(sample, only, progress)
    return concluded(report, raise_on_failure)


@dataclass
class _CrashTest:
    job: Step
    recover: Step
    setup: Step | None
    after_kill: Step | None
    after_rerun: Step | None
    scope: Scope
    kills: int
    timeout: float | None
    seed: int
    nursery: Worker
    repeats: bool = False  # known to reach the same lines in later runs

    def run(
        self, sample: int | None, only: Sequence[int] | None, progress: Progress | None
    ) -> InvariantReport:
        found = self._survey()
        total = len(found.points) + 1  # the last lies after the job, before any buffer is flushed
        if only is not None and only[-1] > total:
            raise ValueError(f"only has point {only[-1]}, but {self.job.name} has {total} points")
        chosen = only or choose_points(found.points, sample, self.seed)
        violations = []
        for done, point in enumerate(chosen, 1):
            if violation := self._trial(point, found):
                violations.append(violation)
            if progress is not None:
                progress(done, len(chosen))
        notes = []
        if len(chosen) < total and only is None:
            notes.append(f"That is a sample of {total} points; sample=None takes them all.")
        if violations:
            seed = f", seed={self.seed}" * (self.kills > 1)
            notes.append(f"To repeat the first, add only={violations[0].number}{seed}.")
        return InvariantReport(self.job.name, total, len(chosen), violations, " ".join(notes))

    def _survey(self) -> Survey:
        """A trial with no kill, which must pass."""
        with self._prepared_folder() as folder:
            try:
                found: Survey = self._in_process("the job", survey, self.job, folder, self.scope)
                self.nursery.call(preload, (found.imported,))
                self._check(self.after_kill, folder)
                self._rerun(folder)
            except Broken as broken:
                raise broken_without_fault(self.job.name, broken) from broken.__cause__
        if not found.points:
            raise ValueError(
                f"no line runs in the process of {self.job.name} at which to kill it. Check "
                "modules=; and if a guard runs it in a worker, test the function inside the guard."
            )
        return found

    def _trial(self, point: int, found: Survey) -> Violation | None:
        end = found.places[found.points[-1]]._replace(moment="after the job's last line")
        place = found.places[found.points[point - 1]] if point <= len(found.points) else end
        dice, again = random.Random(f"{self.seed}:{point}"), ""
        violation, strayed = None, False
        with self._prepared_folder() as folder:
            try:
                planned, place = place, self._kill("the job", self.job, folder, point) or end
                strayed = place != planned
                self._check(self.after_kill, folder)
                for _ in range(self.kills - 1):
                    later = dice.randint(1, len(found.points))
                    second = self._kill("the run after it", self.recover, folder, later)
                    if second is not None:
                        again += f", and again at {Path(second.file).name}:{second.line}"
                    self._check(self.after_kill, folder)
                self._rerun(folder)
            except Broken as broken:
                source = linecache.getline(place.file, place.line).strip()
                fault = f"killed {place.moment} (point {point}){again}"
                cause = broken.__cause__
                violation = Violation(point, fault, str(broken), *place[:3], source, cause)
        if strayed and not self.repeats:
            self._require_repeatable(found)
        return violation

    def _require_repeatable(self, found: Survey) -> None:
        """A kill came elsewhere than planned. Threads can do that, but so can state left over."""
        # A store's own lines do not count: it sets up a server only once.
        missed = [place for place in found.places if not place.file.startswith(_OURS)]
        for _ in range(_SECOND_LOOKS):
            with self._prepared_folder() as folder:
                try:
                    later = self._in_process("the job", survey, self.job, folder, self.scope)
                except Broken as broken:
                    raise self._left_over(f"now fails with no kill: {broken}") from broken.__cause__
            reached = {place[:2] for place in later.places}
            missed = [place for place in missed if place[:2] not in reached]
            if not missed:
                self.repeats = True
                return
        file, line, function, _ = missed[0]
        raise self._left_over(
            f"no longer reaches {Path(file).name}:{line} in {function}, so it is never killed there"
        )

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

    def _kill(self, what: str, step: Step, folder: Path, point: int) -> Place | None:
        return self._in_process(what, run_to_point, step, folder, self.scope, point)  # type: ignore[no-any-return]

    def _rerun(self, folder: Path) -> None:
        result = self._in_process("the next run", Run.__call__, self.recover, folder)
        self._check(self.after_rerun, folder, result)

    def _in_process(self, what: str, how: Function, step: Step, folder: Path, *more: Any) -> Any:
        wants_result = how is Run.__call__ and bool(self.after_rerun and self.after_rerun.extra)
        run = Run(step.function, *step.arguments(folder), wants_result)
        with judged(what, but=(Unguardable, Undeliverable)):
            order = how, (run, *more), self.timeout, step.name
            try:
                return self.nursery.call(in_fork, order, guard=step.name)
            except SystemExit as leaving:
                if leaving.code or how is survey:
                    raise Broken(f"{what} called sys.exit({leaving.code!r})") from leaving
        return None

    @staticmethod
    def _check(check: Step | None, folder: Path, result: object = None) -> None:
        if check is not None:
            with judged(check.option):
                require_holds(check.option, finished(check(folder, result)))


def choose_points(points: Sequence[int], sample: int | None, seed: int) -> list[int]:
    """Each place's first visit comes before any last visit, and those before all others."""
    everything = range(1, len(points) + 2)
    if sample is None or len(everything) <= sample:
        return list(everything)
    dice = random.Random(seed)
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    for number, place in enumerate(points, 1):
        first.setdefault(place, number)
        last[place] = number
    chosen: set[int] = set()
    for tier in ([*first.values(), everything[-1]], last.values(), dice.sample(everything, sample)):
        rest = [number for number in tier if number not in chosen]
        chosen.update(dice.sample(rest, min(len(rest), sample - len(chosen))))
    return sorted(chosen)


def _checked_modules(modules: Any) -> tuple[str, ...] | None:
    if modules is None:
        return None
    names = [modules] if isinstance(modules, str) else modules
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'modules takes names, as in modules=["myapp.storage"]; got {modules!r}')
    return tuple(names)


def _package_of(job: Any) -> str:
    while isinstance(job, partial):
        job = job.func
    return str(getattr(job, "__module__", None)).partition(".")[0]
