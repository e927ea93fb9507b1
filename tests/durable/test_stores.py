"""One suite for all three stores, then what is special to each."""

import copy
import os
import pickle
import sqlite3
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from ftguard import InProgress, Journal, StoreError, checkpointed, checkpoints, idempotent_section
from ftguard.durable import MemoryStore, PostgresStore, SQLiteStore, _admin, _inspection
from ftguard.durable.stores._owners import Claim, is_alive
from ftguard.durable.stores._rows import Entry, Record
from tests.durable.support import Boom, addresses, damage, raised, sql

ENTRY = Entry.new("checkpoint", "job", "")
LOADED = []


class Trap:
    def __reduce__(self):
        return _spring, ()


def _spring():
    LOADED.append(True)


def claimed(store):
    claim = Claim(store, ENTRY, "job")
    assert claim.take(store._entry(ENTRY.id))
    return claim


def record(seq, value="value"):
    return Record.of(ENTRY.id, "part", seq, value)


def counter(store):
    runs = []
    guard = idempotent_section(key="n", store=store, name="counter")
    return guard(lambda n: runs.append(n) or bytes(n)), runs


def test_records_come_back_in_order_with_their_codec(any_store):
    claim = claimed(any_store)
    claim.write([record(n, n) for n in range(260)], [("part", 0, 0)])
    claim.write([record(260, lambda: "from dill")])
    claim.write(drop=[("part", 0, 1)])
    *plain, last = (found.verified() for found in any_store._records(ENTRY.id, "part", -1))
    assert [found.value() for found in plain] == list(range(2, 260))
    assert (plain[0].codec, last.codec, last.value()()) == ("pickle", "dill", "from dill")
    claim.remove()
    claim.let_go()
    assert (any_store._entries(), addresses(any_store)) == ([], [])


def test_a_displaced_owner_can_do_nothing(any_store):
    first = claimed(any_store)
    stale, second = first.entry, claimed(any_store)
    second.write([record(1, "second")])
    for act in (first.remove, lambda: first.append(record(1)), lambda: first.write([record(1)])):
        with pytest.raises(InProgress, match="taken over"):
            act()
    assert not Claim(any_store, ENTRY, "job").take(stale)
    assert not Claim(any_store, ENTRY, "job").take(None)
    first.leave()
    assert is_alive(any_store, any_store._entry(ENTRY.id))
    assert any_store._record(ENTRY.id, "part", 1).value() == "second"
    second.let_go()
    assert not is_alive(any_store, any_store._entry(ENTRY.id))


def test_a_write_is_all_or_nothing(any_store):
    claim = claimed(any_store)
    claim.write([record(1)])
    with pytest.raises(StoreError, match="failed"):
        claim.write([record(2), record(3)._replace(codec=None)], [("part", 1, 1)], status="x")
    assert addresses(any_store) == [("part", 1)]
    assert any_store._entry(ENTRY.id) == claim.entry
    claim.leave()


def test_damage_to_any_column_is_noticed_and_never_means_absent(any_store):
    call, runs = counter(any_store)
    call(1)
    changes = [("records", name, "x") for name in ("entry", "part", "codec", "script", "detail")]
    changes += [("records", "payload", b"x"), ("records", "seq", 9), ("records", "checksum", "x")]
    changes += [("entries", name, "x") for name in ("id", "status", "owner", "detail")]
    for table, column, wrong in [*changes, ("entries", "expires", 1.0)]:
        ((right,),) = any_store._query(f"SELECT {column} FROM ftguard_{table}")
        sql(any_store, f"UPDATE ftguard_{table} SET {column} = ?", wrong)
        with pytest.raises(StoreError, match="damaged"):
            call(1)
        assert list(_inspection.problems(any_store))
        assert _admin.purge_expired(any_store) == 0
        sql(any_store, f"UPDATE ftguard_{table} SET {column} = ?", right)
    assert (call(1), runs, list(_inspection.problems(any_store))) == (b"\0", [1], [])


def test_threads_share_a_store(any_store):
    call, runs = counter(any_store)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, sorted([1, 2, 3] * 4))) == sorted(map(bytes, [1, 2, 3] * 4))
    assert sorted(runs) == [1, 2, 3]


def test_checkpoints_and_journals_work_on_it(any_store):
    seen = []

    @checkpointed(any_store)
    def job():
        for item in checkpoints(range(3), seen, every=1):
            if item == 2 and fail:
                raise Boom
            seen.append(item)

    fail = True
    raised(Boom, job)
    fail = False
    job()
    assert seen == [0, 1, 2]
    for expected in ([], [7], [7, 7]):
        with Journal("list", [], any_store) as journal:
            append = journal.transaction(list.append)
            assert journal.state == expected
            append(7)


def test_a_newer_format_is_refused(place):
    kind = PostgresStore if "://" in place else SQLiteStore
    with kind(place) as first, pickle.loads(pickle.dumps(first)) as second:
        sql(first, "UPDATE ftguard_format SET version = 3")
        with pytest.raises(StoreError, match=r"format 3.*upgrade ftguard"):
            second._entries()
        sql(first, "DELETE FROM ftguard_format")
        with pytest.raises(StoreError, match="lost its format"):
            second._entries()


