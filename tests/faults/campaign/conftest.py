import sys
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext

import pytest

from ftguard import recovery_block
from ftguard.faults import campaign
from ftguard.faults._campaign import api, scheduling
from ftguard.faults._campaign.profile import profile
from ftguard.faults._campaign.repeated_call import RepeatedCall
from ftguard.faults._campaign.trials import run_trial
from ftguard.faults._process.system import CannotTrace, require_platform
from ftguard.faults._trials.tracing import Tracer
from tests.faults.campaign.subjects import FEW, bubble, is_the_sorted_input

SEED, TRIALS = 1, 400


@pytest.fixture(scope="session")
def bare():
    return campaign(bubble, (FEW,), trials=TRIALS, seed=SEED, workers=1)


@pytest.fixture(scope="session")
def guarded():
    sort = recovery_block(alternates=[sorted], accept=is_the_sorted_input)(bubble)
    return campaign(sort, (FEW,), trials=TRIALS, seed=SEED, scope="user", workers=1)


class LocalHost(AbstractContextManager):
    def __init__(self, job):
        self.job = job
        self.call = RepeatedCall(job.payload, job.settings)

    def __exit__(self, *exc_info):
        pass

    def profile(self):
        return profile(self.call)

    def run(self, numbers):
        trials = (run_trial(self.call, self.job.sites, number)[0] for number in numbers)
        return [trial for trial in trials if trial is not None]

    def submit(self, numbers):
        future = Future()
        future.set_result(self.run(numbers))
        return future


@pytest.fixture
def in_process(monkeypatch):
    """For tests of the fault model on tame functions: their trials need no process of their own."""
    monkeypatch.setattr(api, "Host", LocalHost)
    monkeypatch.setattr(api, "run_anywhere", lambda job, numbers: LocalHost(job).run(numbers))
    monkeypatch.setattr(scheduling, "own_workers", lambda host, _: nullcontext(host.submit))


@pytest.fixture(autouse=True)
def visible_to_coverage(monkeypatch):
    """Python traces nothing that a trace function calls, unless it is asked to."""
    if (measure := sys.gettrace()) is None:
        return
    create = Tracer.__init__

    def measured(visit, frame, step):
        ours = sys.gettrace()
        sys.settrace(measure)
        try:
            return visit(frame, step)
        finally:
            sys.settrace(sys.gettrace() and ours)

    def create_visible(self, scope, visit, *first):
        create(self, scope, lambda *place: sys.call_tracing(measured, (visit, *place)), *first)

    monkeypatch.setattr(Tracer, "__init__", create_visible)


@pytest.fixture(scope="session")
def machine_level():
    try:
        require_platform("this test")
    except CannotTrace as error:
        pytest.skip(str(error))
