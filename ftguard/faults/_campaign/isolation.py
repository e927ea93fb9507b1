"""The caller's handle on a host: a fresh interpreter in which trials can do no harm."""

from __future__ import annotations

import threading
from contextlib import suppress
from types import ModuleType
from typing import Any, Self

from ftguard.errors import FtguardError, WorkerDied
from ftguard.faults._campaign import line_host
from ftguard.faults._campaign.job import PATIENCE, TRIES, CampaignJob, Primed, set_up_time
from ftguard.faults._campaign.model import CampaignError
from ftguard.faults._trials.workers import TrialWorkers


class Host:
    def __init__(self, job: CampaignJob) -> None:
        self.job = job
        self._workers = TrialWorkers()
        self._level = _code_for(job.settings.level)
        self._worker = Primed(self._workers.new(), self._level.load)
        self._stopped = False
        self._running = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        try:
            with self._worker.worker as worker, suppress(FtguardError):
                if worker.pid is not None:
                    worker.call(self._level.close, timeout=PATIENCE)
        finally:
            self._workers.remove_stores()

    def stop(self) -> None:
        """From another thread: cut short the batch that is running, and run no other."""
        self._stopped = True
        while not self._running.acquire(timeout=0.05):
            self._worker.worker.kill()
        self._running.release()

    def profile(self) -> Any:
        try:
            found = self._worker.call(
                self.job, self._level.profile_call, timeout=set_up_time(self.job)
            )
        except WorkerDied as error:
            raise CampaignError(f"the call ends its process without any upset ({error})") from error
        return found

    def run(self, numbers: range) -> list[Any]:
        death = None
        with self._running, self.job.arithmetic.applied():
            for _ in range(TRIES):
                if self._stopped:
                    return []
                try:
                    trials: list[Any] = self._worker.call(self.job, self._level.run_trials, numbers)
                    return trials
                except WorkerDied as error:  # it runs no trial, so the cause lies outside
                    death = error
        raise CampaignError(f"the campaign's worker process keeps dying ({death})") from death


def _code_for(level: str) -> ModuleType:
    """Each has `load`, `profile_call`, `run_trials` and `close`, which run in the host."""
    if level == "line":
        return line_host
    from ftguard.faults._campaign.machine import host  # it cannot be imported on every platform

    return host


def run_anywhere(job: CampaignJob, numbers: range) -> list[Any]:
    """The task for a foreign executor, whose own process must stay as it is."""
    with Host(job) as host:
        return host.run(numbers)
