import asyncio
import io
import os
import pickle
import signal
import sqlite3
import sys
import threading
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import idempotent_section
from ftguard.faults import InvariantBroken, crash_test, inject
from ftguard.faults._crash.api import choose_points
from ftguard.faults._crash.points import Run, Scope, Watcher, run_to_point, survey
from tests.faults import crash_jobs as jobs

SAVE = {"setup": jobs.write_old, "after_kill": jobs.is_old_or_new}


def test_finds_the_torn_file_of_a_plain_save():
    with pytest.raises(InvariantBroken) as caught:
        crash_test(jobs.save_plainly, **SAVE)
    report, first = caught.value.report, jobs.save_plainly.__code__.co_firstlineno
    assert report.lines == [(jobs.__file__, first + 1), (jobs.__file__, first + 2)]
    assert 0 < len(report.violations) < report.runs == report.points
    text = str(caught.value)
    assert f"crash_jobs.py:{first + 2} in save_plainly\n    file.write(json.dumps(NEW))" in text
    assert "after open() (point 2): after_kill raised JSONDecodeError" in text
    assert "add only=2" in text
    assert not report
    assert pickle.loads(pickle.dumps(caught.value)).report == report


def test_clears_the_save_that_renames():
    seen, progress = set(), []

    def note(folder):
        seen.add(((folder / "data.json").read_text(), (folder / "data.tmp").exists()))
        return jobs.is_old_or_new(folder)

    store = os.environ["FTGUARD_STORE"]
    report = crash_test(
        jobs.save_by_rename,
        setup=jobs.write_old,
        after_kill=note,
        progress=lambda *done: progress.append(done),
    )
    assert (report.ok, len(seen), os.environ["FTGUARD_STORE"]) == (True, 3, store)
    assert progress == [(done, report.runs) for done in range(1, report.points + 1)]
    assert repr(report).endswith(f"the invariant held in all {report.runs} runs>")


@pytest.mark.parametrize("job", [jobs.save_async, jobs.save_in_thread])
def test_a_file_torn_within_one_line_in_a_task_or_a_thread(job):
    assert not crash_test(job, **SAVE, raise_on_failure=False).ok


def test_the_kill_is_real_and_the_rerun_is_a_new_process():
    def job(folder):
        try:
            jobs.append_line(folder / "pids", os.getpid())
        finally:
            (folder / "cleaned").touch()
        return os.getpid()

    cleaned = []

    def distinct(folder, result):
        pids = jobs.lines(folder / "pids")
        return len({*pids, str(os.getpid())}) == len(pids) + 1 and pids[-1] == str(result)

    crash_test(
        job,
        after_kill=lambda folder: cleaned.append((folder / "cleaned").exists()),
        after_rerun=distinct,
    )
    assert (cleaned[1], cleaned[4], cleaned[-1]) == (False, False, True)


