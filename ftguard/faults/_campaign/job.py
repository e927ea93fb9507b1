"""What a host is told, at either level."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from ftguard._workers import relay
from ftguard._workers.arithmetic import Arithmetic
from ftguard._workers.worker import Worker
from ftguard.errors import WatchdogTimeout
from ftguard.faults._campaign.machine.plan import Plan
from ftguard.faults._campaign.model import CampaignError, Settings
from ftguard.faults._campaign.sites import Sites

_SET_UP_TIME = 120.0
PATIENCE = 2.0  # seconds that a trial may wait, or be kept waiting, beyond its CPU time
TRIES = 3


class CampaignJob(NamedTuple):
    """All that a process needs to run trials. Profiling adds `sites` and `lines`, or `plan`."""

    payload: bytes
    settings: Settings
    memory: int
    timeout: float | None
    sites: Sites | None = None
    lines: int | None = None
    plan: Plan | None = None
    arithmetic: Arithmetic = Arithmetic()


class Primed:
    """A worker that is sent the job, as the argument of `load`, only when it lacks it."""

    def __init__(self, worker: Worker, load: Callable[[CampaignJob], None]) -> None:
        self.worker = worker
        self._load = load
        self._has: tuple[int | None, CampaignJob] | None = None

    def call(
        self, job: CampaignJob, function: Callable[..., Any], *args: Any, **options: Any
    ) -> Any:
        self.worker.start()
        if self._has != (self.worker.pid, job):
            try:
                self.worker.call(self._load, (job,), timeout=set_up_time(job))
            except WatchdogTimeout as error:
                raise CampaignError(
                    f"the call does not finish even without an upset ({error.limit:g} s for a few "
                    "runs); use a smaller input, or a larger timeout="
                ) from error
            self._has = self.worker.pid, job
        return self.worker.call(function, args, **options)


def set_up_time(job: CampaignJob) -> float:
    if job.timeout is None or job.sites:
        return _SET_UP_TIME
    return 20 * job.timeout + 5 * PATIENCE


def silence_process() -> None:
    """Thousands of runs would print, warn, log and pass on events thousands of times."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)
    os.close(nowhere)
    warnings.simplefilter("ignore")
    logging.Logger.isEnabledFor = lambda self, level: False  # type: ignore[method-assign]
    relay.drop_outlets()
