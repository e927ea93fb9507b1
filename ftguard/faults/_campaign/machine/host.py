"""What runs in a machine-level host: it times the call, plans the strata, and runs the trials."""

from __future__ import annotations

import random
import statistics
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.job import CampaignJob, set_up_time, silence_process
from ftguard.faults._campaign.machine import child, confinement, flips
from ftguard.faults._campaign.machine.children import Death, Message, News, Timer
from ftguard.faults._campaign.machine.flips import Hit
from ftguard.faults._campaign.machine.plan import MachineProfile, Plan
from ftguard.faults._campaign.machine.runner import Runner
from ftguard.faults._campaign.machine.template import Referee, Template, Verdict, without_upset
from ftguard.faults._campaign.model import FAILURES, CampaignError, Trial, Upset
from ftguard.faults._campaign.strata import (
    ARGUMENTS,
    CHANGED,
    COUNTER,
    GENERAL,
    KIND_OF,
    UNCHANGED,
    VECTOR,
    Sample,
)
from ftguard.faults._trials.workers import scratch_root

_TIME_EVERY = 32  # trials between fault-free runs, which time the call and check the runner
_FIRST_TIMINGS = 5
_WINDOW = 1.15  # times the call's usual length, so that the end of a slow run is hit too
_MARGIN = 5000  # nanoseconds more, since a short call varies by more than that factor
_MOST_MISSES, _MISSES_FOR_A_RUNNER = 20_000, 500
_MOST_EMPTY_STOPS = 20
_MOST_FLIPS = 1024
_FAILING_SHARE = 0.15  # of the trials with many flips; more, and they would hide one another
_PILOT_TRIALS, _LEAST_PILOT_TRIALS, _PILOT_SECONDS = 40, 8, 3.0
_TRIES = 3
_TIME_TO_JUDGE = 10.0

NO_LANDLOCK = "This kernel has no Landlock, so trials could write outside their scratch folders."
NO_REWIND = (
    "The call leaves files, threads or processes behind, so each trial needed a new process."
)


class Run(NamedTuple):
    """`hit` is None if the runner was stopped inside the call, but there was nothing to flip."""

    hit: Hit | None
    verdict: Verdict
    ending: bytes | None
    delay: int
    place: tuple[str, str, int]  # the function, the file and the line


