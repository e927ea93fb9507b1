import socket
import threading
import time
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from ftguard import InDoubt, InProgress, Journal, StoreError, checkpointed, checkpoints
from ftguard import idempotent_section as section
from ftguard.durable import PostgresStore, _admin, _inspection
from ftguard.durable.stores._rows import RUNNING
from tests.durable.servers import PrivateServer
from tests.durable.support import scenario


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://me:hunter2@127.0.0.1:{port}/db",
        "postgres://me@127.0.0.1:{port}/db?password=hunter2",
        "postgresql://me:hunter2%zz@127.0.0.1:{port}/db",
        "postgresql://me:hunter2@[127.0.0.1:{port}/db",
    ],
)
def test_no_password_is_shown(form):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        store = PostgresStore(form.format(port=deaf.getsockname()[1]))
        with pytest.raises(StoreError, match="cannot be reached") as caught:
            store._entries()
    assert "127.0.0.1" in str(caught.value) and caught.value.__context__ is None
    assert "hunter2" not in "".join([*traceback.format_exception(caught.value), repr(store)])
    with pytest.raises(ValueError, match="takes a URL"):
        PostgresStore("host=db")


@pytest.mark.postgres
def test_an_owner_on_another_machine(postgres_url):
    with PostgresStore(postgres_url, grace=0.05) as store, PostgresStore(postgres_url) as remote:
        call = section(key="n", store=store, max_wait=0.2, name="call")(lambda n: n)
        call(1)
        (entry,) = store._entries()
        remote._hold(lock := int(uuid.uuid4().hex[:15], 16), "far")
        remote._swap(entry, entry.changed(status=RUNNING, owner=f"{lock:x}:7:1:far/away"))
        with pytest.raises(InProgress, match="process 7 on far"):
            call(1)
        remote._let_go(lock, "far", None)
        assert _admin.status_of(remote, *remote._entries()) == "out of touch"
        with pytest.raises(InDoubt):
            section(key="n", store=store, name="call")(lambda n: n)(1)


@pytest.fixture(scope="module")
def own_server(postgres_admin):
    with PrivateServer() as server:
        yield server


@pytest.mark.postgres
def test_the_server_restarts_in_mid_run(own_server):
    url, server = own_server.new_database(), own_server.run
    in_body, go_on, runs = threading.Event(), threading.Event(), []
    with (
        PostgresStore(url, timeout=120) as store,
        PostgresStore(url, timeout=0.05) as hasty,
        PostgresStore(url) as slow,
        Journal("numbers", [], store) as journal,
        Journal("hasty", [], hasty) as hasty_journal,
        ThreadPoolExecutor(2) as pool,
    ):
        append, hasty_append = (each.transaction(list.append) for each in (journal, hasty_journal))

        @section(key="n", store=slow)
        def pay(n):
            runs.append(n)
            in_body.set()
            go_on.wait()
            return "paid"

        @checkpointed(store)
        def job():
            state = {"total": 0}
            for item in checkpoints(range(6), state, every=1):
                if item == 3:
                    server("halt_postgres")
                    with pytest.raises(StoreError, match="lost its connection"):
                        hasty_append("lost")
                    pool.submit(server, "resume_postgres")
                append(item)
                state["total"] += item
            return state["total"]

        try:
            payment = pool.submit(pay, 1)
            in_body.wait()
            hasty_append("kept")
            assert job() == 15
            (owner,) = (entry.owner for entry in store._entries() if entry.kind == "section")
            while not store._is_held(int(owner.partition(":")[0], 16)):  # though its body is busy
                time.sleep(0.02)
        finally:
            go_on.set()
        assert (payment.result(), pay(1), runs) == ("paid", "paid", [1])
        assert journal.replay() == list(range(6))
        hasty._timeout = 30
        hasty.close()
        hasty_append("again")
        assert hasty_journal.replay() == ["kept", "again"]
        assert not list(_inspection.problems(store))


def echo(store, runs=None, name="echo"):
    runs = [] if runs is None else runs
    return section(key="n", store=store, name=name)(lambda n: runs.append(n) or n)


