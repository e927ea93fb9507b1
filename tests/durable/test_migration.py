"""From format 1 to format 2, on both databases, and killed at each step."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ftguard.durable import PostgresStore, SQLiteStore
from ftguard.durable.stores import _schema
from tests.durable import format_1, format_2
from tests.durable.support import scenario

FOLDER = Path(__file__).parent


def fill_as_format_1(place):
    if "://" not in place:
        return shutil.copy(FOLDER / "format-1.db", place)
    import psycopg

    source = sqlite3.connect(f"{(FOLDER / 'format-1.db').as_uri()}?immutable=1", uri=True)
    with closing(source), psycopg.connect(place) as target:
        for name, sql in source.execute("SELECT name, sql FROM sqlite_master WHERE sql <> ''"):
            target.execute(sql.replace("BLOB", "BYTEA"))
            for row in source.execute(f"SELECT * FROM {name}") if "TABLE" in sql else ():
                target.execute(f"INSERT INTO {name} VALUES ({','.join(['%s'] * len(row))})", row)


def opened(place):
    return PostgresStore(place) if "://" in place else SQLiteStore(place)


def test_a_migration_that_is_killed_at_any_statement_loses_nothing(place, monkeypatch, command):
    monkeypatch.setenv("FTGUARD_SECRET", "format-1")
    fill_as_format_1(place)
    listed = command("list", "--store", place)
    kills = int(scenario("kill_migrations", place))
    assert kills > len(_schema.migration(1, "")) and command("list", "--store", place) == listed
    with opened(place) as store:
        assert store._query("SELECT * FROM ftguard_format") == [(2, 1)]
        job, _, ledger, deposit, begun = format_1.users_of(store)
        with ledger:
            assert (job(), begun[0], deposit(8)) == (45, 4, 15)
    assert "problems: 0" in command("verify", "--store", place)


def test_reading_does_not_migrate(place, monkeypatch, command):
    monkeypatch.setenv("FTGUARD_SECRET", "format-1")
    fill_as_format_1(place)
    assert format_1.users_of(place)[2].replay() == {0: 1, 1: 2, 2: 4}
    assert "records: 8, problems: 0" in command("verify", "--store", place)
    with opened(place)._reader() as reader:
        assert reader._query("SELECT * FROM ftguard_format") == [(1,)] and reader._has_old_keys


def test_a_new_store_has_no_old_keys(any_store):
    assert not any_store._has_old_keys


@pytest.mark.postgres
def test_a_format_1_store_later_on_the_search_path_is_not_abandoned(postgres_url, monkeypatch):
    monkeypatch.setenv("FTGUARD_SECRET", "format-1")
    fill_as_format_1(postgres_url)
    for _ in ("before its migration", "and after"):
        store = PostgresStore(postgres_url.replace("%3D", "%3Dpublic,"))
        with store, pytest.warns(UserWarning, match="search path begins with 'public'"):
            assert len(store._entries()) == 4


def test_a_format_2_store_still_opens(tmp_path, monkeypatch, command):
    monkeypatch.setenv("FTGUARD_SECRET", "format-2")
    for file in FOLDER.glob("format-2.db*"):
        shutil.copy(file, tmp_path)
    with SQLiteStore(tmp_path / "format-2.db") as store, format_2.ledger_in(store)[0] as ledger:
        assert ledger.state == {"small": (5, 0, b""), "chunked": (7, 2048, format_2.BIG)}
    assert "problems: 0" in command("verify", "--store", str(tmp_path / "format-2.db"))
