import socket
import threading
import time
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftguard import InDoubt, InProgress, Journal, StoreError, checkpointed, checkpoints
from ftguard import idempotent_section as section
from ftguard.durable import PostgresStore, _admin, _inspection
from ftguard.durable.stores._rows import RUNNING
from tests.durable.servers import PrivateServer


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
