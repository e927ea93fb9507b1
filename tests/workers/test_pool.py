import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftguard import WatchdogTimeout, WorkerDied
from ftguard._workers import pool
from ftguard._workers.pool import KillSwitch, retire_idle, run_isolated
from ftguard._workers.waiting import wait_on
from ftguard._workers.worker import Job
from tests.workers import targets
from tests.workers.support import gone, holdings, until


async def run_isolated_async(fn, args=(), *, timeout=None, switch=None):
    return await wait_on(pool.pooled(Job(fn, args, None, timeout), switch))


def check_in(folder, then):
    """Something to run that leaves its process id in `folder`."""
    return lambda: ((folder / str(os.getpid())).touch(), then())[1]


def pids_in(folder):
    return [int(path.name) for path in folder.iterdir()]


def test_workers_are_reused_until_retired():
    pid = run_isolated(os.getpid)
    assert asyncio.run(run_isolated_async(os.getpid)) == pid
    retire_idle()
    assert gone(pid)


def test_a_switch_abandons_its_calls_and_no_others(tmp_path):
    switch = KillSwitch()
    assert run_isolated(abs, (-1,), switch=switch) == 1
    with ThreadPoolExecutor() as threads:
        work = check_in(tmp_path, targets.hang)
        calls = [threads.submit(run_isolated, work, switch=switch) for _ in range(2)]
        until(lambda: len(pids_in(tmp_path)) == 2)
        bystander = run_isolated(os.getpid, switch=switch)
        switch.pull()
        assert [call.exception().signal for call in calls] == [signal.SIGKILL] * 2
    assert run_isolated(os.getpid) == bystander
    with pytest.raises(WorkerDied, match="abandoned"):
        run_isolated(targets.hang, switch=switch)


def test_cancelling_kills_the_worker_and_the_loop_runs_meanwhile(tmp_path):
    async def main():
        task = asyncio.create_task(run_isolated_async(check_in(tmp_path, targets.hang)))
        await asyncio.to_thread(until, lambda: pids_in(tmp_path))
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(main())
    assert gone(*pids_in(tmp_path))


def test_calls_beyond_the_bound_wait_their_turn(monkeypatch):
    async def main():
        calls = [run_isolated_async(lambda _: os.getpid(), (bytes(10**6),)) for _ in range(5)]
        return await asyncio.gather(*calls)

    monkeypatch.setattr(pool, "MOST_BUSY", 1)
    assert len(set(asyncio.run(main()))) == 1


@pytest.mark.parametrize("rounds", [2, pytest.param(100, marks=pytest.mark.long)])
def test_timeouts_and_kills_leave_nothing_behind(rounds):
    retire_idle()
    before = holdings()
    for _ in range(rounds):
        with pytest.raises(WatchdogTimeout):
            run_isolated(targets.hog, timeout=0.005)
        with pytest.raises(WorkerDied):
            run_isolated(targets.kill_self)
    assert holdings() <= before
