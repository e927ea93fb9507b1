import asyncio
import atexit
import logging
import os
import pickle
import signal
import socket
import sys
import threading
import time

import pytest

from ftguard import (
    GaveUp,
    WatchdogTimeout,
    WorkerDied,
    heartbeat,
    stats,
    subscribe,
    supervised,
)
from ftguard._core.clock import Clock
from ftguard._workers.worker import Worker
from ftguard.monitors._systemd import ServiceManager
from ftguard.testing import FakeClock, capture_events, use_clock
from tests.workers import targets
from tests.workers.support import PATIENCE, gone, in_thread, run_script, start_script, until


@pytest.fixture(autouse=True)
def no_real_service_manager(monkeypatch):
    for name in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(autouse=True)
def clock():
    with use_clock(FakeClock()) as clock:
        yield clock


@pytest.fixture
def lives(tmp_path):
    """Makes a function that does the next of these things in each process that calls it."""

    def make(*acts):
        def live(*args):
            count = len(list(tmp_path.glob("life-*")))
            (tmp_path / f"life-{count}").touch()
            return acts[count](*args)

        return live

    return make


@pytest.fixture
def manager(tmp_path_factory, monkeypatch):
    """What a socket of our own, standing in for systemd's, has received since last asked."""
    path = str(tmp_path_factory.mktemp("sd") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(path)
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        monkeypatch.setenv("WATCHDOG_USEC", "1")

        def received():
            try:
                return listener.recv(100).decode().split() + received()
            except BlockingIOError:
                return []

        yield received


def test_it_restarts_after_an_exception_a_crash_and_a_kill(lives, clock):
    job = supervised(name="job")(
        lives(lambda: 1 / 0, targets.segfault, targets.kill_self, os.getpid)
    )
    handler = signal.getsignal(signal.SIGTERM)
    with capture_events() as events:
        pid = job()
    assert gone(pid)
    assert [(e.kind, e.attempt, e.error, e.detail.get("signal")) for e in events] == [
        ("restart", 1, "ZeroDivisionError", None),
        ("restart", 2, "WorkerDied", signal.SIGSEGV),
        ("restart", 3, "WorkerDied", signal.SIGKILL),
    ]
    assert events[0].detail["at"].startswith(__file__)
    assert all(0.05 * 2**n <= wait <= 0.1 * 2**n for n, wait in enumerate(clock.waits))
    assert (len(clock.waits), stats(job).events) == (3, {"restart": 3})
    assert signal.getsignal(signal.SIGTERM) is handler


def test_it_gives_up_with_the_history(lives):
    job = supervised(max_restarts=1, heartbeat=0.5)(lives(targets.hang, targets.kill_self))
    with pytest.raises(GaveUp, match="WorkerDied and has no restart left") as caught:
        job()
    hung, died = pickle.loads(pickle.dumps(caught.value)).history
    assert (type(hung), type(died)) == (WatchdogTimeout, WorkerDied)
    assert "no heartbeat" in str(hung)
    assert "in hang" in hung.where
    assert stats(job).events == {"restart": 1, "gave_up": 1}


def test_on_give_up_gives_the_result_in_any_thread():
    job = supervised(max_restarts=0, on_give_up=lambda error: error.history[0].args)(targets.throw)
    assert in_thread(lambda: job(ValueError("safe"))) == ("safe",)


def test_old_restarts_leave_the_window(lives, clock):
    job = supervised(max_restarts=1, within=60)(lives(*[lambda: 1 / 0] * 2, lambda: "done"))
    with subscribe(lambda event: clock.advance(61)):
        assert job() == "done"


def test_heartbeats_keep_a_long_job_alive_even_from_an_isolated_call():
    @supervised(max_restarts=0, heartbeat=1)
    def job():
        with Worker() as worker:
            warm_up = threading.Thread(target=worker.call, args=(beat, (0,)))
            warm_up.start()
            while warm_up.is_alive():
                beat(1)
            return worker.call(beat, (22,))

    def beat(times):
        for _ in range(times):
            heartbeat()
            time.sleep(0.05)
        return "done"

    assert heartbeat() is None
    assert job() == "done"


def test_every_life_gets_all_the_items_of_an_iterator(lives):
    job = supervised()(lives(lambda a, b: next(a) / next(b), lambda a, b: [*a, *b]))
    assert job((n for n in (1, 2)), iter([0, 3])) == [1, 2, 0, 3]


@pytest.mark.parametrize(
    ("function", "error"),
    [(sys.exit, SystemExit), (lambda: threading.Lock(), TypeError)],
    ids=["exit", "result that cannot travel"],
)
def test_what_a_restart_would_not_mend_goes_on(function, error):
    with capture_events() as events, pytest.raises(error):
        supervised()(function)()
    assert events == []


def test_the_childs_exit_handlers_run(caplog):
    supervised()(lambda: bool(atexit.register(logging.getLogger("job").warning, "bye")))()
    assert caplog.messages == ["bye"]


def test_cancelling_an_async_job_stops_the_child_cleanly(tmp_path):
    @supervised()
    async def job():
        try:
            (tmp_path / "running").touch()
            await asyncio.Event().wait()
        finally:
            (tmp_path / "cleaned").touch()

    async def main():
        task = asyncio.create_task(job())
        await asyncio.to_thread(until, (tmp_path / "running").exists)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(main())
    assert (tmp_path / "cleaned").exists()
    assert not stats(job).events


SERVICE = """
    import os, signal, sys, time
    from ftguard import heartbeat, supervised
    from ftguard._core.shield import shielded

    mode = sys.argv[1]
    if mode == "own handler":
        signal.signal(signal.SIGTERM, lambda *_: print("handler"))
    signal.signal(signal.SIGINT, signal.default_int_handler)

    @supervised(grace=0.05 if mode == "deaf" else 60)
    def serve():
        if mode == "deaf":
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            if mode == "committing":
                with shielded():
                    print(os.getpid())
                    while not shielded().stopping:
                        time.sleep(0.005)
                    print("committed")
            print(os.getpid())
            while True:
                time.sleep(0.01)
        finally:
            print("cleaned")

    serve()
"""


@pytest.mark.parametrize(
    ("mode", "number", "status", "said"),
    [
        ("plain", signal.SIGINT, -signal.SIGINT, ["cleaned"]),
        ("own handler", signal.SIGTERM, 143, ["handler", "cleaned"]),
        ("committing", signal.SIGTERM, 143, ["committed", "cleaned"]),
        ("deaf", signal.SIGTERM, 143, []),
        ("child only", signal.SIGTERM, 143, ["cleaned"]),
    ],
)
def test_sigterm_and_ctrl_c_stop_the_child_with_no_restart(
    tmp_path, manager, mode, number, status, said
):
    with start_script(tmp_path, SERVICE, mode) as service:
        try:
            child = int(service.stdout.readline())
            os.kill(child if mode == "child only" else service.pid, number)
            assert service.wait(PATIENCE) == status
        finally:
            service.kill()
        assert service.stdout.read().split() == said
    assert gone(child)
    stopping = number == signal.SIGTERM and mode != "child only"
    assert manager() == ["STOPPING=1"] * stopping


def test_systemd_is_fed_only_while_the_child_shows_progress(lives, manager):
    def beat_twice():
        heartbeat()
        time.sleep(0.02)
        heartbeat()
        raise ValueError

    by_life = []
    job = supervised(max_restarts=1, on_give_up=lambda: None)
    with subscribe(lambda event: by_life.append(manager())):
        job(lives(beat_twice, lambda: time.sleep(0.1) + 1))()
    assert by_life == [["READY=1", "WATCHDOG=1", "WATCHDOG=1"], []]


def test_behind_a_launcher_it_reports_ready_and_leaves_the_watchdog_alone(manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    service = ServiceManager()
    service.feed()
    service._fed_at -= 60
    service.feed()
    assert manager() == ["READY=1"]


def test_a_checkpointed_job_resumes_in_the_next_life(tmp_path):
    script = """
        import dataclasses, logging, os, signal
        from ftguard import checkpointed, checkpoints, subscribe, supervised

        @dataclasses.dataclass
        class Total:
            value: int = 0

        @supervised()
        @checkpointed(store="job.db")
        def job(n):
            state = {"total": Total()}
            for i in checkpoints(range(n), state, every=1):
                if i == 3 and not os.path.exists("crashed"):
                    open("crashed", "w").close()
                    os.kill(os.getpid(), signal.SIGKILL)
                print(i)
                state["total"].value += i
            return state["total"]

        logging.disable()
        kinds = []
        subscribe(lambda event: kinds.append(event.kind))
        print(job(5) == Total(10), *kinds)
    """
    assert run_script(tmp_path, script).split() == [*"01234", "True", "restart", "resumed"]


@pytest.mark.parametrize(
    ("misuse", "error", "advice"),
    [
        (lambda: supervised(print), TypeError, r"write @supervised\("),
        (lambda: supervised(max_restarts=-1), ValueError, "at least 0"),
        (lambda: supervised(within=0), ValueError, "within"),
        (lambda: supervised(heartbeat=True), TypeError, "heartbeat takes seconds"),
        (lambda: supervised(grace=-1), ValueError, "grace"),
        (lambda: supervised(on_give_up="stop"), TypeError, "takes a function"),
        (lambda: supervised()(id)(threading.Lock()), TypeError, "cannot be sent"),
    ],
)
def test_misuse_is_refused_with_advice(misuse, error, advice):
    with pytest.raises(error, match=advice):
        misuse()


def test_silence_does_not_push_failures_out_of_the_window(lives):
    job = supervised(max_restarts=1, within=0.1, heartbeat=0.3)(lives(*[targets.hang] * 2, int))
    with use_clock(Clock()), pytest.raises(GaveUp, match=r"call heartbeat\(\)") as caught:
        job()
    assert ["call heartbeat()" in str(error) for error in caught.value.history] == [True, True]


def test_waits_do_not_push_failures_out_of_the_window(lives, clock, monkeypatch):
    monkeypatch.setattr(clock, "sleep", lambda seconds: clock.advance(61))
    with pytest.raises(GaveUp) as caught:
        supervised(max_restarts=1)(lives(*[lambda: 1 / 0] * 2, int))()
    assert "heartbeat" not in str(caught.value)
