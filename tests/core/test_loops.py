"""The seam for sleeping, threads and tasks, on both event loops."""

import asyncio
import contextvars
import os
import pickle
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from ftguard import WatchdogTimeout, watchdog
from ftguard._core import blocking, loops
from ftguard._core.call import Unguardable, drive
from ftguard._core.shield import shielded


@pytest.fixture(params=["asyncio", "trio"])
def loop(request):
    pytest.importorskip(request.param)
    return loops.BY_NAME[request.param]


async def cancel_once_started(loop, work, started):
    task = loop.spawn(work, "test")
    await loop.wait(started)
    task.cancel()
    assert await loop.wait(task.ended, 30)


def test_work_runs_in_our_thread_with_the_callers_context(loop):
    variable = contextvars.ContextVar("variable")

    async def main():
        assert loops.current() is loop
        variable.set(7)
        with pytest.raises(ZeroDivisionError):
            await blocking.in_thread(divmod, 1, 0)
        return await blocking.in_thread(lambda: (variable.get(), threading.current_thread().name))

    assert loop.run(main()) == (7, "ftguard-blocking")


def test_a_full_default_executor_holds_nothing_up():
    async def main():
        release, running = threading.Event(), asyncio.get_running_loop()
        running.set_default_executor(ThreadPoolExecutor(1))
        hog = running.run_in_executor(None, release.wait, 30)
        await blocking.in_thread(release.set)
        assert await hog

    asyncio.run(main())


def test_cancelled_work_runs_to_its_end_and_so_does_its_clean_up(loop):
    started, done = Future(), []

    def commit():
        started.set_result(None)
        threading.Event().wait(0.05)
        done.append("commit")

    async def caller():
        try:
            await blocking.in_thread(commit)
            done.append("went on")
        finally:
            await blocking.in_thread(done.append, "clean-up")

    loop.run(cancel_once_started(loop, caller, started))
    assert done == ["commit", "clean-up"]


def test_a_cancellation_gets_its_caller_back_from_a_long_wait(loop, monkeypatch):
    monkeypatch.setattr(blocking, "GRACE", 0.01)
    monkeypatch.setitem(globals(), "__name__", "ftguard.some_guard")
    started, held, seen = Future(), threading.Lock(), []
    held.acquire()

    async def caller():
        try:
            try:
                started.set_result(None)
                await blocking.in_thread(blocking.acquire, held, None)
            finally:
                await blocking.in_thread(blocking.acquire, held, None)
        except BaseException as error:
            seen.append(loops.is_cancellation(error))
            raise

    loop.run(cancel_once_started(loop, caller, started))
    assert seen == [True]


def test_a_watchdog_gets_its_caller_back_from_a_shielded_wait(monkeypatch):
    monkeypatch.setattr(blocking, "GRACE", 0.01)
    held = threading.Lock()
    held.acquire()

    @watchdog(0.02)
    def wait():
        with shielded():
            blocking.acquire(held, None)

    with ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(wait).exception(), WatchdogTimeout)
    with pytest.raises(WatchdogTimeout):
        wait()
    assert not blocking.acquire(held, 0.01)


def test_work_beyond_the_limit_queues_and_can_still_be_cancelled(loop, monkeypatch):
    monkeypatch.setattr(blocking, "MOST_THREADS", 1)
    monkeypatch.setattr(blocking, "_pool", blocking._Pool())
    release, started = threading.Event(), Future()
    hog, queued = blocking.submit(release.wait, 60), blocking.submit(blocking.time_queued)

    async def caller():
        started.set_result(None)
        await blocking.in_thread(int)

    loop.run(cancel_once_started(loop, caller, started))
    assert not queued.done()
    release.set()
    assert hog.result() and queued.result() > 0


def test_waiting_for_a_pipe(loop):
    reader, writer = os.pipe()

    async def main():
        await loop.wait_for_fd(0.001, reader, False)
        await loop.wait_for_fd(600, writer, True)
        os.write(writer, b"x")
        await loop.wait_for_fd(600, reader, False)
        return await loop.wait(Future(), 0.001)

    assert loop.run(main()) is False
    os.close(reader)
    os.close(writer)


def test_an_unknown_loop_is_refused():
    with pytest.raises(Unguardable, match="asyncio or trio") as caught:
        drive(blocking.in_thread(int))
    assert b"ftguard._core.call" in pickle.dumps(caught.value)
