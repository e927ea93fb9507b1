"""The watchdog in the main thread and in others."""

import contextlib
import copy
import gc
import math
import os
import pickle
import random
import re
import signal
import socket
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import WatchdogTimeout, stats, transaction, watchdog
from ftguard._core.shield import shielded
from ftguard.monitors import _alarms, _deadline
from ftguard.testing import capture_events
from tests.workers.support import holdings, in_thread, run_script, until

SHORT = 0.02
LONG = 600


@pytest.fixture(params=["main", "thread"])
def run(request):
    return in_thread if request.param == "thread" else lambda function: function()


def spin():
    while True:
        time.sleep(0.001)


def outlast(dog, extra=0.0):
    end = time.monotonic() + dog.remaining + extra
    while time.monotonic() <= end:
        time.sleep(0.001)


def test_a_timely_call_gives_its_result_or_its_exception(run):
    guarded = watchdog(timedelta(minutes=10))(divmod)
    assert run(lambda: guarded(7, 2)) == (3, 1)
    with pytest.raises(ZeroDivisionError):
        run(lambda: guarded(7, 0))
    assert not stats(guarded).events


def test_the_error_tells_the_limit_the_time_and_the_place(run):
    guarded = watchdog(0.2, name="sensor")(spin)
    with capture_events() as events, pytest.raises(TimeoutError) as caught:
        run(guarded)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.guard, error.limit) == ("sensor", 0.2)
    assert error.elapsed >= 0.2
    assert re.match(r"sensor: no result within the limit of 0.2 s .* in spin at ", str(error))
    assert "in spin\n" in error.where
    assert [(e.kind, e.guard, e.detail["limit"]) for e in events] == [("timeout", "sensor", 0.2)]
    assert stats(guarded).events == {"timeout": 1}


def test_the_main_thread_is_interrupted_wherever_it_blocks():
    held = threading.Lock()
    ours, theirs = socket.socketpair()
    with ours, theirs, held:
        for block in (
            lambda: time.sleep(LONG),
            lambda: ours.recv(1),
            lambda: os.read(ours.fileno(), 1),
            held.acquire,
            threading.Event().wait,
            lambda: re.match("(a+)+$", "a" * 80 + "b"),
        ):
            with pytest.raises(WatchdogTimeout), watchdog(SHORT):
                block()
    with pytest.raises(WatchdogTimeout):
        watchdog(SHORT)(time.sleep)(LONG)


def test_a_result_that_could_not_be_interrupted_is_discarded(run):
    with pytest.raises(WatchdogTimeout):
        run(lambda: watchdog(0.001)(sum)(range(2_000_000)))


def test_a_timeout_that_came_late_names_the_mode_that_would_not():
    with pytest.raises(WatchdogTimeout, match="isolate=True"):
        in_thread(watchdog(SHORT)(lambda: time.sleep(0.3)))
    with pytest.raises(WatchdogTimeout) as caught:
        watchdog(SHORT)(spin)()
    assert "isolate" not in str(caught.value) or caught.value.elapsed > 0.1


def test_a_blocked_thread_raises_when_its_call_returns_or_fails():
    def read():
        ours, theirs = socket.socketpair()
        ours.settimeout(0.1)
        with ours, theirs, watchdog(SHORT):
            ours.recv(1)  # raises with the interrupt pending, so that lands on `__exit__`

    def wait():
        held = threading.Lock()
        held.acquire()
        threading.Timer(0.1, held.release).start()
        with watchdog(SHORT), held:
            pass

    for blocked in (read, wait, watchdog(SHORT)(lambda: time.sleep(0.1))):
        with pytest.raises(WatchdogTimeout):
            in_thread(blocked)


def test_an_interrupt_that_waits_for_its_thread_does_not_freeze_traced_threads(tmp_path):
    script = """
        import faulthandler, logging, sys, threading, time
        from ftguard import WatchdogTimeout, watchdog

        def blocked():
            try:
                with watchdog(0.05):
                    inside.set()
                    held.acquire()
            except WatchdogTimeout:
                print("timed out")

        logging.disable()
        faulthandler.dump_traceback_later(50, exit=True)
        held, inside = threading.Lock(), threading.Event()
        held.acquire()
        threading.Thread(target=blocked).start()
        inside.wait()
        sys.settrace(lambda *_: None)
        time.sleep(0.2)
        (lambda: held.release())()
    """
    assert run_script(tmp_path, script) == "timed out\n"


