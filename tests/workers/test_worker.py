import contextlib
import dataclasses
import enum
import functools
import gc
import importlib.util
import os
import random
import signal
import socket
import subprocess
import sys
import textwrap
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import RemoteError, WatchdogTimeout, WorkerDied
from ftguard._workers import protocol
from ftguard._workers import worker as worker_module
from ftguard._workers.relay import tell_parent
from ftguard._workers.worker import Rider, Worker
from tests.workers import targets
from tests.workers.support import gone, run_script, until


@pytest.fixture(scope="module")
def worker():
    with Worker() as worker:
        yield worker


def test_one_process_serves_many_calls_and_outlives_exceptions(worker):
    pid = worker.call(os.getpid)
    with pytest.raises(ZeroDivisionError):
        worker.call(divmod, (1, 0))
    assert worker.call(int, ("ff",), {"base": 16}) == 255
    assert worker.call(os.getpid) == pid == worker.pid != os.getpid()


def test_fifty_megabytes_go_each_way(worker):
    assert worker.call(bytes, (50_000_000,), timeout=60) == bytes(50_000_000)
    assert worker.call(len, (bytes(50_000_000),)) == 50_000_000


def test_lambdas_closures_partials_and_coroutines_travel(worker):
    offset = 10

    async def later(x):
        return x + offset

    @functools.lru_cache(maxsize=5)
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert worker.call(lambda x, y=1: x + y + offset, (1,)) == 12
    assert worker.call(functools.partial(later, 2)) == 12
    assert worker.call(fibonacci, (40,)) == 102334155


def test_each_layer_under_a_decorator_travels_as_itself(worker):
    layers = [targets.one, targets.one.__wrapped__, targets.one.__wrapped__.__wrapped__]
    assert [worker.call(layer) for layer in layers] == [4, 2, 1]


def test_local_classes_come_home_as_themselves(worker):
    @dataclasses.dataclass
    class Point:
        x: int

    class Colour(enum.Enum):
        RED = 1

    class Mistake(Exception):
        pass

    method = Point.__eq__
    assert worker.call(lambda: (Point(1), Colour.RED)) == (Point(1), Colour.RED)
    assert Point.__eq__ is method
    with pytest.raises(Mistake):
        worker.call(targets.throw, (Mistake(),))


def test_a_module_that_cannot_be_imported_travels_whole(worker, tmp_path, monkeypatch):
    (tmp_path / "plugin.py").write_text("N = 7\ndef answer(): return N")
    spec = importlib.util.spec_from_file_location("loaded_by_hand", tmp_path / "plugin.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    assert worker.call(module.answer) == 7


def test_the_shared_random_generator_is_not_copied(worker):
    assert worker.call(random.random) != worker.call(random.random)


def test_imported_modules_are_fresh_and_arguments_are_copies(worker, monkeypatch):
    monkeypatch.setattr(targets, "SETTING", "patched")
    items = [1]
    worker.call(list.append, (items, 2))
    assert (worker.call(targets.setting), items) == ("as imported", [1])


def test_each_call_has_the_parents_folder_and_environment(worker, tmp_path, monkeypatch):
    def look():
        return os.getcwd(), os.environ.get("COLOUR"), os.environ.get("LEFT"), sys.path[0]

    worker.call(lambda: (os.environ.update(LEFT="over"), os.chdir("/")))
    assert worker.call(look) == look()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLOUR", "red")
    monkeypatch.syspath_prepend(tmp_path)
    assert worker.call(look) == (str(tmp_path), "red", None, str(tmp_path))


def test_an_exception_arrives_as_itself_with_the_remote_traceback(worker):
    with pytest.raises(targets.TwoPart) as caught:
        worker.call(lambda: targets.throw(targets.TwoPart("a", "b")))
    assert (str(caught.value), caught.value.left) == ("a and b", "a")
    assert "in throw\n    raise error" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "error", [StopIteration(1), SystemExit(3), KeyboardInterrupt(), FileNotFoundError(2, "no", "f")]
)
def test_special_exceptions_arrive_too(worker, error):
    with pytest.raises(type(error)) as caught:
        worker.call(targets.throw, (error,))
    assert str(caught.value) == str(error)


