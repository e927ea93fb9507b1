"""`crash_test` and `sweep`, turned on ftguard's own stores."""

import os
import re
import sqlite3
from itertools import pairwise

import pytest

import ftguard
from ftguard.durable import _inspection, _saved_state
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._open import StoreChoice
from ftguard.faults import InvariantBroken, crash_test, inject, sweep
from tests.durable.conftest import postgres_admin, postgres_url  # noqa: F401
from tests.faults import crash_jobs as jobs
from tests.faults.crash import needs_tracing

DURABLE = ["ftguard.durable", jobs.__name__]
LONG = [pytest.mark.long, pytest.mark.timeout(1800)]


def store_is_sound(folder, faults=1):
    with StoreChoice(jobs.store_in(folder)["store"]).open() as store:
        if isinstance(store, ftguard.durable.SQLiteStore) and not os.path.exists(store._path):
            return
        assert list(_inspection.problems(store)) == []


def nothing_acknowledged_is_lost(folder, faults=1):
    store_is_sound(folder)
    bank, _ = jobs.open_bank(folder)
    with bank:
        acknowledged = int([0, *jobs.lines(folder / "acknowledged")][-1])
        assert bank.state["a"] + bank.state["b"] == 10
        assert 0 <= bank.state["b"] - acknowledged <= faults


def summed(folder, result, faults=1):
    assert result == [0, 1, 2]
    steps = list(pairwise(map(int, jobs.lines(folder / "work"))))
    # A fault repeats one item at most, and a job that had finished starts afresh.
    assert all(second in (first, (first + 1) % 3) for first, second in steps)
    assert sum(first == second for first, second in steps) <= faults


def charged_once(folder, result, faults=1):
    assert (result, jobs.lines(folder / "charges")) == ("receipt", ["a"])


def banked(folder, result, faults=1):
    assert result == {"a": 7, "b": 3}


SCENARIOS = pytest.mark.parametrize(
    ("job", "meanwhile", "in_the_end"),
    [
        pytest.param(jobs.summing, store_is_sound, summed, id="checkpoints"),
        pytest.param(jobs.charging, store_is_sound, charged_once, id="idempotent"),
        pytest.param(jobs.banking, nothing_acknowledged_is_lost, banked, id="journal"),
    ],
)


@SCENARIOS
@pytest.mark.parametrize(
    "how",
    [
        # With only the job's lines in scope, the points are those and the store's statements.
        pytest.param({"sample": 12}, id="statements"),
        pytest.param({"sample": None, "modules": DURABLE}, id="every-line", marks=LONG),
        pytest.param({"sample": None, "kills": 3}, id="recovery-too", marks=LONG),
    ],
)
def test_killed(job, meanwhile, in_the_end, how, setup=None):
    faults = how.get("kills", 1)
    report = crash_test(
        job,
        setup=setup,
        after_kill=lambda folder: meanwhile(folder, faults),
        after_rerun=lambda folder, result: in_the_end(folder, result, faults),
        **how,
    )
    print(report)
    assert report.runs == (how["sample"] or report.points) >= 12


@SCENARIOS
@needs_tracing
@pytest.mark.parametrize("fault", ["power", "disk-full"])
@pytest.mark.parametrize(
    "how",
    [
        pytest.param({"sample": 13}, id="sample"),
        pytest.param({"sample": None}, id="every-call", marks=LONG),
        pytest.param({"sample": 200, "kills": 3}, id="recovery-too", marks=LONG),
    ],
)
def test_power_cut_or_full_disk(job, meanwhile, in_the_end, fault, how):
    faults = how.get("kills", 1)
    report = crash_test(
        job,
        fault=fault,
        after_kill=lambda folder: meanwhile(folder, faults),
        after_rerun=lambda folder, result: in_the_end(folder, result, faults),
        **how,
    )
    print(report)
    assert report.runs >= 12
    assert not re.search("mmap|outside|not seen", report.note)


@needs_tracing
@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("fault", ["kill", "power", "disk-full"])
def test_a_checkpoint_with_a_file_of_its_own(fault):
    side_files = []

    def check(folder):
        side_files.extend(folder.parent.glob("store.db-data-*"))
        store_is_sound(folder)

    def job(folder):
        _saved_state.LARGE = 1000  # in the job's own process
        return jobs.summing(folder, ballast=5000)

    print(crash_test(job, fault=fault, after_kill=check, after_rerun=summed, sample=60))
    assert side_files


@needs_tracing
def test_these_checks_notice_a_store_that_does_not_sync():
    def banking_without_syncs(folder):
        connect = sqlite3.connect

        def ignore_the_setting(action, name, *_):
            is_it = action == sqlite3.SQLITE_PRAGMA and name.lower() == "synchronous"
            return sqlite3.SQLITE_IGNORE if is_it else sqlite3.SQLITE_OK

        def connect_unsafely(*args, **kwargs):
            connection = connect(*args, **kwargs)
            connection.execute("PRAGMA synchronous = OFF")
            connection.set_authorizer(ignore_the_setting)
            return connection

        sqlite3.connect = connect_unsafely
        return jobs.banking(folder)

    with pytest.raises(InvariantBroken, match=r"No fsync of .*store\.db"):
        crash_test(
            banking_without_syncs, after_kill=nothing_acknowledged_is_lost, fault="power", sample=4
        )


@SCENARIOS
@pytest.mark.postgres
@pytest.mark.long
@pytest.mark.timeout(1800)
def test_killed_on_postgres(job, meanwhile, in_the_end, postgres_url):  # noqa: F811
    how = {"sample": 60, "modules": ["ftguard.durable.stores", jobs.__name__]}
    test_killed(job, meanwhile, in_the_end, how, lambda to: (to / "url").write_text(postgres_url))


@SCENARIOS
@pytest.mark.parametrize(
    ("after", "mode"),
    [
        (False, "from_then_on"),
        pytest.param(True, "once", marks=pytest.mark.long),
        pytest.param(False, "once", marks=pytest.mark.long),
        pytest.param(True, "from_then_on", marks=pytest.mark.long),
    ],
)
def test_each_statement_fails(job, meanwhile, in_the_end, after, mode):
    def check(folder):
        meanwhile(folder)
        in_the_end(folder, job(folder))

    error = sqlite3.OperationalError("disk I/O error")
    report = sweep(
        job,
        Store._execute,
        raises=error,
        after=after,
        mode=mode,
        allow=ftguard.StoreError,
        check=check,
    )
    print(report)
    assert report.runs >= 15


def test_these_checks_notice_a_journal_that_loses_its_log():
    with inject(Store._append, returns=True), pytest.raises(ValueError, match="after_kill raised"):
        crash_test(jobs.banking, after_kill=nothing_acknowledged_is_lost)
