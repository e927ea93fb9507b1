"""Faults in functions whose work is done after they return, and faults aimed by `when=`."""

import asyncio
import contextlib
import io
import os
import pathlib
import socket
import sqlite3
from collections.abc import Awaitable

import pluggy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults import inject, sweep
from tests.faults import inject_targets


class Client:
    """Its commands are plain methods that hand on a coroutine."""

    def __init__(self):
        self.log = []

    async def execute(self, command):
        await asyncio.sleep(0)
        self.log.append(command)
        return len(self.log)

    def command(self, name):
        return self.execute(name)

    def push(self):
        return self.command("push")

    def hinted(self) -> Awaitable[int]:
        work = self.execute("push")
        return work

    def opaque(self):
        work = self.execute("push")
        return work

    def task(self):
        return asyncio.ensure_future(self.execute("push"))

    @contextlib.contextmanager
    def transaction(self):
        self.log.append("begin")
        yield 1
        self.log.append("commit")

    @contextlib.asynccontextmanager
    async def async_transaction(self):
        with self.transaction() as value:
            yield value

    def rows(self):
        try:
            for number in (1, 2, 3):
                self.log.append(number)
                yield number
        finally:
            self.log.append("closed")

    async def async_rows(self):
        with contextlib.closing(self.rows()) as rows:
            for row in rows:
                yield row

    def handed_on_rows(self):
        return self.async_rows()


async def awaited(method):
    return await method()


async def entered(method):
    async with contextlib.AsyncExitStack() as stack:
        manager = method()
        if method.__name__ == "transaction":
            return stack.enter_context(manager)
        return await stack.enter_async_context(manager)


async def read(method, into):
    if method.__name__ == "rows":
        into.extend(method())
    else:
        async for row in method():
            into.append(row)
    return into


LAZY = pytest.mark.parametrize(
    ("name", "use", "work"),
    [
        ("push", awaited, ["push"]),
        ("hinted", awaited, ["push"]),
        ("transaction", entered, ["begin", "commit"]),
        ("async_transaction", entered, ["begin", "commit"]),
    ],
)
STREAMS = pytest.mark.parametrize("name", ["rows", "async_rows", "handed_on_rows"])


@LAZY
def test_after_comes_when_the_work_is_done(name, use, work):
    client = Client()
    with inject(getattr(Client, name), raises=OSError, after=True), pytest.raises(OSError):
        asyncio.run(use(getattr(client, name)))
    assert client.log == work


@LAZY
@pytest.mark.parametrize("after", [False, True])
def test_returns_is_the_value_that_the_caller_gets(name, use, work, after):
    client = Client()
    with inject(getattr(Client, name), returns=None, after=after) as fault:
        assert asyncio.run(use(getattr(client, name))) is None
    assert (client.log, fault.fired) == (work if after else [], 1)


@LAZY
def test_corrupt_hits_the_value_that_the_caller_gets(name, use, work):
    client = Client()
    with inject(getattr(Client, name), corrupt="bitflip", bit=2):
        assert asyncio.run(use(getattr(client, name))) == 5
    assert client.log == work


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("push", awaited),
        ("hinted", awaited),
        ("async_transaction", entered),
        ("handed_on_rows", lambda method: read(method, [])),
    ],
)
def test_a_delay_lets_the_event_loop_run(name, use):
    client = Client()
    with inject(getattr(Client, name), hang=True), pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(use(getattr(client, name)), 0.01))
    assert client.log == []


def test_a_delay_that_had_to_block_the_loop_says_so_and_does_not_block_again():
    async def twice():
        with pytest.warns(RuntimeWarning, match="blocked the event loop"):
            await Client().opaque()
        await Client().opaque()

    with inject(Client.opaque, delay=0.001) as fault:
        asyncio.run(twice())
    assert fault.fired == 2


def test_a_task_stays_a_task():
    async def main():
        task = client.task()
        await asyncio.wait([task])
        return task.exception()

    client = Client()
    with inject(Client.task, raises=OSError, after=True):
        assert isinstance(asyncio.run(main()), OSError)
    assert client.log == ["push"]


def test_a_supplied_context_manager_is_used_as_it_is():
    fake = contextlib.nullcontext(7)
    with inject(Client.transaction, returns=fake):
        assert Client().transaction() is fake


