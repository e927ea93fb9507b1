"""What people do to a SQLite store's files while it is in use, and after a kill."""

import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from ftguard import InDoubt, InProgress, Journal, StoreError, idempotent_section
from ftguard.durable import SQLiteStore, _admin, _inspection
from ftguard.durable.stores import _sqlite_file
from ftguard.durable.stores._waiting import Unavailable
from tests.durable.support import python, raised

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's file locks")

WRITER = """
import os, shutil, subprocess, sys
from ftguard import Journal
journal = Journal("numbers", [], sys.argv[1])
append = journal.transaction(list.append)
def add(count):
    for _ in range(count):
        append(journal.position)
def visit():
    code = "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('VACUUM'); c.close()"
    subprocess.run([sys.executable, "-S", "-c", code, sys.argv[1]], check=True)
exec(sys.argv[2])
os.kill(os.getpid(), 9)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data" / "store.db"


@pytest.fixture(scope="module")
def _killed(tmp_path_factory):
    path = tmp_path_factory.mktemp("killed") / "store.db"
    with numbers(path, 2)[0]:
        pass
    python("-c", WRITER, path, "add(3)", status=-9)
    return path.parent


@pytest.fixture
def killed(_killed, path):
    """A store with two transactions in its file, and three more in its log."""
    shutil.copytree(_killed, path.parent)
    return path


def numbers(store, count=0):
    journal = Journal("numbers", [], SQLiteStore(store) if isinstance(store, Path) else store)
    append = journal.transaction(list.append)
    for _ in range(count):
        append(journal.position)
    if count and isinstance(store, Path):
        journal.close()
        journal._store.open().close()
        return numbers(store)
    return journal, append


def stored(path):
    return numbers(path)[0].replay()


def beside(path, suffix):
    return Path(f"{path}{suffix}")


def test_a_program_may_copy_its_own_folder(path, tmp_path):
    steps = f"add(2); shutil.copytree({str(path.parent)!r}, {str(tmp_path / 'copy')!r})"
    python("-c", WRITER, path, f"{steps}; visit(); add(3)", status=-9)
    assert stored(path) == [0, 1, 2, 3, 4]
    assert stored(tmp_path / "copy" / "store.db") == [0, 1]


def test_a_copy_in_mid_write_lets_no_other_writer_in(path, tmp_path):
    code = f"""
from ftguard import Journal, StoreError
from ftguard.durable import SQLiteStore
try:
    Journal("other", store=SQLiteStore({str(path)!r}, timeout=0.1)).state
except StoreError as error:
    print(error)"""

    def in_transaction():
        shutil.copytree(path.parent, tmp_path / "copy")
        return python("-c", code)

    with SQLiteStore(path) as store:
        assert "kept locked" in store._transact(in_transaction)


@pytest.mark.parametrize("suffixes", [["-wal"], ["-shm"], ["-wal", "-shm", "-owners"]])
def test_side_files_that_are_deleted_in_use_lose_nothing(suffixes, path, tmp_path):
    with SQLiteStore(path) as store, SQLiteStore(path) as other:
        journal, append = numbers(store, 2)
        assert other._entries()
        for suffix in suffixes:
            beside(path, suffix).unlink()
        append(2)
        assert numbers(other)[0].replay() == [0, 1, 2]
        shutil.copytree(path.parent, tmp_path / "as after a kill")
        assert stored(tmp_path / "as after a kill" / "store.db") == [0, 1, 2]
        journal.close()


def test_a_log_that_is_deleted_in_mid_write_is_rescued(path):
    with SQLiteStore(path) as store:
        store._entries()

        def write():
            beside(path, "-wal").unlink()
            store._execute("UPDATE ftguard_format SET oldest = 1")

        store._transact(write)
        with SQLiteStore(path) as other:
            assert other._has_old_keys


def test_nobody_opens_a_store_whose_live_log_is_gone(path):
    with SQLiteStore(path) as store:
        journal, _ = numbers(store, 2)
        beside(path, "-wal").unlink()
        assert "lacks its latest commits" in str(raised(StoreError, stored, path))
        journal.close()
    assert stored(path) == [0, 1]


@pytest.mark.parametrize("stale", [False, True])
def test_a_replaced_log(stale, path, tmp_path):
    with SQLiteStore(path) as store:
        journal, append = numbers(store, 1)
        shutil.copy(beside(path, "-wal"), tmp_path / "earlier")
        if stale:
            append(1)
        os.replace(tmp_path / "earlier", beside(path, "-wal"))
        if stale:
            for _ in range(2):
                assert "replaced" in str(raised(StoreError, append, 2))
        else:
            append(1)
            assert journal.replay() == [0, 1]
        journal.close()


def test_a_live_owner_outlasts_the_owners_file(path):
    code = f"""
