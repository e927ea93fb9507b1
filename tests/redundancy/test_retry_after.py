"""`retry_after()`, with real clients and a server on loopback."""

import asyncio
import threading
import urllib.error
import urllib.request
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest
import tenacity
from hypothesis import given
from hypothesis import strategies as st

from ftguard import retry, retry_after
from ftguard.testing import FakeClock, use_clock
from tests.redundancy.helpers import in_turn

SERVERS_NOW = 1_000_000_000  # its clock is decades behind


class Busy(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(503)
        self.send_header("Date", formatdate(SERVERS_NOW, usegmt=True))
        date = formatdate(SERVERS_NOW + 42, usegmt=True)
        self.send_header("retry-after", date if self.path == "/date" else "42")
        self.send_header("Content-Length", "0")
        self.end_headers()


@pytest.fixture(scope="module")
def address():
    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def by_urllib(url):
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60)
    except urllib.error.HTTPError as error:
        error.close()
        raise


def by_requests(url):
    with pytest.importorskip("requests").Session() as session:
        session.trust_env = False
        session.get(url, timeout=60).raise_for_status()


def by_httpx(url):
    pytest.importorskip("httpx").get(url, trust_env=False, timeout=60).raise_for_status()


def by_aiohttp(url):
    async def get():
        async with pytest.importorskip("aiohttp").ClientSession(raise_for_status=True) as session:
            await session.get(url)

    asyncio.run(get())


def wrapped(url):
    try:
        by_urllib(url)
    except OSError as error:
        raise LookupError from error


@pytest.mark.parametrize("get", [by_urllib, by_requests, by_httpx, by_aiohttp, wrapped])
@pytest.mark.parametrize("form", ["seconds", "date"])
def test_the_header_of_each_clients_error_is_obeyed(get, form, address):
    with use_clock(FakeClock()) as clock, pytest.raises(Exception, match="gave up"):
        retry(on=Exception, attempts=2, wait=retry_after())(get)(f"{address}/{form}")
    assert clock.waits == [42]


def wait_for(header, strategy=None):
    busy = SimpleNamespace(headers={"Retry-After": header})
    with use_clock(FakeClock()) as clock:
        guard = retry(accept=lambda reply: reply is None, wait=strategy or retry_after(max=60))
        guard(in_turn(busy, None))()
    return clock.waits[0]


@pytest.mark.parametrize(
    ("header", "wait"),
    [
        *[(" 7 ", 7), ("0", 0), ("1.5", 1.5), (b"3", 3), ("-3", 0), ("9" * 400, 60)],
        ("Sun, 06 Nov 1994 08:49:37 GMT", 0),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 0),
        ("Sun Nov  6 08:49:37 2994", 60),
    ],
)
def test_forms_of_the_header(header, wait):
    assert wait_for(header) == wait


@pytest.mark.parametrize("header", ["", "soon", "nan", "inf", None, "Sun, 99 Nov 1994 08:49 GMT"])
def test_without_a_usable_header_it_backs_off(header):
    assert 0.05 <= wait_for(header) <= 0.1


@given(st.text())
def test_no_header_breaks_it(header):
    assert 0 <= wait_for(header) <= 60


def test_it_adds_to_tenacitys_strategies():
    assert wait_for("7", tenacity.wait_fixed(1) + retry_after()) == 8


def be_busy():
    error = OSError()
    error.headers = {"Retry-After": "42"}
    raise error


def wait_after(function):
    with use_clock(FakeClock()) as clock, pytest.raises((LookupError, ExceptionGroup)):
        retry(on=Exception, attempts=2, wait=retry_after())(function)()
    return clock.waits[0]


@pytest.mark.parametrize(
    "wrap", [lambda error: LookupError(), lambda error: ExceptionGroup("", [KeyError(), error])]
)
def test_the_header_is_found_behind_another_error_and_in_a_group(wrap):
    def fetch():
        try:
            be_busy()
        except OSError as error:
            raise wrap(error) from None

    assert wait_after(fetch) == 42


def test_an_error_that_the_caller_is_handling_sets_no_wait():
    try:
        be_busy()
    except OSError:
        assert wait_after(lambda: {}["mirror"]) < 1