def test_an_error_in_the_block_reaches_the_real_context_manager():
    client = Client()
    fault = inject(Client.transaction, raises=OSError, after=True)
    with fault, pytest.raises(KeyError), client.transaction():
        raise KeyError
    assert (client.log, fault.fired) == (["begin"], 0)


@pytest.mark.parametrize("value", [pathlib.Path("a"), io.StringIO("a")])
def test_a_resource_is_a_value_though_it_can_be_entered(value):
    def find():
        return value

    with inject(find, raises=OSError, after=True), pytest.raises(OSError):
        find()


def test_a_request_of_aiohttp_is_made_before_its_reply_is_lost():
    aiohttp = pytest.importorskip("aiohttp")
    from aiohttp import test_utils, web

    served = []

    async def serve(request):
        served.append(request.path)
        return web.Response()

    async def main():
        async with test_utils.RawTestServer(serve) as server, aiohttp.ClientSession() as session:
            with pytest.raises(OSError, match="injected"):
                await session.post(server.make_url("/awaited"))
            with pytest.raises(OSError, match="injected"):
                await asyncio.create_task(session.post(server.make_url("/task")))
            with pytest.raises(OSError, match="injected"):
                async with session.post(server.make_url("/entered")):
                    pass

    with inject(aiohttp.ClientSession.post, raises=OSError, after=True):
        asyncio.run(main())
    assert served == ["/awaited", "/task", "/entered"]


@STREAMS
@pytest.mark.parametrize(
    ("options", "got", "made"),
    [
        ({"at_item": 2}, [1], [1]),
        ({"at_item": 2, "after": True}, [1], [1, 2]),
        ({"after": True}, [1, 2, 3], [1, 2, 3]),
    ],
)
def test_a_stream_breaks_midway_and_is_closed(name, options, got, made):
    client, rows = Client(), []
    with inject(getattr(Client, name), raises=OSError, **options), pytest.raises(OSError):
        asyncio.run(read(getattr(client, name), rows))
    assert (rows, client.log) == (got, [*made, "closed"])


@STREAMS
@pytest.mark.parametrize(
    ("options", "got"),
    [
        ({"at_item": 2, "corrupt": str}, [1, "2", 3]),
        ({"corrupt": str, "delay": 0}, ["1", "2", "3"]),
        ({"at_item": 3, "returns": []}, [1, 2]),
        ({"returns": [7, 8]}, [7, 8]),
        ({"returns": [7], "after": True}, [7]),
        ({"at_item": 9, "raises": OSError}, [1, 2, 3]),
    ],
)
def test_a_streams_items_can_be_changed(name, options, got):
    with inject(getattr(Client, name), **options):
        assert asyncio.run(read(getattr(Client(), name), [])) == got


def test_a_cursor_and_a_file_break_between_rows(tmp_path):
    def query(database):
        return database.execute("values (1), (2)")

    connection = contextlib.closing(sqlite3.connect(":memory:"))
    with connection as database, inject(query, raises=OSError, at_item=2):
        cursor = query(database)
        assert (next(cursor), len(cursor.description)) == ((1,), 1)
        with pytest.raises(OSError):
            next(cursor)
    (tmp_path / "lines").write_text("a\nb\n")
    with inject("open", corrupt=str.upper, at_item=2), open(tmp_path / "lines") as file:
        assert list(file) == ["a\n", "B\n"]


def test_at_item_refuses_a_result_that_is_no_stream():
    with (
        pytest.raises(TypeError, match="needs a generator or an iterator"),
        inject(inject_targets.double, raises=OSError, at_item=1),
    ):
        inject_targets.double([1])


@given(st.integers(0, 6))
def test_a_sweep_breaks_a_stream_at_every_place(size):
    def rows():
        yield from range(size)

    def check(table):
        seen.append(len(table))

    seen = []
    report = sweep(lambda table: table.extend(rows()), rows, setup=list, check=check, mode="once")
    assert report.runs == size + 1 == report.points
    assert sorted(set(seen)) == list(range(size + 1))