import ftguard
try:
    ftguard.idempotent_section(key="n", store={str(path)!r}, name="s", max_wait=0)(lambda n: n)(1)
except ftguard.FtguardError as error:
    print(type(error).__name__)"""

    @idempotent_section(key="n", store=path, name="s")
    def section(n):
        beside(path, "-owners").unlink()
        return python("-c", code)

    assert section(1) == "InProgress\n"


def test_a_copy_of_the_folder_has_no_live_owners(path, tmp_path):
    @idempotent_section(key="n", store=path, name="s")
    def section(n):
        shutil.copytree(path.parent, tmp_path / "copy")
        in_copy = idempotent_section(key="n", store=tmp_path / "copy" / "store.db", name="s")
        raised(InDoubt, in_copy(lambda n: n), n)

    section(1)


def test_a_file_that_is_moved_without_its_log_is_refused(killed, tmp_path):
    moved = Path(shutil.copy(killed, tmp_path / "moved.db"))
    before = moved.read_bytes()
    for use in (stored, lambda path: numbers(path, 1)):
        message = str(raised(StoreError, use, moved))
        assert "moved.db-wal" in message
    assert moved.read_bytes() == before
    shutil.copy(beside(killed, "-wal"), beside(moved, "-wal"))
    assert stored(moved) == [0, 1, 2, 3, 4]
    beside(moved, "-wal").unlink()
    with closing(sqlite3.connect(moved)) as connection:
        connection.executescript(message.split("`")[1])
    assert stored(moved) == [0, 1]


def test_an_early_format_1_file_without_its_log_is_no_new_store(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db", isolation_level=None)) as old:
        old.executescript("PRAGMA journal_mode = WAL; CREATE TABLE ftguard_format (version)")
        shutil.copy(tmp_path / "old.db", tmp_path / "moved.db")
    assert "moved.db-wal" in str(raised(StoreError, numbers, tmp_path / "moved.db", 1))


@pytest.mark.parametrize("way", ["close", "backup", "vacuum"])
def test_what_other_sqlite_programs_leave_is_whole(way, killed, tmp_path):
    copy = tmp_path / "copy.db"
    with closing(sqlite3.connect(killed)) as other:
        other.execute("SELECT * FROM ftguard_format").fetchall()
        if way == "backup":
            with closing(sqlite3.connect(copy)) as target:
                other.backup(target)
        elif way == "vacuum":
            other.execute("VACUUM INTO ?", (str(copy),))
    if way == "close":
        shutil.copy(killed, copy)
    assert stored(copy) == [0, 1, 2, 3, 4]


def test_the_log_stays_short_and_the_file_stays_marked(path, tmp_path, monkeypatch):
    monkeypatch.setattr(_sqlite_file, "_LOG_BYTES", 50_000)
    monkeypatch.setattr(_sqlite_file, "_LOOK_AT_LOG_EVERY", 0)
    with SQLiteStore(path) as store, numbers(store, 40)[0]:
        assert beside(path, "-wal").stat().st_size < 100_000
        raised(StoreError, stored, Path(shutil.copy(path, tmp_path)))
    assert sorted(os.listdir(path.parent)) == ["store.db", "store.db-owners"]
    assert stored(Path(shutil.copy(path, tmp_path))) == list(range(40))


def test_replay_creates_and_changes_nothing(path, tmp_path):
    assert "no store at" in str(raised(StoreError, stored, path))
    assert not path.parent.exists()
    numbers(path, 2)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    assert stored(path) == [0, 1]
    assert "no journal called 'typo'" in str(raised(StoreError, Journal("typo", [], path).replay))
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def test_read_only_copies_can_be_replayed(killed):
    code = """