@pytest.mark.parametrize(
    ("job", "options", "problem"),
    [
        (jobs.with_lock_file, {"only": 2}, "the next run raised FileExistsError"),
        (jobs.exits_on_lock_file, {"only": 4}, "the next run called sys.exit(3)"),
        pytest.param(
            jobs.waits_for_lock_file,
            {"only": 4, "timeout": 2},
            "the next run raised WatchdogTimeout",
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_rerun_that_fails(job, options, problem):
    report = crash_test(job, after_rerun=lambda: True, raise_on_failure=False, **options)
    assert [each.problem[: len(problem)] for each in report.violations] == [problem]


def test_recovery_is_killed_too():
    def recover(folder):
        if (folder / "lock").exists():
            jobs.save_in_one_line(folder)

    options = {"recover": recover, "only": 2, "raise_on_failure": False, **SAVE}
    assert crash_test(jobs.with_lock_file, **options).ok
    report = crash_test(jobs.with_lock_file, kills=12, **options)
    assert ", and again at crash_jobs.py:" in report.violations[0].fault
    assert "seed=0" in str(report)


def test_a_sample_and_an_injected_fault():
    with inject(jobs.loop, corrupt=str):
        report = crash_test(jobs.loop, after_rerun=lambda result: result == "124750", sample=3)
    assert (report.runs, report.points) == (3, 1004)
    assert "sample of 1004 points" in str(report)


@given(st.lists(st.integers(0, 5), max_size=60), st.integers(1, 30), st.integers())
def test_a_sample_has_every_place_if_it_can(points, size, seed):
    chosen = choose_points(points, size, seed)
    assert chosen == sorted(set(chosen)) == choose_points(points, size, seed)
    assert len(chosen) == min(size, len(points) + 1)
    assert set(chosen) <= set(range(1, len(points) + 2))
    if size > len(set(points)):
        assert {points[n - 1] for n in chosen if n <= len(points)} == set(points)


def test_which_moments_are_points(tmp_path, monkeypatch):
    (tmp_path / "imported_by_a_job.py").write_text("x = 1")
    monkeypatch.syspath_prepend(tmp_path)

    def job():
        __import__("imported_by_a_job")
        io.StringIO().write("a".replace("a", "b"))
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute("SELECT 1")
        jobs.write_old(tmp_path)

    def moments(modules):
        found = survey(Run(job, (), {}, False), Scope(modules, "tests"))
        return {(place.function.rpartition(".")[2], place.moment) for place in found.places}

    before, after = "before this line", "in this line, after {}()".format
    everything = moments(None)
    del sys.modules["imported_by_a_job"]
    assert {moment for name, moment in everything if name == "job"} == {
        *(before, after("execute"), after("close"))
    }
    assert {name for name, _ in everything} == {"job", "write_old"}
    assert {("write_old", after("open")), ("write_old", after("write"))} <= everything
    assert {name for name, _ in moments(("json",))} == {"dumps", "encode", "iterencode"}
    del sys.modules["imported_by_a_job"]


def test_the_watcher_passes_over_forks_imports_and_apparatus():
    # Called directly, since no coverage tool sees inside a trace function.
    seen, frame = [], sys._getframe()
    watcher = Watcher(Scope(None, "tests"), lambda frame, moment: seen.append(moment))

    def _find_and_load():
        return sys._getframe()

    def all_events():
        if on_line := watcher._on_call(frame, "call", None):
            on_line(frame, "line", None)
            on_line(frame, "return", None)
        for function in (os.replace, "".replace, len, io.BytesIO().write):
            watcher._on_c_call(frame, "c_return", function)

    in_import = watcher._on_call(_find_and_load(), "call", None)
    all_events()
    assert seen == []
    in_import(None, "return", None)
    all_events()
    assert seen == ["before this line", "in this line, after replace()"]
    watcher._pid += 1
    all_events()
    assert len(seen) == 2


def test_a_run_that_has_fewer_points_this_time_dies_at_its_end(monkeypatch):
    said = []
    monkeypatch.setattr("ftguard._workers.relay.tell_parent", said.append)
    monkeypatch.setattr("ftguard.faults._crash.points._kill", lambda *order: said.append(order))
    run_to_point(Run(jobs.loop, (), {}, False), Scope(None, "tests"), 5000)
    assert said == [None, (os.getpid(), signal.SIGKILL)]


def test_a_thread_that_outlives_the_job_adds_no_points():
    go = threading.Event()

    def later():
        go.wait()
        jobs.loop()

    thread = threading.Thread(target=later)
    found = survey(Run(thread.start, (), {}, False), Scope(None, "tests"))
    go.set()
    thread.join()
    assert len(found.points) == len(found.places) <= 1


def test_problems_that_no_kill_causes():
    with pytest.raises(ValueError, match="no fault at all: after_rerun returned False"):
        crash_test(jobs.loop, after_rerun=lambda: False)
    with pytest.raises(ValueError, match="no line runs"):
        crash_test(jobs.loop, after_rerun=lambda: True, modules="elsewhere")
    with pytest.raises(ValueError, match="has 1004 points"):
        crash_test(jobs.loop, after_rerun=lambda: True, only=2000)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="variable `lock`"):
        crash_test(lambda: lock.acquire(), after_rerun=lambda: True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"after_kill": None}, TypeError, "needs an invariant"),
        ({"after_kill": lambda a, b: True}, TypeError, "gets one argument"),
        ({"job": "save"}, TypeError, "job needs a function"),
        ({"modules": [os]}, TypeError, "modules takes names"),
        ({"sample": 0.1}, TypeError, "whole number"),
        ({"only": []}, TypeError, "whole number"),
        ({"kills": 0}, ValueError, "at least 1"),
    ],
)
def test_wrong_options(options, error, message):
    with pytest.raises(error, match=message):
        crash_test(**{"job": jobs.loop, **SAVE, **options})


def test_async_checks_need_a_loop_of_their_own():
    async def main():
        crash_test(jobs.loop, after_kill=main)

    with pytest.raises(RuntimeError, match="plain `def` test"):
        asyncio.run(main())


def test_a_store_that_outlasts_the_trials_is_an_error_and_not_a_pass(tmp_path):
    @idempotent_section(key="order", ignore=["folder"], store=tmp_path / "own.db", name="charge")
    def charge(order, folder):
        jobs.append_line(folder / "charges", order)

    with pytest.raises(ValueError, match=r"no longer reaches .* in .*charge.*store="):
        crash_test(
            lambda folder: charge("a", folder),
            after_rerun=lambda folder: len(jobs.lines(folder / "charges")) <= 1,
        )