def test_an_exception_that_cannot_be_rebuilt_is_described(worker):
    def fail():
        error = ValueError("bad input")
        error.lock = threading.Lock()
        raise error

    with pytest.raises(RemoteError, match="job: ValueError: bad input") as caught:
        worker.call(fail, guard="job")
    assert (caught.value.type_name, caught.value.message) == ("ValueError", "bad input")
    assert "in fail" in caught.value.remote_traceback


def test_what_cannot_travel_is_named(worker, tmp_path):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="the variable `lock`"):
        worker.call(lambda: lock)
    with open(tmp_path / "out", "w") as out, pytest.raises(TypeError, match="open file"):
        worker.call(print, (), {"file": out})
    with pytest.raises(TypeError, match="the call ran, but its result, a lock"):
        worker.call(lambda: threading.Lock())
    with pytest.raises(TypeError, match=r"cannot be loaded.*ValueError"):
        worker.call(id, (targets.Loads(int, "x"),))
    with pytest.raises(TypeError, match="cannot be unpickled here"):
        worker.call(targets.Loads, (int, "x"))
    with pytest.raises(TypeError, match="returned a generator"):
        worker.call(lambda: (n for n in "ab"))


def test_loading_the_call_does_not_count_against_the_limit(worker):
    assert worker.call(str, (targets.Loads(time.sleep, 0.6),), timeout=0.5) == "None"


def test_loading_has_a_limit_of_its_own(worker, monkeypatch):
    monkeypatch.setattr(worker_module, "TRANSFER_TIME", 0.05)
    with pytest.raises(WatchdogTimeout, match="no word from the worker"):
        worker.call(id, (targets.Loads(targets.hang),), timeout=0.01)


def test_a_busy_parent_does_not_make_the_worker_late(worker):
    assert worker.call(tell_parent, (0.6,), timeout=0.5, on_message=time.sleep) is None


def test_a_flood_of_messages_does_not_put_the_deadline_off(worker):
    def chatter():
        while True:
            tell_parent(1)

    with pytest.raises(WatchdogTimeout):
        worker.call(chatter, timeout=0.02)


def test_a_stopped_worker_is_killed(worker):
    with pytest.raises(WatchdogTimeout):
        worker.call(signal.raise_signal, (signal.SIGSTOP,), timeout=0.02)
    assert worker.pid is None


def test_a_timeout_kills_grandchildren_that_ignore_sigterm(worker):
    def work():
        tell_parent(os.getpid())
        child = targets.start_stubborn_child()
        tell_parent(child.pid)
        targets.hog()

    pids, limit = [], 0.1
    while len(pids) < 2:  # a loaded machine may need longer to get that far
        pids.clear()
        with pytest.raises(WatchdogTimeout):
            worker.call(work, timeout=(limit := limit * 2), on_message=pids.append)
    until(lambda: all(map(gone, pids)))


def test_a_death_is_seen_though_a_fork_lives_on(worker):
    def work():
        if pid := os.fork():
            tell_parent(pid)
            os._exit(7)
        targets.hang()

    pids = []
    with pytest.raises(WorkerDied, match="exited with code 7") as caught:
        worker.call(work, on_message=pids.append)
    assert (caught.value.exitcode, caught.value.signal) == (7, None)
    until(lambda: gone(pids[0]))


def test_a_fork_that_returns_does_not_answer(worker):
    assert worker.call(lambda: (pid := os.fork()) and os.waitpid(pid, 0)[1] == 0) is True


