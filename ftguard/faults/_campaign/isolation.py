"""Runs trials where they can do no harm.

The caller talks to a host: a fresh interpreter that warms the call up and runs no trial itself.
Trials run in a fork of the host, which is replaced in milliseconds whenever it dies or is spoilt.
"""

from __future__ import annotations

import mmap
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

from ftguard._workers import relay
from ftguard._workers.worker import Worker
from ftguard.errors import WatchdogTimeout, WorkerDied
from ftguard.faults._campaign.bench import Bench
from ftguard.faults._campaign.model import CampaignError, Settings, Trial, Upset
from ftguard.faults._campaign.profile import Profile, profile
from ftguard.faults._campaign.sites import Sites
from ftguard.faults._campaign.trials import labelled, run_trial

_SET_UP_TIME = 120.0
_SLICE = 0.25  # seconds after which a fork hands in what it has
_PATIENCE = 2.0  # seconds that a trial may wait, or be kept waiting, beyond its CPU time
_HOST_TRIES = 3
# Sets must have the same order in every process, and a host with threads cannot fork.
_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Job(NamedTuple):
    """All that a process needs to run trials."""

    payload: bytes
    settings: Settings
    memory: int
    timeout: float | None
    sites: Sites | None = None
    lines: int | None = None


class Host:
    """The caller's handle on a host process."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._worker = _Primed(Worker(env=_ENVIRONMENT))
        self._killed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.kill()
        self._worker.worker.close()

    def start(self) -> None:
        self._worker.worker.start()

    def kill(self) -> None:
        self._killed = True
        self._worker.worker.kill()

    def profile(self) -> Profile:
        try:
            found: Profile = self._worker.call(self.job, _profile, timeout=_set_up_time(self.job))
        except WorkerDied as error:
            raise CampaignError(f"the call ends its process without any upset ({error})") from error
        return found

    def run(self, numbers: range) -> list[Trial]:
        for _ in range(_HOST_TRIES):
            try:
                return self._worker.call(self.job, _host_trials, numbers)  # type: ignore[no-any-return]
            except WorkerDied as error:  # it runs no trial, so the cause lies outside
                death = error
            if self._killed:
                break
        raise CampaignError(f"the campaign's worker process keeps dying ({death})") from death


def run_anywhere(job: Job, numbers: range) -> list[Trial]:
    """The task for a foreign executor, whose own process must stay as it is."""
    with Host(job) as host:
        return host.run(numbers)


class _Primed:
    """A worker that is sent the job only when it does not have it yet."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._has: tuple[int | None, Job] | None = None

    def call(self, job: Job, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        self.worker.start()
        if self._has != (self.worker.pid, job):
            try:
                self.worker.call(_load, (job,), timeout=_set_up_time(job))
            except WatchdogTimeout as error:
                raise CampaignError(
                    f"the call does not finish even without an upset ({error.limit:g} s for a few "
                    "runs); use a smaller input, or a larger timeout="
                ) from error
            self._has = self.worker.pid, job
        return self.worker.call(function, args, **options)


def _set_up_time(job: Job) -> float:
    return _SET_UP_TIME if job.timeout is None or job.sites else 20 * job.timeout + 5 * _PATIENCE


# The rest runs in hosts and in their forks.


class _Here:
    job: Job
    bench: Bench | None = None
    fork: _Primed
    at: mmap.mmap  # shared with forks: the place of the running trial in its batch, plus one


def _load(job: Job) -> None:
    _Here.job = job
    if _Here.bench is None:
        _Here.fork = _Primed(Worker(memory=job.memory, fork=True))
        _Here.at = mmap.mmap(-1, 4)
        try:
            _Here.bench = Bench(job.payload, job.settings)
        except (ImportError, AttributeError) as error:
            raise CampaignError(
                f"the call cannot be loaded in a worker process ({error}); a fresh interpreter "
                "must be able to import its module and unpickle its arguments"
            ) from error
    _Here.bench.settle()
    if job.lines not in (None, _Here.bench.lines):
        raise CampaignError(
            f"fault-free runs disagree: they executed {job.lines} lines in one process and "
            f"{_Here.bench.lines} in another. Every worker needs the same Python and the same "
            "code, and the call must take the same path each time"
        )


def _loaded() -> tuple[Bench, Sites, float]:
    job = _Here.job
    assert _Here.bench is not None and job.sites is not None and job.timeout is not None
    return _Here.bench, job.sites, job.timeout


def _profile() -> Profile:
    assert _Here.bench is not None
    found = profile(_Here.bench)
    if not _Here.fork.call(_Here.job, _fork_is_sound):
        raise CampaignError(
            "a fault-free run goes differently in the process that runs trials. The call may "
            f"need more than memory={_Here.job.memory}, or keep state from one run to the next"
        )
    _Here.fork.worker.kill()
    return found


def _host_trials(numbers: range) -> list[Trial]:
    """Run them in batches. A batch counts only if its fork is still sound at the end."""
    fork, (_, _, timeout) = _Here.fork, _loaded()
    trials: list[Trial] = []
    while numbers:
        _Here.at[:] = bytes(4)
        try:
            limit = _SLICE + 2 * timeout + _PATIENCE
            batch, count, fit = fork.call(_Here.job, _fork_trials, numbers, timeout=limit)
            suspect = len(numbers[:count]) // 2
        except (WorkerDied, WatchdogTimeout):
            batch, fit = None, False
            suspect = (int.from_bytes(_Here.at[:]) or len(numbers) // 2 + 1) - 1
        if not fit:
            fork.worker.kill()
        if batch is None:
            batch, count = _host_trials(numbers[:suspect]) + _alone(numbers[suspect]), suspect + 1
        trials += batch
        numbers = numbers[count:]
    return trials


def _alone(number: int) -> list[Trial]:
    """Run a trial in a fork of its own: whatever happens there is its doing."""
    bench, sites, timeout = _loaded()
    fork = _Here.fork
    for _ in range(_HOST_TRIES):
        upsets: list[Upset] = []
        fork.worker.kill()
        try:
            limit = 2 * timeout + _PATIENCE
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
            return [labelled(bench, trial, None)]
    raise CampaignError(f"a run {ending} before any upset; it may need a larger timeout=")


def _death(error: WorkerDied | WatchdogTimeout) -> tuple[str, str]:
    if isinstance(error, WatchdogTimeout) or error.signal == signal.SIGPROF:
        return "hang", "passed its time limit"
    if error.signal is None:
        return "crash", f"ended its process with exit code {error.exitcode}"
    with suppress(ValueError):
        return "crash", f"ended its process with {signal.Signals(error.signal).name}"
    return "crash", f"ended its process with signal {error.signal}"


def _fork_trials(numbers: range) -> tuple[list[Trial] | None, int, bool]:
    """The trials, unless they cannot be trusted; how many numbers they used; and our fitness."""
    bench, sites, timeout = _loaded()
    trials, end = [], time.monotonic() + _SLICE
    for count, number in enumerate(numbers, 1):
        _Here.at[:] = count.to_bytes(4)
        trial, fit = _timed(timeout, partial(run_trial, bench, sites, number))
        if trial is not None:
            trials.append(trial)
        if not fit or time.monotonic() > end:
            break
    _Here.at[:] = bytes(4)
    if not fit:
        return trials, count, False
    sound = _timed(timeout, bench.is_sound)
    return trials if sound else None, count, sound


def _fork_is_sound() -> bool:
    assert _Here.bench is not None
    return _Here.bench.is_sound()


def _fork_trial(number: int) -> Sequence[Trial]:
    bench, sites, timeout = _loaded()
    trial, _ = _timed(timeout, partial(run_trial, bench, sites, number, relay.tell_parent))
    return [] if trial is None else [trial]


def _timed(seconds: float, work: Callable[[], Any]) -> Any:
    """SIGPROF ends the process after so much CPU time, however busy the machine is."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
