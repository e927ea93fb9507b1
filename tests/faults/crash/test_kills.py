import asyncio
import io
import os
import pickle
import re
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import FtguardError, idempotent_section
from ftguard.faults import InvariantBroken, crash_test, inject
from ftguard.faults._crash.points import choose
from ftguard.faults._process.system import CannotTrace
from tests.faults import crash_jobs as jobs
from tests.faults.crash import needs_tracing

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
    chosen = choose(points, size, seed)
    assert chosen == sorted(set(chosen)) == choose(points, size, seed)
    assert len(chosen) == min(size, len(points))
    assert set(chosen) <= set(range(1, len(points) + 1))
    if size >= len(set(points)):
        assert {points[n - 1] for n in chosen} == set(points)


@pytest.fixture
def untraced(monkeypatch):
    def refuse(feature):
        raise CannotTrace("this is another platform")

    monkeypatch.setattr("ftguard.faults._crash.trials.require_platform", refuse)


def points_of(job, **options):
    """A check that fails in every trial makes each point a violation."""
    answers = iter([True])
    report = crash_test(
        job, after_kill=lambda: next(answers, False), raise_on_failure=False, **options
    )
    calls = (re.search(r"after (\w+)\(\)", each.fault) for each in report.violations)
    return [
        (each.function.rpartition(".")[2], call and call[1])
        for each, call in zip(report.violations, calls, strict=True)
    ]


def mixed_job(folder):
    __import__("imported_by_a_job")
    io.StringIO().write("a".replace("a", "b"))
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("SELECT 1")
    print("on the terminal", flush=True)
    jobs.write_old(folder)


@pytest.fixture
def importable(tmp_path, monkeypatch):
    (tmp_path / "imported_by_a_job.py").write_text("open(__file__ + '.log', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)


@needs_tracing
def test_only_calls_that_change_a_file_are_points(importable):
    calls = [point for point in points_of(mixed_job) if point[1]]
    assert calls == [("write_old", "open"), ("write_old", "write")]


def test_without_tracing_calls_are_known_by_name(importable, untraced):
    calls = {point for point in points_of(mixed_job) if point[1]}
    assert {("mixed_job", "execute"), ("write_old", "open"), ("write_old", "write")} <= calls
    assert ("mixed_job", "write") not in calls


def test_without_tracing_the_report_says_what_went_unseen(untraced):
    def job(folder):
        jobs.save_in_child(folder)
        os.rename(folder / "data.json", folder / "data.json")

    report = crash_test(job, **SAVE)
    for words in ("another platform", "C library", "child process", "fsync"):
        assert words in report.note
    with pytest.raises(FtguardError, match=r'fault="power" has to watch.*another platform'):
        crash_test(job, **SAVE, fault="power")


def test_modules_limits_the_points():
    names = {name for name, _ in points_of(jobs.save_in_one_line, modules="json")}
    assert names == {"dumps", "encode", "iterencode"}


@needs_tracing
def test_modules_that_leave_something_out_are_mentioned():
    report = crash_test(jobs.save_in_one_line, **SAVE, modules=["json", "csv"], sample=1)
    assert "No line of csv ran" in report.note
    assert "outside modules= made 2 file calls" in report.note


@needs_tracing
@pytest.mark.parametrize(
    ("job", "source"),
    [
        (jobs.save_through_to_thread, "asyncio.to_thread("),
        pytest.param(jobs.save_in_pool, "pool.submit(", marks=pytest.mark.long),
        (jobs.save_in_child, "subprocess.run("),
        pytest.param(jobs.save_in_fork, "write_text(", marks=pytest.mark.long),
        (jobs.save_in_c, "libc.fopen("),
        (jobs.save_what_a_call_gives, "write_text(new_text())"),
    ],
)
def test_a_torn_file_is_blamed_on_the_line_that_led_to_it(job, source):
    violations = crash_test(job, **SAVE, raise_on_failure=False).violations
    (torn,) = (each for each in violations if "after open()" in each.fault)
    assert source in torn.source


@needs_tracing
def test_a_pass_tells_of_a_missing_fsync():
    unsynced = crash_test(jobs.save_by_rename, **SAVE, sample=1).note
    assert "no fsync of the file comes before the rename of data.tmp to data.json" in unsynced
    half = crash_test(partial(jobs.save_durably, sync_folder=False), **SAVE, sample=1).note
    assert "no fsync of the trial's folder follows the rename" in half
    assert "fsync" not in crash_test(jobs.save_durably, **SAVE, sample=1).note


@needs_tracing
def test_no_child_outlives_its_trial(tmp_path):
    def job():
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        jobs.append_line(tmp_path / "pids", child.pid)

    def all_are_dead():
        statuses = (Path(f"/proc/{pid}/status") for pid in jobs.lines(tmp_path / "pids"))
        for status in statuses:
            with suppress(OSError):
                assert "zombie" in status.read_text()

    report = crash_test(job, recover=lambda: None, after_kill=all_are_dead, sample=4)
    assert "Child processes" in report.note


def test_a_check_that_stops_answering_has_failed():
    def finds_version(folder):
        return re.search("version", (folder / "data.json").read_text())

    report = crash_test(
        jobs.save_in_one_line,
        setup=jobs.write_old,
        after_kill=finds_version,
        raise_on_failure=False,
    )
    assert "after_kill returned None" in report.violations[0].problem


@pytest.mark.long
def test_a_check_can_ask_whether_the_job_had_returned():
    answers = []
    crash_test(
        jobs.with_lock_file,
        recover=lambda: None,
        after_kill=lambda returned: answers.append(returned),
    )
    assert answers[0] is answers[-1] is True
    assert set(answers[1:-1]) == {False}


@pytest.mark.long
def test_a_thread_that_outlives_the_job_adds_no_points():
    def job():
        threading.Timer(600, jobs.loop).start()

    assert crash_test(job, after_kill=lambda: True).points == 2


def test_problems_that_no_kill_causes():
    with pytest.raises(ValueError, match="no fault at all: after_rerun returned False"):
        crash_test(jobs.loop, after_rerun=lambda: False)
    with pytest.raises(ValueError, match="no line runs"):
        crash_test(jobs.loop, after_rerun=lambda: True, modules="csv")
    with pytest.raises(ValueError, match="modules= has 'jsno', but there is no such module"):
        crash_test(jobs.loop, after_rerun=lambda: True, modules=["tests", "jsno"])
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
        ({"fault": "disk_full"}, ValueError, "disk-full"),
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
            sample=6,
        )