@pytest.mark.postgres
def test_a_journal_notices_a_server_that_has_lost_its_last_commits(own_server):
    with PostgresStore(own_server.new_database()) as store:
        journal = Journal("numbers", [], store)
        append = journal.transaction(list.append)
        append(1)
        own_server.run("halt_postgres && _pg_run cp -a data behind && resume_postgres")
        append(2)
        own_server.run("halt_postgres && _pg_run sh -c 'rm -r data; mv behind data'")
        own_server.run("resume_postgres")
        with pytest.raises(InProgress, match="earlier copy"):
            append(3)
        with pytest.raises(StoreError, match="has 1 of the 2"):
            append(3)
        journal.close()
        assert not list(_inspection.problems(store))


@pytest.mark.postgres
def test_the_store_writes_only_to_a_server_that_takes_writes(own_server):
    with PostgresStore(url := own_server.new_database(), timeout=0.2) as store:
        with Journal("numbers", [], store) as journal:
            journal.transaction(list.append)(1)
        own_server.run("halt_postgres && _pg_run touch data/standby.signal && resume_postgres")
        try:
            with pytest.raises(StoreError, match="read-only"):
                echo(store)(1)
            reader = Journal("numbers", [], url)
            reader.transaction(list.append)
            assert reader.replay() == [1]
        finally:
            own_server.sql("SELECT pg_promote()")
        store._timeout = 60
        assert echo(store)(1) == 1


@pytest.mark.postgres
@pytest.mark.parametrize("encoding", ["UTF8", "SQL_ASCII", "LATIN1"])
def test_any_text_in_any_encoding(encoding, own_server):
    url = own_server.new_database(f"ENCODING '{encoding}' TEMPLATE template0")
    runs, names = [], ["caf\xe9 \u652f\u4ed8", "nul\0", "\x01\\x41", "\udc80"]
    with PostgresStore(url) as store:
        for name in names * 2:
            assert echo(store, runs, name)("\u20ac") == "\u20ac"
        assert len(runs) == 4 and [entry.name for entry in store._entries()] == names


@pytest.mark.postgres
def test_a_store_keeps_to_the_first_schema_of_its_path(postgres_url, postgres_admin):
    first, runs = f'Odd "%s? {uuid.uuid4().hex}', []
    quoted = '"{}"'.format(first.replace('"', '""'))
    postgres_admin.execute(f"CREATE SCHEMA {quoted}")
    path = quote(quoted.replace(" ", "\\ "))
    try:
        for url in (postgres_url, postgres_url.replace("%3D", f"%3D{path},")) * 2:
            with PostgresStore(url) as store:
                echo(store, runs)(1)
    finally:
        postgres_admin.execute(f"DROP SCHEMA {quoted} CASCADE")
    assert runs == [1, 1]
    with pytest.raises(StoreError, match="no schema"):
        echo(postgres_url.replace("%3D", "%3Dabsent_"))(1)


@pytest.mark.postgres
@pytest.mark.parametrize("way", ["postgres", "pgbouncer"])
def test_open_keys_share_one_lock(way, request):
    locks = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
    with PostgresStore(request.getfixturevalue(f"{way}_url")) as store:

        @section(key="depth", store=store)
        def nested(depth):
            return nested(depth - 1) if depth else store._query(locks)

        assert nested(20) == [(1,)]
        store._entries()  # behind a pooler, the lock goes at the end of a turn
        assert store._query(locks) == [(0,)]


@pytest.mark.postgres
def test_owners_behind_a_pooler(pgbouncer_url):
    assert scenario("fork_while_open,owners", pgbouncer_url) == ""


@pytest.mark.long
@pytest.mark.postgres
def test_processes_racing_behind_a_pooler(pgbouncer_url):
    assert scenario("race", pgbouncer_url, 4) == ""


@pytest.mark.postgres
def test_a_pooler_gets_its_sessions_back_unchanged(pgbouncer_url):
    import psycopg

    with PostgresStore(pgbouncer_url) as store:
        echo(store)(1)
    with psycopg.connect(pgbouncer_url, autocommit=True, prepare_threshold=None) as other:
        for _ in range(20):
            assert other.execute("SHOW lock_timeout").fetchall() == [("0",)]
            assert other.execute("SELECT * FROM pg_prepared_statements").fetchall() == []


@pytest.mark.postgres
def test_a_pooler_in_statement_mode_is_refused_before_any_body_runs(own_server):
    console, runs = own_server.pooled_url.rpartition("/")[0] + "/pgbouncer", []
    own_server.sql("SET pool_mode = 'statement'", console)
    store = PostgresStore(own_server.new_database(pooled=True))
    with store, pytest.raises(StoreError, match="statement pooling"):
        echo(store, runs)(1)
    assert runs == []