def test_a_pending_interrupt_cannot_skip_a_rollback():
    def read():
        ours, theirs = socket.socketpair()
        ours.settimeout(0.15)
        with ours, theirs, watchdog(0.05), transaction(items):
            items.append(2)
            ours.recv(1)

    items = [1]
    with pytest.raises(WatchdogTimeout):
        in_thread(read)
    assert items == [1]


def test_except_exception_cannot_swallow_it_and_finally_runs(run):
    cleaned = []

    @watchdog(0.1)
    def stubborn():
        try:
            while True:
                with contextlib.suppress(Exception):
                    spin()
        finally:
            cleaned.append(True)

    with pytest.raises(WatchdogTimeout):
        run(stubborn)
    assert cleaned


def test_code_that_swallows_it_is_interrupted_again_and_its_result_dropped(run, monkeypatch):
    @watchdog(SHORT)
    def greedy():
        for _ in range(2):
            with contextlib.suppress(BaseException):
                spin()
        return "late"

    monkeypatch.setattr(_deadline, "UNWIND_TIME", 0.03)
    with pytest.raises(WatchdogTimeout):
        run(greedy)


def test_loops_whose_last_jump_has_no_handler(run):
    def conditional(n=1):
        try:
            with watchdog(SHORT):
                while n:
                    n += 1
        except WatchdogTimeout:
            return "caught"

    def first_in_try(n=1):
        with contextlib.suppress(WatchdogTimeout), watchdog(0.1):
            try:
                while n:
                    n += 1
                    if n < end:
                        continue
                    break
            finally:
                seen.append("finally")
        return "caught"

    # Python 3.11 cannot trace another thread, so there the loop has to end by itself.
    end = 2e6 if sys.version_info < (3, 12) and run is in_thread else math.inf
    seen, tracer = [], sys.gettrace()
    assert (run(conditional), run(first_in_try), seen) == ("caught", "caught", ["finally"])
    assert sys.gettrace() is tracer


def test_such_a_loop_around_calls(run):
    def loop(step, n=1):
        try:
            with watchdog(0.002):
                while n:
                    n += step()
        except WatchdogTimeout:
            return "caught"

    steps = [*[lambda: 1] * 10, spin, lambda: sum(map(lambda n: n, range(10**12)))]  # noqa: C417
    assert run(lambda: {loop(step) for step in steps}) == {"caught"}


def test_an_interrupt_is_not_lost_in_a_collectors_callback():
    def callback(phase, info):
        pass

    gc.callbacks.append(callback)
    try:
        with pytest.raises(WatchdogTimeout), watchdog(0.001):
            gc.collect()
            spin()
    finally:
        gc.callbacks.remove(callback)


def test_kicks_keep_it_alive_until_they_stop():
    limit, kicked = 0.6, []
    with pytest.raises(WatchdogTimeout) as caught, watchdog(limit) as dog:
        for _ in range(70):
            time.sleep(0.01)
            dog.kick()
        kicked.append(True)
        spin()
    assert kicked
    assert caught.value.elapsed >= 0.7 + limit


def test_a_late_kick_does_not_revive_it():
    with pytest.raises(WatchdogTimeout), shielded(), watchdog(0.001) as dog:
        outlast(dog)
        dog.kick()
        assert dog.remaining == 0


def test_the_watchdog_itself_can_be_kicked_while_it_runs():
    guard = watchdog(LONG)
    with guard as dog:
        kicked_at = time.monotonic()
        guard.kick()
        assert dog.remaining >= LONG - (time.monotonic() - kicked_at) - 1e-3
    with pytest.raises(RuntimeError, match="running block"):
        guard.kick()


