import json
import mmap
import os
import shutil
import sqlite3
from contextlib import closing, contextmanager
from functools import partial

import pytest

from ftguard.faults import crash_test, inject
from tests.faults import crash_jobs as jobs
from tests.faults.crash import needs_tracing

pytestmark = needs_tracing


def cut(job, check, setup=jobs.write_old, **options):
    options = {"recover": lambda: None, "raise_on_failure": False, **options}
    return crash_test(job, setup=setup, after_kill=check, fault="power", **options)


def is_new_once_saved(folder, returned):
    found = json.loads((folder / "data.json").read_text())
    return found == jobs.NEW or (found == jobs.OLD and not returned)


def test_a_rename_needs_the_file_synced_first():
    report = cut(partial(jobs.save_durably, sync_file=False), jobs.is_old_or_new)
    first = report.violations[0]
    assert "os.replace" in first.source
    assert "No fsync of the file data.tmp: a write (crash_jobs.py:" in first.problem
    assert "folder" not in first.problem
    again = cut(partial(jobs.save_durably, sync_file=False), jobs.is_old_or_new, only=first.number)
    assert again.violations == [first]


def test_what_was_acknowledged_needs_the_folder_synced_too():
    job = partial(jobs.save_durably, sync_folder=False)
    (violation,) = cut(job, is_new_once_saved).violations
    assert "No fsync of the trial's folder: the rename of data.tmp" in violation.problem
    assert cut(jobs.save_durably, is_new_once_saved)


@pytest.mark.long
def test_the_recovery_loses_power_too():
    assert cut(jobs.save_durably, jobs.is_old_or_new, kills=4, recover=jobs.save_durably)
    assert not cut(jobs.save_durably, jobs.is_old_or_new, kills=4, recover=jobs.save_by_rename)


def test_a_file_that_is_written_elsewhere_and_moved_in(tmp_path):
    def save(folder):
        (tmp_path / "new").write_text(json.dumps(jobs.NEW))
        os.replace(tmp_path / "new", folder / "data.json")

    report = cut(save, jobs.is_old_or_new)
    assert f"No fsync of the file {tmp_path / 'new'}" in str(report)
    assert "outside" not in report.note


def test_a_promise_made_before_the_sync_is_broken(tmp_path):
    promise = tmp_path / "promised"

    def prepare(folder):
        jobs.write_old(folder)
        promise.write_bytes(b"\0")

    def save(folder):
        with open(promise, "r+b") as file, mmap.mmap(file.fileno(), 1) as client:
            jobs.save_durably(folder, sync_folder=False)
            client[0] = 1
            jobs.sync(folder)

    report = cut(save, lambda to: is_new_once_saved(to, promise.read_bytes() == b"\1"), prepare)
    assert "No fsync of the trial's folder" in str(report)


def test_every_way_in_which_a_write_is_damaged():
    found = set()

    def append(folder):
        with open(folder / "log", "ab") as file:
            file.write(b"n" * 1535)

    cut(
        append,
        lambda folder: found.add((folder / "log").read_bytes()),
        lambda folder: (folder / "log").write_bytes(b"o"),
    )
    torn = b"n" * 511 + bytes(512) + b"n" * 512
    assert found == {b"o" + rest for rest in (b"", b"n" * 767, b"n" * 1535, bytes(1535), torn)}


@pytest.mark.parametrize("flag", [0, getattr(os, "O_DSYNC", 0)])
def test_a_descriptor_that_syncs_each_write(flag):
    def save(folder):
        os.writev(os.open(folder / "data.json", os.O_WRONLY | flag), [b'{"version"', b": 2}"])

    assert cut(save, is_new_once_saved).ok == bool(flag)