import os, shutil, socket, sys, tempfile
from ftguard import Journal
from ftguard.durable import SQLiteStore
def replay(path):
    journal = Journal("numbers", [], path)
    journal.transaction(list.append)
    return len(journal.replay())
with tempfile.TemporaryDirectory() as top:
    os.chmod(top, 0o755)
    for name in ("all", "unindexed", "closed"):
        shutil.copytree(sys.argv[1], f"{top}/{name}")
    os.unlink(f"{top}/unindexed/store.db-shm")
    with SQLiteStore(f"{top}/closed/store.db") as store:
        store._entries()
    replay(f"{top}/closed/store.db")
    os.system(f"chmod -R a=rX {top}/*")
    user = os.getuid()
    os.setresuid(user or 65534, user or 65534, user)  # root may write anywhere
    print(*(replay(f"{top}/{name}/store.db") for name in os.listdir(top)))
    os.setuid(user)"""
    assert python("-c", code, killed.parent) == "5 5 5\n"


@pytest.mark.parametrize("old", [False, True])
def test_deleted_work_gives_its_space_back(old, path):
    if old:
        path.parent.mkdir()
        shutil.copy(Path(__file__).with_name("format-1.db"), path)
    with SQLiteStore(path) as store:
        idempotent_section(key="n", store=store, name="big")(lambda n: bytes(n))(6_000_000)
        _admin.purge(store, store._entries()[-1].id, force=False)
        assert path.stat().st_size < 200_000
        with Journal("big", [], store) as journal:
            journal.transaction(lambda state, data: None)(bytes(6_000_000))
            journal.compact()
        assert sum(file.stat().st_size for file in path.parent.iterdir()) < 5_000_000
        assert not list(_inspection.problems(store, signatures=False))


def test_a_journal_does_not_go_on_from_a_backup_that_was_put_under_it(path, tmp_path):
    with SQLiteStore(path) as store:
        journal, append = numbers(store, 1)
        with closing(sqlite3.connect(path)) as live, closing(sqlite3.connect(":memory:")) as copy:
            live.backup(copy)
            append(1)
            copy.backup(live)
        raised(InProgress, append, 2)
        assert not isinstance(raised(StoreError, append, 2), Unavailable)
        journal.close()
    assert stored(path) == [0]


def test_a_file_that_is_moved_away_in_use_is_not_followed_by_a_new_store(path, tmp_path):
    with SQLiteStore(path) as store:
        noise = idempotent_section(key="n", store=store, name="noise")(lambda n: os.urandom(n))
        first = noise(8)
        path.rename(tmp_path / "moved.db")
        assert "move it back" in str(raised(StoreError, noise, 8))
        (tmp_path / "moved.db").rename(path)
        assert noise(8) == first


def test_a_log_that_was_left_behind_is_kept(killed, tmp_path):
    moved = killed.rename(tmp_path / "moved.db")
    with pytest.warns(RuntimeWarning, match="lacks the commits"):
        numbers(killed, 1)
    (log,) = killed.parent.glob("*.orphaned-*")
    log.rename(beside(moved, "-wal"))
    assert (stored(moved), stored(killed)) == ([0, 1, 2, 3, 4], [0])


@pytest.mark.parametrize("in_use", [False, True])
def test_a_backup_that_is_moved_into_place_never_gets_the_old_log(
    in_use, killed, tmp_path, command
):
    numbers(tmp_path / "other.db", 1)
    command("backup", backup := str(tmp_path / "backup.db"), "--store", str(tmp_path / "other.db"))
    with SQLiteStore(killed) as store:
        assert not in_use or store._entries()
        os.replace(backup, killed)
        if not in_use:
            assert "would damage it" in str(raised(StoreError, store._entries))
            beside(killed, "-wal").unlink()
        assert not list(_inspection.problems(store))
    assert stored(killed) == [0]