@pytest.mark.parametrize("how", ["kill", "close"])
def test_another_thread_can_end_a_call(worker, how):
    def end_it(pid):
        with pytest.raises(RuntimeError, match="one call at a time"):
            worker.call(int)
        thread = threading.Thread(target=getattr(worker, how))
        thread.start()
        thread.join()

    with pytest.raises(WorkerDied) as caught:
        worker.call(targets.say_then_hang, on_message=end_it)
    assert caught.value.signal == signal.SIGKILL


def test_a_worker_that_died_while_idle_is_replaced(worker):
    pid = worker.call(os.getpid)
    os.kill(pid, signal.SIGKILL)
    until(lambda: gone(pid))
    assert worker.call(os.getpid) != pid


def test_a_worker_outlives_the_thread_that_started_it(worker):
    worker.close()
    thread = threading.Thread(target=worker.call, args=(int,))
    thread.start()
    thread.join()
    pid = worker.pid
    assert worker.call(os.getpid) == pid


def test_a_rider_sets_up_each_call_and_reports_back(worker, monkeypatch):
    @contextlib.contextmanager
    def setup(tell):
        sys.riding = True
        yield
        del sys.riding
        tell("done")

    told = []
    with monkeypatch.context() as patch:
        patch.setattr(worker_module, "riders", [lambda: None, lambda: Rider(setup, told.append)])
        assert worker.call(targets.has_flag, ("riding",))
    assert (worker.call(targets.has_flag, ("riding",)), told) == (None, ["done"])


def test_memory_cap_environment_and_a_default_socket_timeout():
    socket.setdefaulttimeout(0.001)
    try:
        worker = Worker(memory=100_000_000, env={"PYTHONHASHSEED": "0"})
        assert worker.call(lambda: (sys.flags.hash_randomization, len(bytearray(10**6)))) == (
            0,
            10**6,
        )
    finally:
        socket.setdefaulttimeout(None)
    with pytest.raises(MemoryError):
        worker.call(bytearray, (10**9,))
    pid = worker.pid
    del worker
    until(lambda: gc.collect() >= 0 and gone(pid))


def test_a_forked_worker_has_its_parents_state_and_working_watchdogs(worker):
    def outer():
        from ftguard import watchdog

        sys.inherited = 1
        with Worker(fork=True) as inner:
            try:
                inner.call(watchdog(0.01)(targets.hang))
            except WatchdogTimeout:
                return inner.call(targets.has_flag, ("inherited",))

    assert worker.call(outer) == 1


def test_a_killed_parent_takes_busy_workers_and_their_children_along(tmp_path):
    script = """
        import os, signal, subprocess, time
        from ftguard._workers.relay import tell_parent
        from ftguard._workers.worker import Worker

        def work():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            child = subprocess.Popen(["sleep", "1000"])
            tell_parent([os.getpid(), child.pid])
            sum(range(10**12))

        def die(pids):
            parent = os.getpid()
            if not os.fork():  # a fork that outlives the parent must not keep the worker alive
                os.read(0, 1)
                os._exit(0)
            print(*pids, flush=True)
            os.kill(parent, signal.SIGKILL)

        Worker().call(work, on_message=die)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        pids = list(map(int, parent.stdout.readline().split()))
        assert len(pids) == 2
        until(lambda: all(map(gone, pids)))


def test_a_daemon_with_no_standard_streams_and_default_sigpipe(tmp_path):
    script = """
        import os, signal, sys
        from ftguard._workers.worker import Worker

        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        out = os.dup(1)
        os.close(0), os.close(1)
        with Worker() as worker:
            os.write(out, worker.call(bytes.upper, (b"fine",)))
    """
    assert run_script(tmp_path, script) == "FINE"


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 50))
def test_messages_survive_any_cutting_of_the_stream(payloads, size):
    stream = b"".join(protocol.frame(protocol.DATA, payload) for payload in payloads)
    inbox = protocol.Inbox()
    for start in range(0, len(stream), size):
        inbox.feed(stream[start : start + size])
    assert [payload for _, _, payload in inbox.messages] == payloads