@pytest.mark.long
def test_a_new_folder_needs_its_parent_synced():
    def save(folder, sync_parent):
        (folder / "inner").mkdir()
        jobs.save_durably(folder / "inner")
        if sync_parent:
            jobs.sync(folder)

    def is_there(folder, returned):
        return not returned or is_new_once_saved(folder / "inner", returned)

    assert "the creation of inner" in str(cut(partial(save, sync_parent=False), is_there, sample=4))
    assert cut(partial(save, sync_parent=True), is_there, sample=4)


@pytest.mark.long
def test_a_move_by_copy_and_removal_can_lose_both():
    def move(folder):
        shutil.copy2(folder / "data.json", folder / "copy")
        os.remove(folder / "data.json")

    def is_somewhere(folder):
        return any(path.read_text() == json.dumps(jobs.OLD) for path in folder.iterdir())

    assert "os.remove" in cut(move, is_somewhere).violations[0].source


def test_mmap_and_files_elsewhere_are_mentioned(tmp_path):
    def save(folder, flush):
        (tmp_path / "elsewhere").write_text("kept")
        with open(folder / "data.json", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
            memory[-2] = ord("2")
            if flush:
                memory.flush()

    report = cut(partial(save, flush=True), is_new_once_saved)
    assert report.ok
    assert "data.json: writes through mmap" in report.note
    assert f"outside its folder: {tmp_path / 'elsewhere'}" in report.note
    assert not cut(partial(save, flush=False), is_new_once_saved)


def test_a_job_that_writes_only_elsewhere_is_refused(tmp_path):
    def save():
        (tmp_path / "data.json").write_text("never synced")

    with pytest.raises(ValueError, match="changes no file in the trial's folder"):
        cut(save, lambda: True)


def test_an_injected_fault_hits_the_job_and_not_the_tracer():
    with inject("os.fsync", returns=None), inject("os.readlink", raises=RuntimeError):
        assert "No fsync" in str(cut(jobs.save_durably, jobs.is_old_or_new))


def test_a_job_that_changes_no_file_is_refused():
    with pytest.raises(ValueError, match="changes no file"):
        cut(jobs.loop, jobs.is_old_or_new)


@contextmanager
def open_accounts(folder, journal, synchronous):
    with closing(sqlite3.connect(folder / "accounts.db", isolation_level=None)) as database:
        database.execute(f"PRAGMA synchronous = {synchronous}")
        database.execute(f"PRAGMA journal_mode = {journal}")
        yield database


@pytest.mark.parametrize(
    ("journal", "synchronous", "is_atomic", "is_durable"),
    [
        ("WAL", "FULL", True, True),
        ("WAL", "OFF", False, False),
        # The commit is the removal of the journal, whose folder only EXTRA syncs.
        pytest.param("DELETE", "FULL", True, False, marks=pytest.mark.long),
        pytest.param("DELETE", "EXTRA", True, True, marks=pytest.mark.long),
        pytest.param("DELETE", "OFF", False, False, marks=pytest.mark.long),
        pytest.param("TRUNCATE", "FULL", True, True, marks=pytest.mark.long),
    ],
)
def test_sqlite(journal, synchronous, is_atomic, is_durable, request):
    def prepare(folder):
        with open_accounts(folder, journal, "OFF") as database:
            database.executescript("CREATE TABLE a AS SELECT 10 n; CREATE TABLE b AS SELECT 0 n")

    def transfer(folder):
        with open_accounts(folder, journal, synchronous) as database:
            database.executescript("BEGIN; UPDATE a SET n = 9; UPDATE b SET n = 1; COMMIT")

    def check(folder, returned):
        with open_accounts(folder, journal, "OFF") as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            balances = database.execute("SELECT a.n, b.n FROM a, b").fetchone()
        assert balances in ((10, 0), (9, 1))
        return balances == (9, 1) or not returned

    report = cut(transfer, check, prepare, sample=None if request.config.getoption("long") else 20)
    assert all(each.error is None for each in report.violations) == is_atomic
    assert report.ok == is_durable
    assert "mmap" not in report.note