@pytest.mark.parametrize("first", ["inner", "outer"])
def test_nested_watchdogs_know_whose_deadline_passed(run, first):
    limits = {"inner": LONG, "outer": LONG, first: SHORT}

    def nested():
        with watchdog(limits["outer"], name="outer"):
            try:
                with watchdog(limits["inner"], name="inner"):
                    spin()
            except WatchdogTimeout as error:
                return error.guard

    with capture_events() as events:
        if first == "inner":
            assert run(nested) == "inner"
        else:
            with pytest.raises(WatchdogTimeout, match="outer"):
                run(nested)
    assert [event.guard for event in events] == [first]


def test_an_outer_decorator_does_not_report_an_inner_timeout():
    outer = watchdog(LONG, on_expire=pytest.fail, name="outer")
    with capture_events() as events, pytest.raises(WatchdogTimeout, match="inner"):
        outer(watchdog(SHORT, name="inner")(spin))()
    assert [event.guard for event in events] == ["inner"]


def test_a_shielded_section_runs_to_its_end(run):
    steps = []

    def commit():
        with watchdog(0.2) as dog:
            with shielded():
                with shielded():
                    outlast(dog, 0.06)
                steps.append("committed")
            spin()

    with pytest.raises(WatchdogTimeout):
        run(commit)
    assert steps == ["committed"]


def test_a_timeout_rolls_a_transaction_back(run):
    def work():
        with watchdog(0.05), transaction(items):
            items.append(2)
            spin()

    items = [1]
    with pytest.raises(WatchdogTimeout):
        run(work)
    assert items == [1]


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
def test_an_exit_goes_on_though_time_runs_out_during_its_cleanup(error):
    with pytest.raises(error), watchdog(0.1):
        try:
            raise error
        finally:
            spin()


def test_a_cleanup_after_ctrl_c_can_have_its_own_watchdog():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(WatchdogTimeout), watchdog(SHORT):
            spin()


def test_the_programs_own_alarm_keeps_working():
    rung = []
    handler = signal.signal(signal.SIGALRM, lambda *_: rung.append(True))
    timer = signal.setitimer(signal.ITIMER_REAL, LONG)
    try:
        with pytest.raises(WatchdogTimeout), watchdog(SHORT):
            spin()
        assert LONG - 60 < signal.getitimer(signal.ITIMER_REAL)[0] < LONG
        assert not rung
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        with watchdog(LONG):
            until(lambda: rung)
    finally:
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, *timer)


def test_it_moves_to_another_signal_if_the_program_takes_its_own():
    number = _deadline.current_watch().signal
    ours = signal.signal(number, lambda *_: pytest.fail("not the program's signal"))
    try:
        with pytest.raises(WatchdogTimeout), watchdog(SHORT):
            time.sleep(LONG)
    finally:
        signal.signal(number, ours)


def test_without_kernel_timers_the_monitor_thread_sends_the_signal(monkeypatch):
    monkeypatch.setattr(_alarms.KernelTimer, "create", lambda number: None)
    monkeypatch.setattr(_deadline, "_local", threading.local())
    with pytest.raises(WatchdogTimeout), watchdog(SHORT):
        time.sleep(LONG)


