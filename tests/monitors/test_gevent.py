"""Guards among greenlets, whenever gevent patches the standard library."""

import importlib.util

import pytest

from tests.workers.support import run_script

# Not imported here, or every other test of this process would run as in a program with gevent.
if importlib.util.find_spec("gevent") is None:
    pytest.importorskip("gevent")

SCRIPT = """
    import sys, warnings
    warnings.simplefilter("ignore")
    if sys.argv[1] == "before":
        from gevent import monkey; monkey.patch_all()
    from ftguard import *
    from ftguard._core.shield import shielded
    if sys.argv[1] == "after":
        with watchdog(60):
            pass
        from gevent import monkey; monkey.patch_all()
    import gevent, gevent.event, gevent.threadpool, logging, os, re, time
    logging.disable()

    def times_out(work, limit=0.05):
        try:
            with watchdog(limit):
                work()
        except WatchdogTimeout as error:
            return error

    def spin(seconds=600):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            pass
        return "spun"

    def forever():
        gevent.sleep(600)

    def test_a_waiting_or_busy_greenlet_is_interrupted():
        runaway = lambda: re.match("(a+)+$", "a" * 80 + "b")
        for work in (forever, spin, lambda: time.sleep(600), runaway):
            assert gevent.spawn(times_out, work).get() and times_out(work)
        assert "in forever" in gevent.spawn(times_out, forever, 0.3).get().where

    def test_a_busy_neighbour_is_left_alone():
        waiting, busy = gevent.spawn(times_out, forever), gevent.spawn(spin, 0.2)
        assert waiting.get() and busy.get() == "spun"
        busy = gevent.spawn(spin, 0.2)
        assert times_out(forever) and busy.get() == "spun"

    def test_greenlets_share_one_watchdog():
        shared = watchdog(0.5)

        def work(hangs):
            try:
                with shared:
                    gevent.sleep(600 if hangs else 0)
            except WatchdogTimeout:
                return True
            return False

        plan = [False, True] * 50
        assert [each.get() for each in [gevent.spawn(work, hangs) for hangs in plan]] == plan

    def test_a_shield_belongs_to_its_greenlet():
        release, steps = gevent.event.Event(), []

        def commit():
            with shielded():
                release.wait()
                steps.append("committed")
            forever()

        committing = gevent.spawn(times_out, commit)
        assert gevent.spawn(times_out, forever, 0.1).get() and gevent.spawn(times_out, spin).get()
        release.set()
        assert committing.get() and steps == ["committed"]

    def test_nothing_fires_after_the_block():
        assert times_out(lambda: gevent.sleep(0), 0.3) is None
        gevent.sleep(0.35)

    def test_another_thread():
        assert gevent.threadpool.ThreadPool(1).apply(lambda: gevent.spawn(times_out, forever).get())

    def test_the_other_guards():
        def one(x):
            time.sleep(0.001)
            return x

        for guard in (
            n_version([one, lambda x: forever()], run="threads", early=True),
            recovery_block([one], timeout=60),
            retry(on=OSError),
            CircuitBreaker(),
            watchdog(60, isolate=True),
            idempotent_section(key="x", name="keyed"),
        ):
            calls = [gevent.spawn(guard(one), x) for x in (1, 2, 1)]
            assert [each.get() for each in calls] == [1, 2, 1]
        assert recovery_block([one], timeout=0.3)(lambda x: forever())(3) == 3
        try:
            watchdog(60, isolate=True)(os._exit)(3)
        except WorkerDied as error:
            assert error.exitcode == 3, error

    for name, test in list(globals().items()):
        if name.startswith("test_"):
            test()
            print(".", end="")
"""


@pytest.mark.parametrize("patched", ["before", "after", "never"])
def test_a_deadline_belongs_to_its_greenlet(tmp_path, patched):
    assert run_script(tmp_path, SCRIPT, patched) == "." * SCRIPT.count("def test_")
