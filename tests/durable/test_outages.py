"""A store that is locked or silent. Each test would hang, or wait for minutes, if it failed."""

import asyncio
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from ftguard import InDoubt, Journal, StoreError, WatchdogTimeout, idempotent_section, watchdog
from ftguard.durable import PostgresStore, SQLiteStore, _admin
from tests.durable.conftest import POSTGRES
from tests.durable.servers import Relay
from tests.durable.support import raised

FOR_EVER = 3600


@pytest.fixture(params=["sqlite", POSTGRES])
def stalling(request, tmp_path):
    """A store that waits for ever, and a block in which it does not answer."""
    if request.param == "sqlite":

        @contextmanager
        def locked():
            with closing(sqlite3.connect(tmp_path / "s.db", check_same_thread=False)) as other:
                other.execute("BEGIN IMMEDIATE")
                yield

        with SQLiteStore(tmp_path / "s.db", timeout=FOR_EVER) as store:
            yield store, locked
        return

    @contextmanager
    def silent():
        relay.silent = True
        try:
            yield
        finally:
            relay.silent = False
            relay.hang_up()

    relay = Relay(request.getfixturevalue("postgres_url"))
    with relay, PostgresStore(relay.url, timeout=FOR_EVER) as store:
        yield store, silent


def echo(store):
    return idempotent_section(key="n", store=store, name="echo")(lambda n: n)


@pytest.mark.parametrize("guard", ["section", "journal"])
def test_many_callers_share_one_timeout(guard, stalling):
    store, stalled = stalling
    with Journal("list", [], store) as journal:
        call = echo(store) if guard == "section" else journal.transaction(list.append)
        call(-1)
        store._timeout, callers = 0.3, 100
        with stalled(), ThreadPoolExecutor(callers) as pool:
            began = time.monotonic()
            errors = list(pool.map(lambda n: raised(StoreError, call, n), range(callers)))
            assert time.monotonic() - began < callers * 0.3 / 2  # not one after the other
        assert all("timeout" in str(error) for error in errors)
        store._timeout = FOR_EVER
        call(0)
        assert guard == "section" or journal.replay() == [-1, 0]


def test_a_watchdog_gets_its_caller_back(stalling):
    store, stalled = stalling
    echo(store)(0)
    with stalled():
        raised(WatchdogTimeout, watchdog(0.05)(echo(store)), 1)
    assert echo(store)(1) == 1


def test_a_cancellation_gets_its_callers_back_without_the_default_executor(stalling):
    store, stalled = stalling

    @idempotent_section(key="n", store=store)
    async def section(n):
        return n

    async def add(state, n):
        state.append(n)

    async def main():
        closed = ThreadPoolExecutor()
        closed.shutdown()
        asyncio.get_running_loop().set_default_executor(closed)
        await section(0), await append(0)
        with stalled():
            calls = [asyncio.wait_for(call(n), 0.05) for call in (section, append) for n in (1, 2)]
            errors = await asyncio.gather(*calls, return_exceptions=True)
        assert [type(error) for error in errors] == [TimeoutError] * 4
        assert await section(1) == 1

    with Journal("list", [], store) as journal:
        append = journal.transaction(add)
        asyncio.run(main())
        assert journal.state == [0]


def test_a_key_whose_result_timed_out_is_in_doubt_though_its_process_lives_on(stalling):
    store, stalled = stalling
    outage = stalled()

    @idempotent_section(key="n", store=store, name="echo")
    def section(n):
        store._timeout = 0.05
        outage.__enter__()
        return "done"

    with Journal("keeps the store's lock held", [], store):
        assert raised(StoreError, section, 1).result == "done"
        outage.__exit__(None, None, None)
        store._timeout = FOR_EVER
        (entry,) = (entry for entry in store._entries() if entry.kind == "section")
        assert isinstance(store, SQLiteStore) or entry.owner.startswith("0:")
        assert _admin.status_of(store, entry) == "in doubt"
        raised(InDoubt, section, 1)


@pytest.mark.postgres
def test_a_server_that_is_silent_from_the_start(postgres_url):
    with Relay(postgres_url) as relay, PostgresStore(relay.url, timeout=0.05) as store:
        relay.silent = True
        assert "did not answer" in str(raised(StoreError, echo(store), 1))


def test_a_queue_that_moves_is_no_outage(store, monkeypatch):
    now, turns = [0.0], iter(range(50))
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    class Contended:
        """Each time that the caller asks, another has written, and a second has passed."""

        def acquire(self, *args):
            now[0] += 1
            store._prompt_write_at = now[0]
            return next(turns, None) is None

        def release(self):
            pass

    monkeypatch.setattr(store, "_mutex", Contended())
    assert store._entries() == [] and now[0] > store._timeout