def test_a_fork_leaves_its_parents_deadlines_behind_and_can_set_its_own(tmp_path):
    script = """
        import os, time
        from ftguard import WatchdogTimeout, watchdog

        try:
            with watchdog(0.3):
                if os.fork():
                    time.sleep(600)
                time.sleep(0.35)
            with watchdog(0.01, name="child"):
                time.sleep(600)
        except WatchdogTimeout as error:
            if error.guard == "child":
                os._exit(5)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert run_script(tmp_path, "\n        import logging; logging.disable()" + script) == "5\n"


def test_it_works_through_contextlib():
    @contextlib.contextmanager
    def limited():
        with watchdog(SHORT):
            yield

    with pytest.raises(WatchdogTimeout), limited():
        spin()
    with pytest.raises(WatchdogTimeout), contextlib.ExitStack() as stack:
        stack.enter_context(watchdog(SHORT))
        spin()


def test_a_suspended_generator_does_not_interrupt_its_consumer(run):
    def rows():
        with watchdog(0.1) as dog:
            yield dog
            spin()

    def consume():
        generator = rows()
        outlast(next(generator), 0.05)
        with pytest.raises(WatchdogTimeout):
            next(generator)

    run(consume)


def test_threads_can_share_one_watchdog():
    shared, together = watchdog(0.3), threading.Barrier(3)

    def work(hangs):
        together.wait()
        with shared:
            return spin() if hangs else time.sleep(0.001)

    with ThreadPoolExecutor(3) as threads:
        outcomes = [threads.submit(work, hangs) for hangs in (True, False, True)]
    assert [type(o.exception()) for o in outcomes] == [WatchdogTimeout, type(None), WatchdogTimeout]


def test_on_expire_runs_before_the_error_is_raised():
    seen = []
    with pytest.raises(WatchdogTimeout) as first:
        watchdog(SHORT, on_expire=seen.append)(spin)()
    with pytest.raises(WatchdogTimeout), watchdog(SHORT, on_expire=lambda: seen.append("bare")):
        spin()
    assert seen == [first.value, "bare"]
    with pytest.raises(ZeroDivisionError) as caught, watchdog(SHORT, on_expire=lambda: 1 / 0):
        spin()
    assert isinstance(caught.value.__context__, WatchdogTimeout)


def test_a_watchdog_can_be_copied():
    with (
        pytest.raises(WatchdogTimeout, match="named"),
        copy.deepcopy(watchdog(SHORT, name="named")),
    ):
        spin()


@given(st.floats(max_value=0) | st.sampled_from([math.nan, math.inf, timedelta(0)]))
def test_limits_that_mean_nothing_are_refused(limit):
    with pytest.raises(ValueError, match="above zero"):
        watchdog(limit)


@pytest.mark.parametrize(
    ("misuse", "advice"),
    [
        (lambda: watchdog(spin), r"write @watchdog\("),
        (lambda: watchdog("5"), "seconds or a timedelta"),
        (lambda: watchdog(1, isolate="yes"), "True or False"),
        (lambda: watchdog(1, name=3), "non-empty string"),
        (lambda: watchdog(1, on_expire=3), "takes a function"),
        (lambda: watchdog(1, on_expire=lambda a, b: 0), "of the error, or of no arguments"),
        (lambda: watchdog(1, isolate=True).__enter__(), "put its code in a function"),
        (lambda: watchdog(1)(lambda: (yield)), "generator"),
    ],
)
def test_misuse_is_refused_with_advice(misuse, advice):
    with pytest.raises(TypeError, match=advice):
        misuse()


@pytest.mark.parametrize("runs", [150, pytest.param(1000, marks=pytest.mark.long)])
@pytest.mark.parametrize("form", ["block", "decorator", "nested"])
def test_limits_close_to_the_works_time_leave_no_stray_exception(run, form, runs, caplog):
    def work():
        end = time.monotonic() + 0.0002
        while time.monotonic() < end:
            time.sleep(0)

    def race():
        draw, outcomes = random.Random(1), Counter()
        for _ in range(runs):
            limit = draw.uniform(0.0001, 0.0005)
            try:
                if form == "decorator":
                    watchdog(limit)(work)()
                elif form == "block":
                    with watchdog(limit):
                        work()
                else:
                    with watchdog(limit + draw.uniform(0, 0.0002)), watchdog(limit):
                        work()
                outcomes["in time"] += 1
            except WatchdogTimeout:
                outcomes["late"] += 1
            time.sleep(0.0001)  # where a stray interrupt would land
        watch = _deadline.current_watch()
        return outcomes, watch.deadlines, watch.shield.depth

    caplog.set_level("ERROR", "ftguard")
    outcomes, armed, depth = run(race)
    assert (outcomes.total(), armed, depth) == (runs, {}, 0)
    assert outcomes["late"]


def test_timeouts_leave_no_thread_or_descriptor_behind(run, caplog):
    def time_out():
        for _ in range(200):
            with pytest.raises(WatchdogTimeout), watchdog(0.0005):
                spin()

    caplog.set_level("ERROR", "ftguard")
    before = holdings()
    run(time_out)
    until(lambda: "ftguard-watchdog" not in [thread.name for thread in threading.enumerate()])
    assert holdings() <= before
