"""What runs in a line-level host and in its forks.

A host warms the call up, and runs no trial itself. Trials run in a fork of it, which is replaced
in milliseconds whenever it dies or is spoilt.
"""

from __future__ import annotations

import gc
import mmap
import signal
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ftguard._workers import relay
from ftguard._workers.worker import Worker
from ftguard.errors import WatchdogTimeout, WorkerDied
from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.job import PATIENCE, TRIES, CampaignJob, Primed, silence_process
from ftguard.faults._campaign.model import CampaignError, Trial, Upset
from ftguard.faults._campaign.profile import Profile, profile
from ftguard.faults._campaign.repeated_call import RepeatedCall
from ftguard.faults._campaign.sites import Sites
from ftguard.faults._campaign.trials import run_trial

_SLICE = 0.25  # seconds after which a fork hands in what it has


class _Here:
    job: CampaignJob
    call: RepeatedCall | None = None
    recursion_limit: int
    fork: Primed
    at: mmap.mmap  # shared with forks: the place of the running trial in its batch, plus one


def load(job: CampaignJob) -> None:
    _Here.job = job
    silence_process()
    if _Here.call is None:
        _lift_memory_limit()
        _Here.fork = Primed(Worker(memory=job.memory, fork=True), load)
        _Here.at = mmap.mmap(-1, 4)
        try:
            _Here.call = RepeatedCall(job.payload, job.settings)
        except (ImportError, AttributeError) as error:
            raise outcomes.cannot_load(error) from error
        _Here.recursion_limit = sys.getrecursionlimit()
        gc.collect()
        gc.freeze()  # so that collections between trials are quick
    else:  # a new fork has first-call effects of its own
        _Here.call.run()
        _Here.call.tidy()
    if job.lines not in (None, _Here.call.lines):
        raise CampaignError(
            f"fault-free runs disagree: they executed {job.lines} lines in one process and "
            f"{_Here.call.lines} in another. Every worker needs the same Python and the same "
            "code, and the call must take the same path each time"
        )


def _lift_memory_limit() -> None:
    """Until this call ends. A host with threads, such as Arrow's, starts a new interpreter in place
    of a fork, and the libraries that it must import are no part of a trial's allowance."""
    import resource

    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (hard, hard))


def close() -> None:
    """Reap it, which in a container no other process may do."""
    if _Here.call is not None:
        _Here.fork.worker.close()


def _loaded() -> tuple[RepeatedCall, Sites, float]:
    job = _Here.job
    assert _Here.call is not None and job.sites is not None and job.timeout is not None
    return _Here.call, job.sites, job.timeout


def profile_call() -> Profile:
    assert _Here.call is not None
    found = profile(_Here.call)
    if not _Here.fork.call(_Here.job, _fork_is_sound):
        raise CampaignError(
            "fault-free runs disagree: one goes differently in the process that runs trials. The "
            "call may keep state from one run to the next, in a cache or a store= of its own (the "
            f"default store is new for each run), or need more than memory={_Here.job.memory}"
        )
    _Here.fork.worker.kill()
    return found


def run_trials(numbers: range) -> list[Trial]:
    """Run them in batches. A batch counts only if its fork is still sound at the end; otherwise
    the likeliest culprit runs alone, and the trials before it run again."""
    fork, (_, _, timeout) = _Here.fork, _loaded()
    trials: list[Trial] = []
    while numbers:
        _Here.at[:] = bytes(4)
        try:
            limit = _SLICE + 2 * timeout + PATIENCE
            batch, count, sound = fork.call(_Here.job, _fork_trials, numbers, timeout=limit)
        except (WorkerDied, WatchdogTimeout):
            batch, count, sound = None, len(numbers), False
        if not sound:
            fork.worker.kill()
            if batch is None or count > 1:
                count = int.from_bytes(_Here.at[:]) or count // 2 + 1
                batch = run_trials(numbers[: count - 1]) + _alone(numbers[count - 1])
        trials += batch
        numbers = numbers[count:]
    return trials


def _alone(number: int) -> list[Trial]:
    """Run a trial in a fork of its own: whatever happens there is its doing."""
    call, sites, timeout = _loaded()
    fork = _Here.fork
    for _ in range(TRIES):
        upsets: list[Upset] = []
        fork.worker.kill()
        try:
            limit = 2 * timeout + PATIENCE
            trials: list[Trial] = fork.call(
                _Here.job, _fork_trial, number, timeout=limit, on_message=upsets.append
            )
            return trials
        except (WorkerDied, WatchdogTimeout) as error:
            outcome, ending = _death(error)
        finally:
            fork.worker.kill()
        if upsets:
            trial = Trial(number, sites.kind_of(number), outcome, tuple(upsets), (), ending)
            return [outcomes.labelled(call.subject, trial, None)]
    raise CampaignError(f"a run {ending} before any upset; it may need a larger timeout=")


def _death(error: WorkerDied | WatchdogTimeout) -> tuple[str, str]:
    if isinstance(error, WatchdogTimeout) or error.signal == signal.SIGPROF:
        return "hang", "passed its time limit"
    return "crash", outcomes.death(-error.signal if error.signal else error.exitcode or 0)


def _fork_trials(numbers: range) -> tuple[list[Trial], int, bool]:
    """The trials, how many of the numbers they used, and whether this process is still sound."""
    call, sites, timeout = _loaded()
    _level_stack()
    trials: list[Trial] = []
    end = time.monotonic() + _SLICE
    for count, number in enumerate(numbers, 1):
        _Here.at[:] = count.to_bytes(4)
        trial, fit = _timed(timeout, partial(run_trial, call, sites, number))
        if trial is not None:
            trials.append(trial)
        if not fit:
            return trials, count, False
        if time.monotonic() > end:
            break
    _Here.at[:] = bytes(4)
    return trials, count, _timed(timeout, call.is_sound)


def _fork_is_sound() -> bool:
    assert _Here.call is not None
    return _Here.call.is_sound()


def _fork_trial(number: int) -> Sequence[Trial]:
    call, sites, timeout = _loaded()
    _level_stack()
    trial, _ = _timed(timeout, partial(run_trial, call, sites, number, relay.tell_parent))
    return [] if trial is None else [trial]


def _level_stack() -> None:
    """Forks begin at different depths, but a runaway recursion must end alike in all."""
    sys.setrecursionlimit(_Here.recursion_limit + sum(1 for _ in traceback.walk_stack(None)))


def _timed(seconds: float, work: Callable[[], Any]) -> Any:
    """SIGPROF ends the process after so much CPU time, however busy the machine is."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
