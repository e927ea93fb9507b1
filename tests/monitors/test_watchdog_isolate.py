import asyncio
import os
import signal

import pytest

from ftguard import WatchdogTimeout, WorkerDied, stats, watchdog
from ftguard._core.call import Call, drive
from ftguard.monitors._time_limit import limited
from ftguard.testing import capture_events
from tests.workers import guarded, targets
from tests.workers.support import run_script

isolated = watchdog(60, isolate=True)


def test_it_stops_c_code_and_says_where_it_was():
    expired = []
    hog = watchdog(0.3, isolate=True, on_expire=expired.append)(targets.hog)
    with pytest.raises(WatchdogTimeout) as caught:
        hog()
    assert (caught.value.limit, expired) == (0.3, [caught.value])
    assert caught.value.elapsed >= 0.3
    assert caught.value.where.endswith("in hog\n    return sum(range(10**12))\n")
    assert stats(hog).events == {"timeout": 1}


@pytest.mark.parametrize(
    ("crash", "number", "words"),
    [
        (targets.segfault, signal.SIGSEGV, "SIGSEGV, in segfault"),
        (targets.kill_self, signal.SIGKILL, "SIGKILL.*memory"),
    ],
)
def test_a_crash_is_worker_died_with_the_signal(crash, number, words):
    with capture_events() as events, pytest.raises(WorkerDied, match=words) as caught:
        isolated(crash)()
    assert (caught.value.signal, caught.value.exitcode) == (number, None)
    assert [(event.kind, event.detail["signal"]) for event in events] == [("gave_up", number)]


def test_decorated_functions_and_methods_run_one_process_away():
    thing = guarded.Thing()
    calls = [guarded.parent, thing.parent, thing.class_parent, thing.static_parent]
    assert [call() for call in calls] == [os.getpid()] * 4
    assert asyncio.run(guarded.async_parent()) == os.getpid()


def test_a_guarded_function_is_still_guarded_when_a_worker_calls_it():
    thing = guarded.Thing()
    ours, its_parent = isolated(lambda call: (os.getpid(), call()))(thing.parent)
    assert ours == its_parent


def test_an_inner_guards_event_reaches_the_parent_once(caplog):
    inner = watchdog(0.01, name="inner")(targets.hang)
    with capture_events() as events, pytest.raises(WatchdogTimeout, match="inner"):
        isolated(isolated(inner))()
    assert [event.guard for event in events] == ["inner"]
    assert [record.ftguard_event for record in caplog.records] == events


def test_an_outer_watchdog_interrupts_the_wait_and_the_worker_is_not_reused():
    with pytest.raises(WatchdogTimeout, match="outer"), watchdog(0.05, name="outer"):
        isolated(targets.hang)()
    assert isolated(abs)(-1) == 1


def test_a_plain_function_that_returns_a_coroutine_is_refused():
    async def later():
        pass

    with pytest.raises(TypeError, match="returned a coroutine"):
        isolated(lambda: later())()


def test_stop_iteration_comes_out_as_itself():
    with pytest.raises(StopIteration):
        isolated(next)(iter(()))


@pytest.mark.parametrize(("timeout", "isolate"), [(None, False), (60, False), (None, True)])
def test_limited_runs_any_function_for_a_guard(timeout, isolate):
    call = Call(print, (), {}, False)
    run = limited(call, os.getpid, (), {}, timeout=timeout, isolate=isolate, guard="g")
    assert (drive(run) != os.getpid()) == isolate


MAIN = """
    import dataclasses, multiprocessing, os, pickle, sys
    from ftguard import watchdog

    isolated = watchdog(60, isolate=True)
    factor = 1

    @dataclasses.dataclass
    class Box:
        value: int

    @isolated
    def scaled(x):
        global factor
        result, factor = x * factor, 0
        assert scaled.__name__ == "scaled"  # so it travels with its own guard
        return pickle.loads(pickle.dumps(Box(result)))

    if __name__ == "__main__":
        assert scaled(2) == Box(2)
        factor = 5
        assert scaled(2) == Box(10) and factor == 5

        @isolated
        def defined_later():
            print("printed by the worker")

        defined_later()
        if sys.argv[1:]:
            multiprocessing.set_start_method(sys.argv[1])
            with multiprocessing.Pool(1) as pool:
                assert pool.apply(scaled, (3,)) in (Box(3), Box(15))
            assert scaled(1) == Box(5)
        print("done")
"""


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_script_under_each_start_method_and_from_inside_a_pool(tmp_path, method):
    assert run_script(tmp_path, MAIN, method) == "printed by the worker\ndone\n"


@pytest.mark.parametrize("how", ["-c", "stdin"])
def test_a_script_with_no_file(tmp_path, how):
    assert run_script(tmp_path, MAIN, how=how) == "printed by the worker\ndone\n"
