"""`ftguard store backup` and `restore`, and `list` on a large store."""

import json
import os
import shutil
from pathlib import Path

import pytest

from ftguard import InDoubt, InProgress, Journal, StoreError, idempotent_section
from ftguard.cli import _store
from ftguard.durable import _backup, _inspection
from ftguard.durable.stores import _base, _chunks
from ftguard.durable.stores._open import StoreChoice
from tests.durable.conftest import PGBOUNCER, POSTGRES
from tests.durable.support import damage, raised


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 400)
    monkeypatch.setattr(_base, "LARGEST_ROW", 1000)
    monkeypatch.setattr(_backup, "_BATCH_ROWS", 2)
    monkeypatch.setattr(_inspection, "PAGE_ROWS", 3)


@pytest.fixture(params=["sqlite", POSTGRES, PGBOUNCER])
def place(request, tmp_path):
    is_file = request.param == "sqlite"
    url = str(tmp_path / "store.db") if is_file else request.getfixturevalue(f"{request.param}_url")
    with StoreChoice(url).open():
        yield url


@pytest.fixture
def file(tmp_path):
    return str(tmp_path / "backups" / "night.db")


def users_of(store):
    journal = Journal("list", [], store)
    noise = idempotent_section(key="size", store=store, name="noise")(lambda size: os.urandom(size))
    return journal, journal.transaction(list.append), noise


def test_a_store_moves_between_databases_with_its_signatures(
    place, file, tmp_path, command, monkeypatch
):
    monkeypatch.setenv("FTGUARD_SECRET", "secret")
    first, last = str(tmp_path / "first.db"), str(tmp_path / "last.db")
    journal, append, noise = users_of(first)
    results = {size: noise(size) for size in (1, 2, 3, 4, 2000)}
    with journal:
        append(results[2000])
        monkeypatch.delenv("FTGUARD_SECRET")
        assert "entries: 6, records: 7, problems: 0" in command("backup", file, "--store", first)
    command("restore", file, "--store", place)
    command("backup", file, "--store", place)
    assert "entries: 6, records: 7" in command("restore", file, "--store", last)
    assert os.listdir(Path(file).parent) == ["night.db"] and os.stat(file).st_mode & 0o77 == 0
    monkeypatch.setenv("FTGUARD_SECRET", "secret")
    for store in (place, last):
        journal, append, noise = users_of(store)
        with journal:
            assert journal.state == [results[2000]]
        assert {size: noise(size) for size in results} == results
        assert "problems: 0" in command("verify", "--store", store)


def test_a_backup_is_one_moment_of_a_store_that_goes_on(place, file, command, monkeypatch):
    journal, append, noise = users_of(place)
    copy_rows = _backup._copy_rows

    def overtaken(*args):
        append(2)
        journal.compact()  # drops the big transaction
        noise(1)
        copy_rows(*args)

    with journal:
        append(bytes(2000))
        monkeypatch.setattr(_backup, "_copy_rows", overtaken)
        assert "entries: 1, records: 2, problems: 0" in command("backup", file, "--store", place)
    assert users_of(file)[0].replay() == [bytes(2000)]


def test_a_key_that_was_running_is_in_doubt_in_the_backup(place, file, command):
    @idempotent_section(key="size", store=place, name="noise")
    def running(size):
        command("backup", file, "--store", place)
        command("restore", file, "--store", place, "--force")
        raised(InDoubt, users_of(file)[2], size)

    raised(InProgress, running, 1)
    raised(InDoubt, running, 1)


def test_restore_replaces_nothing_unless_forced(place, file, command):
    _journal, append, noise = users_of(place)
    append(1)
    command("backup", file, "--store", place)
    append(2), noise(2000)
    assert "--force" in command("restore", file, "--store", place, status=2)
    append(3)
    command("restore", file, "--store", place, "--force")
    raised(InProgress, append, 4)
    assert "has 1 of the 3" in str(raised(StoreError, append, 4))
    with users_of(place)[0] as again:
        assert again.state == [1]
    assert not list(Path(file).parents[1].glob("*-data-*"))


def test_a_restore_that_fails_changes_nothing(place, file, command, monkeypatch):
    noise = users_of(place)[2]
    noise(1)
    command("backup", file, "--store", place)
    later = noise(2)

    def failing(store):
        raise StoreError("unreadable")

    monkeypatch.setattr(_backup, "_all_records", failing)
    command("restore", file, "--store", place, "--force", status=2)
    assert noise(2) == later
    before = Path(file).read_bytes()
    command("backup", file, "--store", place, status=2)
    assert (Path(file).read_bytes(), os.listdir(Path(file).parent)) == (before, ["night.db"])


def test_damage_is_told_and_never_replaces_a_good_backup(file, tmp_path, command):
    place, other, new = (str(tmp_path / name) for name in ("store.db", "other.db", "new.db"))
    result = users_of(place)[2](1)
    command("backup", file, "--store", place)
    with StoreChoice(place).open() as store:
        damage(store)
    assert "is kept" in command("backup", file, "--store", place, status=2)
    assert "problems: 1" in command("backup", other, "--store", place, status=1)
    assert "is damaged" in command("restore", other, "--store", new, status=2)
    assert not os.path.exists(new)
    Path(place).write_bytes(b"garbage " * 1000)
    command("restore", file, "--store", place, status=2)
    assert "was moved to" in command("restore", file, "--store", place, "--force")
    assert users_of(place)[2](1) == result
    assert [path.stat().st_size for path in tmp_path.glob("*.damaged-*")] == [8000]


def test_only_a_backup_is_overwritten_or_restored(file, tmp_path, command):
    place, notes = str(tmp_path / "store.db"), tmp_path / "notes.txt"
    assert "no store at" in command("backup", file, "--store", place, status=2)
    assert "no store at" in command("restore", file, "--store", place, status=2)
    assert os.listdir(tmp_path) == []
    users_of(place)[2](1)
    notes.write_text("precious " * 100)
    for wrong in (place, str(notes), str(tmp_path)):
        assert "not a backup" in command("backup", wrong, "--store", place, status=2)
    assert "not an ftguard" in command("restore", str(notes), "--store", place, "--force", status=2)
    assert "store itself" in command("restore", place, "--store", place, "--force", status=2)
    assert "is a file" in command("backup", "postgresql://127.0.0.1/x", "--store", place, status=2)
    assert notes.read_text() == "precious " * 100


def test_a_format_1_store_is_backed_up_without_being_changed(place, file, tmp_path, command):
    old = Path(shutil.copy(Path(__file__).with_name("format-1.db"), tmp_path))
    before = old.read_bytes()
    command("backup", file, "--store", str(old))
    command("restore", file, "--store", place)
    assert command("list", "--store", place) == command("list", "--store", str(old))
    assert old.read_bytes() == before and StoreChoice(place).open()._has_old_keys


def test_a_long_list_is_printed_as_it_is_read(place, command, monkeypatch):
    noise = users_of(place)[2]
    for size in (7, 6, 5, 4, 3, 2, 2000):
        noise(size)
    table = command("list", "--store", place)
    monkeypatch.setattr(_store, "_LARGEST_TABLE", 2)
    lines = command("list", "--store", place).splitlines()
    assert [line.split() for line in lines[1:]] == [
        line.split() for line in table.splitlines()[2:9]
    ]
    rows = json.loads(command("list", "--store", place, "--json"))
    assert [row["key"] for row in rows] == ["7", "6", "5", "4", "3", "2", "2000"]
    assert rows[-1]["bytes"] > 2000
    assert json.loads(command("list", "--store", place, "--json", "--in-doubt")) == []