@pytest.mark.parametrize(
    ("writer", "reader", "message"),
    [("a", "b", "another FTGUARD_SECRET"), ("", "b", "not signed"), ("a", "", "is signed")],
)
def test_nothing_is_unpickled_without_the_right_signature(
    writer, reader, message, store, monkeypatch
):
    runs = []
    call = idempotent_section(key="n", store=store, name="t")(lambda n: runs.append(n) or Trap())
    monkeypatch.setenv("FTGUARD_SECRET", writer)
    call(1)
    LOADED.clear()
    monkeypatch.setenv("FTGUARD_SECRET", reader)
    with pytest.raises(StoreError, match=message):
        call(1)
    assert not LOADED
    monkeypatch.setenv("FTGUARD_SECRET", writer)
    call(1)
    assert (LOADED, runs) == ([True], [1])


def test_sqlite_is_durable_and_private(tmp_path):
    with SQLiteStore(tmp_path / "new" / "store.db") as store:
        claim = claimed(store)
        assert store._query("PRAGMA journal_mode") == [("wal",)]
        assert store._query("PRAGMA synchronous") == [(2,)]
        paths = [tmp_path / "new", *(tmp_path / "new").iterdir()]
        assert sorted(stat.S_IMODE(path.stat().st_mode) for path in paths) == [0o600] * 4 + [0o700]
        claim.leave()


def test_a_full_disk_keeps_earlier_data(tmp_path):
    with SQLiteStore(tmp_path / "store.db") as store:
        call, runs = counter(store)
        call(1)
        store._query("PRAGMA max_page_count = 16")
        with pytest.raises(StoreError, match=r"in doubt.*disk is full") as caught:
            call(100_000)
        assert caught.value.result == bytes(100_000)
        assert (call(1), runs, list(_inspection.problems(store))) == (b"\0", [1, 100_000], [])


@pytest.mark.parametrize("content", ["byte", "text", "database", "folder"])
def test_a_file_that_is_no_store_is_left_alone(content, tmp_path):
    path = tmp_path / "precious"
    if content == "database":
        with closing(sqlite3.connect(path)) as other:
            other.execute("CREATE TABLE customers (name)")
    else:
        path.write_text("x" if content == "byte" else "text " * 500)
    before = path.read_bytes()
    with pytest.raises(StoreError, match="not an ftguard store"):
        counter(tmp_path if content == "folder" else path)[0](1)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["precious"])


def test_a_path_under_a_file_and_a_locked_store(tmp_path):
    with SQLiteStore(tmp_path / "s.db", timeout=0.01) as store:
        counter(store)[0](1)
        with pytest.raises(StoreError, match="cannot be created"):
            counter(tmp_path / "s.db" / "inner.db")[0](1)
        with closing(sqlite3.connect(tmp_path / "s.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            with pytest.raises(StoreError, match="kept locked"):
                counter(store)[0](2)


def test_writes_never_go_to_a_deleted_file(tmp_path):
    with SQLiteStore(tmp_path / "store.db") as store:
        claim = claimed(store)
        for path in tmp_path.iterdir():
            path.unlink()
        with pytest.raises(InProgress, match="purged"):
            claim.append(record(1))
        claim.leave()


def test_the_default_place_outlasts_a_chdir(tmp_path, monkeypatch):
    monkeypatch.delenv("FTGUARD_STORE")
    monkeypatch.chdir(tmp_path)
    call, runs = counter(None)
    assert os.listdir() == []
    call(1)
    monkeypatch.chdir(".ftguard")
    call(1)
    assert runs == [1] and "store.db" in os.listdir()


@pytest.mark.parametrize(
    "wrong", [7, "", ":memory:", "mysql://me:hunter2@db/x", "host=db password=hunter2"]
)
def test_a_wrong_store_fails_at_decoration(wrong):
    with pytest.raises((TypeError, ValueError), match="postgresql://") as caught:
        checkpointed(store=wrong)
    assert "hunter2" not in str(caught.value)


def test_a_memory_store_is_shared_by_copies_and_stays_in_its_process():
    with MemoryStore() as store:
        counter(store)[0](1)
    assert copy.deepcopy(store) is store and len(addresses(store)) == 1
    with pytest.raises(TypeError, match="another process"):
        pickle.dumps(store)


def test_an_interrupt_in_mid_write_leaves_the_store_usable(any_store):
    def interrupted():
        any_store._execute("DELETE FROM ftguard_records")
        raise KeyboardInterrupt

    call, runs = counter(any_store)
    call(1)
    raised(KeyboardInterrupt, any_store._transact, interrupted)
    other = threading.Thread(target=call, args=(1,))
    other.start()
    other.join()
    assert runs == [1]
    damage(any_store)
    raised(StoreError, call, 1)