class Session:
    def __init__(self, job: CampaignJob) -> None:
        self.job = job
        self._template = Template(job.payload, scratch_root(), set_up_time(job))
        self._referee = Referee(self._template)
        # Flips all over the unchanged memory make a runner slow to rewind, so they have their own.
        self._runners: dict[bool, Runner] = {}
        self._can_rewind = True
        self._has_company = False
        self._recent: deque[float] = deque(maxlen=9)
        self._unreported: list[float] = []
        self._trials = 0

    def close(self) -> None:
        self._template.close()

    def profile(self) -> MachineProfile:
        self._time_at_first()
        runner = self._runner(False)
        sizes = {
            ARGUMENTS: runner.arguments.size,
            CHANGED: runner.changed.size + runner.memory_now()[1].size or 1,
            UNCHANGED: runner.unchanged.size,
            GENERAL: 0.2,
            VECTOR: 0.8,
            COUNTER: 1.0,
        }
        kinds = self.job.settings.kinds
        sizes = {name: size for name, size in sizes.items() if KIND_OF[name] in kinds and size}
        functions = [each.span for each in runner.ready.functions.values()]
        began = time.monotonic()
        self._time_once()
        seconds = 2 * (time.monotonic() - began)
        plan = Plan.of(sizes, self._choose_flips() if UNCHANGED in sizes else 1)
        notes = [NO_LANDLOCK] if not confinement.landlock_version() else []
        return MachineProfile(
            plan=plan,
            sizes=sizes,
            durations=self._report_durations(),
            answer=self._referee.answer_shown,
            identity=self._template.loaded.identity,
            seconds=seconds,
            spans=[span for span in functions if span.role != "apparatus"],
            notes=[*notes, *[NO_REWIND] * (not self._can_rewind), *self._template.loaded.notes],
        )

    def trial(self, plan: Plan, number: int) -> Sample:
        self._time_at_first()
        self._trials += 1
        if self._trials % _TIME_EVERY == 0:
            self._time_once()
        rng = random.Random(f"{self.job.settings.seed}/{number}")
        stratum = plan.stratum_of(number)
        for stops in range(1, _MOST_EMPTY_STOPS + 1):
            run = self._run_in(stratum, plan.flips_in(stratum), rng)
            if run.hit is not None:
                trial = self._told(number, stratum, self._narrowed(run))
                return Sample(number, stratum, stops, run.hit.size, trial, self._report_durations())
        return Sample(number, stratum, stops, 0, None, self._report_durations())

    def _choose_flips(self) -> int:
        """As many as leave most trials unharmed. These trials are not counted."""
        rng, end = random.Random(self.job.settings.seed), time.monotonic() + _PILOT_SECONDS
        count, tried, harmed = 1, 0.0, 0.05
        for done in range(_PILOT_TRIALS):
            if done >= _LEAST_PILOT_TRIALS and time.monotonic() > end:
                break
            is_harmed = self._run_in(UNCHANGED, count, rng).verdict.outcome != "masked"
            tried += count / 2 if is_harmed else count
            harmed += is_harmed
            count = max(1, min(int(_FAILING_SHARE * tried / harmed), _MOST_FLIPS))
        return max(1, min(int(_FAILING_SHARE * tried / (harmed + 1)), _MOST_FLIPS))

    def _run_in(self, stratum: str, count: int, rng: random.Random) -> Run:
        settings = self.job.settings

        def flip(runner: Runner) -> Hit | None:
            if KIND_OF[stratum] == "memory":
                return flips.flip_memory(runner, stratum, count, settings, rng)
            return flips.flip_register(runner, stratum, settings, rng)

        for misses in range(1, _MOST_MISSES + 1):
            usual = sorted(self._recent)[len(self._recent) * 3 // 4]
            delay = rng.randrange(child.HEAD_START + int(_WINDOW * usual * 1e9) + _MARGIN)
            if run := self._run(stratum == UNCHANGED, delay, flip):
                return run
            # A masked flip may have spoilt its timer or signal mask, which no rewind mends.
            if misses % _MISSES_FOR_A_RUNNER == 0:
                self._dismiss(stratum == UNCHANGED)
        raise CampaignError(
            "the timer never stops the call: it is too short, or it blocks signals. "
            "Give it more work to do"
        )

    def _run(self, scattered: bool, delay: int, flip: Callable[[Runner], Hit | None]) -> Run | None:
        """None if the timer misses the call."""
        runner = self._runner(scattered)
        news = runner.run_until_timer(delay, self._limit())
        if not isinstance(news, Timer):
            self._after_fault_free(scattered, news)
            return None
        try:
            line = runner.running_line()
            hit = flip(runner)
        except OSError:  # one of its processes was just ending
            self._dismiss(scattered)
            return None
        place = (line[0].function, line[0].file, line[1]) if line else ("", "", 0)
        if hit is not None and hit.thread != runner.family.leader:
            is_worker = hit.thread in runner.family.processes
            place = "a child process" if is_worker else "another thread", "", 0
        news = runner.run_to_end(self._limit())
        verdict = self._verdict(news)
        self._reset(scattered, news, verdict.outcome == "masked", hit.undo if hit else int)
        ending = news.data if isinstance(news, Message) else None
        return Run(hit, verdict, ending, delay, place)

    def _verdict(self, news: Message | Death | None) -> Verdict:
        if news is None:
            return Verdict("hang", "passed its time limit")
        if isinstance(news, Death):
            return Verdict("crash", outcomes.death(news.code))
        return self._referee.judge(news.data, self._limit() + _TIME_TO_JUDGE)

    def _narrowed(self, run: Run) -> Run:
        """Find which of many flips gave a silent result, by running halves of them again."""
        width, addresses_hold = self.job.settings.word_size // 8, self._runners.get(True)
        while (
            run.hit and run.hit.flips and len(run.hit.flips) > 1 and run.verdict.outcome == "silent"
        ):
            suspects = list(run.hit.flips.items())
            middle = len(suspects) // 2
            for half in (suspects[:middle], suspects[middle:]):
                if addresses_hold is None or self._runners.get(True) is not addresses_hold:
                    return run
                flip = partial(flips.apply_flips, flips=dict(half), width=width)
                runs = (self._run(True, run.delay, flip) for _ in range(_TRIES))
                again = next(filter(None, runs), None)
                if again is not None and again.verdict.outcome == "silent":
                    run = again
                    break
            else:
                break
        return run

    def _told(self, number: int, stratum: str, run: Run) -> Trial:
        hit, kind, (outcome, ending, events) = run.hit, KIND_OF[stratum], run.verdict
        assert hit is not None
        upset = Upset(
            kind,
            0,
            *run.place,
            variable=hit.what,
            bits=hit.bits,
            before=hex(hit.before),
            after=hex(hit.after),
            seconds=max(run.delay - child.HEAD_START, 0) / 1e9,
            address=hit.address,
            flips=len(hit.flips) if hit.flips else 1,
        )
        trial = Trial(number, kind, outcome, (upset,), events, ending)
        if outcome in FAILURES and self._template.loaded.has_classify:
            label = self._referee.label(trial, run.ending, self._limit() + _TIME_TO_JUDGE)
            return trial._replace(label=label)
        return trial

    def _time_at_first(self) -> None:
        while len(self._recent) < _FIRST_TIMINGS:
            self._time_once()

    def _time_once(self) -> None:
        """One fault-free run may go wrong by chance, as when a guard's own deadline passes."""
        for tries_left in reversed(range(_TRIES)):
            news, undisturbed = self._runner(False).run_timed(self._template.patience)
            self._reset(False, news)
            try:
                seconds = self._insist_on(news)
            except CampaignError:
                self._dismiss(False)
                if not tries_left or len(self._recent) < _FIRST_TIMINGS:
                    raise
            else:
                self._recent.append(seconds)
                return self._unreported.append(undisturbed)

    def _after_fault_free(self, scattered: bool, news: News | None) -> None:
        self._reset(scattered, news)
        try:
            self._insist_on(news)
        except CampaignError:
            self._dismiss(scattered)
            self._time_once()

    def _insist_on(self, news: News | None) -> float:
        if not isinstance(news, Message):
            raise without_upset(news, self._template.patience)
        self._referee.insist_on(news.data, self._template.patience)
        return max(news.nanoseconds, 1) / 1e9

    def _report_durations(self) -> list[float]:
        durations, self._unreported = self._unreported, []
        return durations

    def _limit(self) -> float:
        """Threads and workers may need a deadline to pass, or a new process, to recover."""
        usual = statistics.median(self._recent)
        return self.job.timeout or (2.0 if self._has_company else 0.04) + 40 * usual

    def _runner(self, scattered: bool) -> Runner:
        """One that is ready for a run."""
        while scattered not in self._runners:
            family = self._template.fork(child.RUNNER)
            ready = self._template.first_word_of(family)
            scratch, layout = self._template.scratch_of(family), self._template.loaded.frames
            runner = Runner(family, ready, scratch, layout, self.job.memory)
            self._has_company |= not runner.is_alone
            self._runners[scattered] = runner
            self._can_rewind &= runner.rewind.is_possible
            if self._can_rewind:
                self._learn_changes(runner, scattered)
        return self._runners[scattered]

    def _learn_changes(self, runner: Runner, scattered: bool) -> None:
        """Both runners must divide memory alike, or some of it would be in no stratum."""
        news = runner.run_until_timer(child.NEVER, self._template.patience)
        self._insist_on(news)
        try:
            runner.family.freeze(self._template.patience)
            runner.divide_memory(runner.rewind.changes())
        except OSError:
            self._dismiss(scattered)
        else:
            self._reset(scattered, news)
        if scattered not in self._runners and not self._recent:
            self._can_rewind = False
        if scattered:
            runner.rewind.expect_flips_anywhere()

    def _reset(
        self,
        scattered: bool,
        news: News | None,
        as_usual: bool = True,
        undo: Callable[[], object] = int,
    ) -> None:
        rewind, call_ended = self._runners[scattered].rewind, isinstance(news, Message)
        if not (self._can_rewind and rewind.go_back(call_ended, as_usual, undo)):
            self._dismiss(scattered)

    def _dismiss(self, scattered: bool) -> None:
        if runner := self._runners.pop(scattered, None):
            self._template.dismiss(runner.family)


_session: Session | None = None


def load(job: CampaignJob) -> None:
    global _session
    silence_process()
    if _session is None:
        _session = Session(job)
    _session.job = job


def profile_call() -> MachineProfile:
    assert _session is not None
    return _session.profile()


def run_trials(numbers: range) -> list[Sample]:
    assert _session is not None and _session.job.plan is not None
    return [_session.trial(_session.job.plan, number) for number in numbers]


def close() -> None:
    if _session is not None:
        _session.close()
