"""Faults go along into worker processes, and their counts hold across all of them."""

import asyncio
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import ftguard
from ftguard._workers.pool import retire_idle, run_isolated
from ftguard.faults import inject
from ftguard.testing import capture_events, skip_waits
from tests.faults import inject_targets as targets
from tests.faults.inject_targets import Mirror, Picky, Replica, backup, double, isolated


@pytest.fixture(scope="module", autouse=True)
def no_workers_left():
    yield
    retire_idle()


def test_a_warm_worker_is_hit_and_then_healed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert isolated(1) == 2
    with inject(isolated, raises=OSError, on_call=2) as first, inject(backup, returns=0) as second:
        assert [isolated(1), isolated(1), isolated(1)] == [2, 0, 2]
    assert (first.calls, first.fired, second.fired, isolated(1)) == (3, 1, 1, 2)
    assert not list(tmp_path.iterdir())


def test_calls_here_and_there_are_numbered_together():
    with inject(double, returns=0, on_call=[2, 3]):
        there = lambda: run_isolated(targets.calls_double, [1])  # noqa: E731
        assert [double(1), there(), double(1), there()] == [2, 0, 0, 2]


def test_workers_at_the_same_time_share_one_count():
    def many():
        return sum(double(1) == 0 for _ in range(200))

    with inject(double, returns=0, on_call=range(1, 401, 4)) as fault:
        with ThreadPoolExecutor(2) as pool:
            assert sum(pool.map(run_isolated, [many] * 2)) == 100
        assert (fault.calls, fault.fired) == (400, 100)


def test_kills_are_counted_across_supervised_restarts():
    with capture_events() as events, skip_waits():
        with inject(double, kill=True, on_call=[1, 2]) as fault:
            result, pid = targets.service(2)
        assert (result, fault.calls, fault.fired) == (4, 3, 2)
    assert pid != os.getpid()
    assert [event.detail["signal"] for event in events] == [signal.SIGKILL] * 2


def test_another_signal_and_a_hang():
    with inject(double, kill=signal.SIGTERM), pytest.raises(ftguard.WorkerDied) as caught:
        run_isolated(double, [1])
    assert caught.value.signal == signal.SIGTERM
    with inject(double, hang=True), pytest.raises(ftguard.WatchdogTimeout):
        run_isolated(double, [1], timeout=0.05)


def test_an_async_function():
    with inject(targets.isolated_async, returns=0):
        assert asyncio.run(targets.isolated_async(1)) == 0


def test_a_worker_of_a_worker():
    with inject(isolated, returns=0) as fault:
        assert targets.nested(1) == 0
    assert fault.fired == 1


def test_a_closure_that_goes_by_value_keeps_its_globals_and_cells():
    offset = 1

    def local(x):
        return math.floor(double(x)) + offset

    with inject(local, corrupt=lambda value: value + offset, on_call=2) as fault:
        assert [run_isolated(local, [1]), run_isolated(local, [1])] == [3, 4]
    assert fault.fired == 1


def test_targets_that_only_a_global_names():
    with inject(targets.add_one, returns=0), inject(targets.halve, returns=-1):
        assert run_isolated(targets.calls_globals, [1]) == (0, -1)
        assert run_isolated(targets.halve, [1]) == -1


def test_a_lambda_that_nothing_names():
    with inject(targets.TABLE[1], returns=0), inject(targets.TABLE[1], delay=0):
        assert run_isolated(targets.calls_table) == [1, 0]


@pytest.mark.parametrize("by_name", [True, False])
def test_built_ins(by_name):
    with inject("math.hypot" if by_name else math.hypot, returns=0) as fault:
        assert run_isolated(targets.calls_built_ins, [1]) == (0, 0)
        assert run_isolated(math.hypot, [1]) == 0
    assert (fault.fired, run_isolated(math.hypot, [1])) == (3, 1)


def test_the_workers_own_plumbing_is_spared():
    retire_idle()
    with inject("os.write", raises=OSError) as first, inject("os.close", raises=OSError) as second:
        assert run_isolated(double, [1]) == 2
    assert (first.calls, second.calls) == (0, 0)


def test_one_object_and_one_subclass():
    first, second = Replica("a"), Replica("b")
    with inject(first.read, returns=None):
        assert [run_isolated(first.read), run_isolated(second.read)] == [None, "b"]
    with inject(targets.main_replica.read, returns=None):
        assert run_isolated(targets.reads_replicas) == ("other", None)
    with inject(f"{targets.__name__}.Mirror.read", returns=None):
        assert [run_isolated(Mirror("m").read), run_isolated(second.read)] == [None, "b"]
    first.lock = threading.Lock()
    with inject(first.read, returns=None):
        assert run_isolated(second.read) == "b"


def test_awkward_exceptions_arrive_as_themselves():
    class Local(Exception):
        pass

    with inject(double, raises=Local), pytest.raises(Local):
        run_isolated(double, [1])
    with inject(double, raises=Picky(7, "x")), pytest.raises(Picky, match="7 at x") as caught:
        run_isolated(double, [1])
    assert caught.value.code == 7


def test_a_fault_that_cannot_travel_is_an_error_only_where_it_is_due():
    with inject(double, returns=threading.Lock()):
        assert run_isolated(backup, [1]) == 2
        with pytest.raises(TypeError, match="cannot be sent to a worker"):
            run_isolated(double, [1])


SCRIPT = """
import os
from ftguard import watchdog
from ftguard._workers.worker import Worker
from ftguard.faults import inject

def step():
    return "real"

@watchdog(60, isolate=True)
def main():
    return step()

with Worker(fork=True) as fork:
    with inject("__main__.step", returns="fault", on_call=[1, 2, 4]) as fault:
        print(main(), fork.call(step), fork.call(step))
        if not (pid := os.fork()):
            os._exit(step() == "fault")
        print(os.waitpid(pid, 0)[1] >> 8, fault.calls)
    print(main(), fork.call(step), flush=True)
with inject(step, kill=True):
    step()
"""


def test_a_script_with_forks_that_ends_by_killing_itself():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("fault fault real\n1 4\nreal real\n", "")
    assert done.returncode == -signal.SIGKILL