def test_a_sweep_names_the_item_and_thins_out_a_long_stream():
    def rows():
        yield from range(20)

    def copy(table):
        table.extend(rows())

    options = {"setup": list, "mode": "once", "max_calls": 5, "raise_on_failure": False}
    report = sweep(copy, rows, check=lambda table: len(table) in (0, 20), **options)
    assert [each.fault.split()[-1] for each in report.violations] == ["2", "4", "8", "16"]
    assert "only at items" in report.note


def test_a_sweep_goes_on_past_a_call_that_raises_by_itself():
    def scenario():
        for value in (1, None, 2):
            with contextlib.suppress(TypeError):
                inject_targets.double(value)

    report = sweep(scenario, inject_targets.double, check=lambda: True, after=True, mode="once")
    assert report.runs == 2


def test_a_check_that_stops_giving_a_value_has_failed():
    def store(table):
        table["total"] = inject_targets.double(1)

    options = {
        "setup": lambda: {"count": 0},
        "check": lambda table: table.get("total"),
        "raise_on_failure": False,
    }
    report = sweep(store, inject_targets.double, **options)
    assert "returned None" in report.violations[0].problem


def test_when_picks_the_calls_that_are_counted_and_hit(tmp_path):
    first, second = tmp_path / "a", tmp_path / "b"
    first.touch()
    with inject("os.replace", raises=OSError, when=lambda dst: dst == first, on_call=2) as fault:
        os.replace(first, second)
        os.replace(second, first)
        os.replace(first, dst=second)
        with pytest.raises(OSError, match="injected"):
            os.replace(src=second, dst=first)
    assert (fault.calls, fault.fired) == (2, 1)


def test_when_sees_defaults_and_extra_keywords():
    def get(url, method="GET", **options):
        return url

    with inject(get, returns=None, when=lambda method, timeout: (method, timeout) == ("GET", 1)):
        assert [get("a"), get("b", timeout=1), get("c", "PUT", timeout=1)] == ["a", None, "c"]
    with inject(get, returns=None, when=lambda **call: call["url"] == "a"):
        assert [get("a"), get("b")] == [None, "b"]


def test_when_goes_along_to_a_worker():
    with inject(inject_targets.double, returns=0, when=lambda x: x == 2) as fault:
        assert [inject_targets.service(x)[0] for x in (1, 2)] == [2, 0]
    assert fault.calls == 1


def test_a_mistake_in_when_is_an_error():
    with pytest.raises(TypeError, match=r"names 'y'.*can use: x"):
        inject(inject_targets.double, returns=0, when=lambda y: True)
    with (
        pytest.raises(TypeError, match="when= raised ZeroDivisionError"),
        inject(inject_targets.double, returns=0, when=lambda x: 1 / x),
        contextlib.suppress(Exception),
    ):
        inject_targets.double(0)


def test_a_sweep_keeps_to_the_calls_that_when_picks():
    def scenario():
        return [inject_targets.double(x) for x in range(6)]

    report = sweep(scenario, inject_targets.double, check=lambda: True, when=lambda x: x % 2)
    assert report.points == 3


def test_an_applications_pluggy_hook_is_hit():
    class Exporter:
        @pluggy.HookimplMarker("app")
        def export(self):
            return "real"

    plugins = pluggy.PluginManager("app")
    plugins.register(Exporter())
    with inject(Exporter.export, returns="fault"):
        assert plugins.hook.export() == ["fault"]


def test_a_refused_method_of_a_built_in_type_names_the_form_that_works():
    refusal = pytest.raises(TypeError, match=r'dotted name.*"socket\.socket\.recv"')
    with refusal, inject(socket.socket.recv, raises=OSError):
        pass


def test_a_result_made_by_a_subscripted_class_is_foreseen():
    class Request(Awaitable):
        def __await__(self):
            return asyncio.sleep(0, "real").__await__()

    text_request = Request[str]

    def get():
        return text_request()

    async def fetch():
        return await get()

    with inject(get, returns="fake"):
        assert asyncio.run(fetch()) == "fake"


def test_with_no_delay_an_error_comes_when_the_result_is_awaited():
    def get():
        return asyncio.sleep(0)

    async def fetch_all():
        return await asyncio.gather(get(), get(), return_exceptions=True)

    with inject(get, raises=OSError, delay=0, on_call=2):
        assert [type(each) for each in asyncio.run(fetch_all())] == [type(None), OSError]
