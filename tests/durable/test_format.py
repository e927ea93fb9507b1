"""The fixture store, through the library and through the command."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from ftguard import InDoubt, Journal, KeyConflict, StoreError, idempotent_section
from ftguard.durable import SQLiteStore
from ftguard.testing import FakeClock, use_clock
from tests.durable.format_1 import users_of
from tests.durable.support import damage, raised, sql


@pytest.fixture
def old(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).with_name("format-1.db"), tmp_path)
    monkeypatch.setenv("FTGUARD_STORE", path)
    monkeypatch.setenv("FTGUARD_SECRET", "format-1")
    with SQLiteStore(path) as store:
        yield store


def id_of(command, text):
    return next(line.split()[0] for line in command("list").splitlines() if text in line)


def test_a_format_1_store_still_opens(old):
    job, pay, ledger, deposit, begun = users_of(old)
    assert (pay("paid", Decimal("9.99")), job()) == ({"charged": Decimal("9.99")}, 45)
    assert begun == [4, 5, 6, 7, 8, 9]
    raised(KeyConflict, pay, "paid", 1)
    raised(InDoubt, pay, "cut short", 1)
    with ledger:
        assert (deposit(8), ledger.replay(until=1)) == (15, {0: 1})


def test_list_show_and_verify_unpickle_nothing(old, command, monkeypatch):
    monkeypatch.setattr("ftguard.durable.stores._rows.Record.value", None)
    listed = json.loads(command("list", "--json"))
    assert [(row["name"], row["key"], row["status"], row["records"]) for row in listed] == [
        ("pay", "'paid'", "done", 1),
        ("job", "version 1", "stopped", 2),
        ("pay", "'cut short'", "in doubt", 0),
        ("ledger", "", "stopped", 5),
    ]
    assert "paid" not in command("list", "--in-doubt")
    assert "no entries" in command("list", "--name", "nobody")
    shown = command("show", listed[3]["id"][:6])
    assert "snapshot" in shown and "deposit" in shown
    assert "in doubt" in command("show", listed[2]["id"])
    assert "problems: 0" in command("verify")


def test_values_and_damage(old, command):
    job = id_of(command, "job")
    damage(old, "part = '0.0' AND seq = 2")
    shown = command("show", job, "--values")
    assert "'total': 6" in shown and "is damaged" in shown
    sql(old, "UPDATE ftguard_entries SET updated = 'x' WHERE name = 'ledger'")
    sql(old, "DELETE FROM ftguard_entries WHERE label = '''paid'''")
    report = command("verify", status=1)
    assert "problems: 3" in report and "damaged" in command("list")
    command("purge", job, id_of(command, "ledger"), report.split()[1], "--force")
    assert "records: 0, problems: 0" in command("verify")


@pytest.mark.parametrize("verdict", [("--result", '{"charged": 1}'), ("--rerun",)])
def test_resolve(verdict, old, command):
    doubtful = id_of(command, "in doubt")
    assert "takes JSON" in command("resolve", doubtful, "--result", "word", status=2)
    assert "not in doubt" in command("resolve", id_of(command, "job"), *verdict, status=2)
    command("resolve", doubtful, *verdict)
    pay = idempotent_section(key="order", store=old, name="pay")(lambda order, amount: "ran")
    assert pay("cut short", 1) == ("ran" if verdict == ("--rerun",) else {"charged": 1})


def test_purge_deletes_only_what_it_is_told_to(old, command):
    with use_clock(FakeClock(-10)):
        idempotent_section(key="n", ttl=1, name="brief")(lambda n: n)(1)
    assert "expires" in command("show", id_of(command, "expired"))
    assert "needs ids" in command("purge", status=2)
    assert "no entry" in command("purge", "", status=2)
    assert "no entry" in command("purge", "f" * 12, status=2)
    assert "only copy" in command("purge", id_of(command, "ledger"), status=2)
    with users_of(old)[2]:
        assert "is running it" in command("purge", id_of(command, "ledger"), status=2)
    assert "purged: 1" in command("purge", "--expired")
    assert len(json.loads(command("list", "--json"))) == 4


def test_a_secret_can_be_set_or_changed_later(place, command, monkeypatch):
    monkeypatch.setenv("FTGUARD_STORE", place)
    monkeypatch.setenv("FTGUARD_SECRET", "")

    def add():
        with Journal("list", []) as journal:
            journal.transaction(list.append)(1)
            return journal.position

    add()
    assert "set FTGUARD_SECRET" in command("sign", status=2)
    for position, secret in enumerate(["first", "second"], 2):
        monkeypatch.setenv("FTGUARD_SECRET", secret)
        raised(StoreError, add)
        with Journal("other"):
            assert "stop the store's programs" in command("sign", status=2)
        assert f"signed: {position}" in command("sign")
        assert add() == position
    assert "signed: 0" in command("sign") and "problems: 0" in command("verify")


def test_signing_does_not_hide_damage(old, command, monkeypatch):
    damage(old, "part = '0.0' AND seq = 2")
    monkeypatch.setenv("FTGUARD_SECRET", "new")
    command("sign")
    assert "problems: 1" in command("verify", status=1)


def test_an_empty_database_is_not_taken_for_a_healthy_store(place, command):
    if is_file := "://" not in place:
        Path(place).touch()
    for _ in range(2):
        assert "no store at" in command("verify", "--store", place, status=2)
    assert not is_file or Path(place).read_bytes() == b""


def test_a_missing_store_is_not_created(command, tmp_path):
    path = str(tmp_path / "typo.db")
    assert "no store at" in command("list", "--store", path, status=2)
    assert path in command("--store", path, "verify", status=2)
    assert list(tmp_path.iterdir()) == []
