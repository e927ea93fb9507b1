"""Guards on the requests, responses, uploads and applications of real web frameworks."""

import asyncio
import http.server
import io
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import (
    KeyConflict,
    NoConsensus,
    RollbackWarning,
    idempotent_section,
    majority,
    recovery_block,
    retry,
    transaction,
)
from ftguard._core.objects.bodies import BodyFile
from tests.objects.web import every_guard, failing, failing_after, set_up_django

BODY = b"one\ntwo\n" * 20_000


@given(st.binary(max_size=40), st.lists(st.integers(0, 9), max_size=8), st.integers(1, 5))
def test_a_body_reads_the_same_from_any_bookmark(body, sizes, piece):
    source = io.BytesIO(body)
    file = BodyFile.over(lambda size: source.read(piece))
    file.read(3)  # with no bookmark, so this is not kept
    marks, position = [], 3
    for size in sizes:
        marks.append((position, file.cursor.fork()))
        assert file.read(size) == body[position : position + size]
        position += size
    for position, mark in marks:
        assert list(BodyFile(mark)) == list(io.BytesIO(body[position:]))


def test_a_body_that_broke_off_never_passes_for_a_shorter_one():
    pieces = [b"start", ConnectionError()]

    def read(size):
        if isinstance(piece := pieces.pop(0) if pieces else b"", Exception):
            raise piece
        return piece

    first = BodyFile.over(read)
    for file in (first, BodyFile(first.cursor.fork())):
        with pytest.raises(ConnectionError):
            file.read()


def django_request(data=BODY, **options):
    set_up_django()
    from django.test import RequestFactory

    if isinstance(data, bytes):
        options.setdefault("content_type", "text/plain")
    return RequestFactory().post("/", data, **options)


def flask_request(data=BODY):
    flask = pytest.importorskip("flask")
    from werkzeug.test import EnvironBuilder

    return flask.Request(EnvironBuilder(method="POST", data=data).get_environ())


def starlette_request(body=BODY, **scope):
    requests = pytest.importorskip("starlette.requests")
    messages = asyncio.Queue()
    for start in range(0, len(body), 50_000):
        messages.put_nowait({"type": "http.request", "body": body[start:][:50_000], "more_body": 1})
    messages.put_nowait({"type": "http.request"})

    async def receive():
        await asyncio.sleep(0)
        return await messages.get()

    return requests.Request({"type": "http", "headers": [], **scope}, receive)


def upload():
    file = io.BytesIO(b"content")
    file.name = "a.txt"
    return file


@every_guard
@pytest.mark.parametrize(
    ("make", "read"),
    [
        (django_request, lambda request: request.body),
        (django_request, lambda request: request.read(5) + request.read()),
        (django_request, lambda request: b"".join(request)),
        (flask_request, lambda request: request.get_data()),
        (flask_request, lambda request: request.get_data(cache=False)),
        (flask_request, lambda request: b"".join(request.stream)),
    ],
)
def test_every_run_reads_the_whole_body(again, make, read):
    assert again(read)(make()) == BODY


@pytest.mark.parametrize("is_parsed", [False, True])
@pytest.mark.parametrize(
    ("make", "form"),
    [
        (django_request, lambda request: (request.POST, request.FILES)),
        (flask_request, lambda request: (request.form, request.files)),
    ],
)
def test_an_alternate_gets_the_form_and_its_files(make, form, is_parsed):
    def read(request):
        fields, files = form(request)
        return fields["a"], files["file"].read()

    request = make({"a": "1", "file": upload()})
    if is_parsed:
        form(request)
    assert recovery_block([read])(failing_after(read))(request) == ("1", b"content")
    request.close()


@every_guard
@pytest.mark.parametrize("how", ["body", "stream"])
def test_every_run_reads_the_whole_asgi_body(again, how):
    async def read(request):
        if how == "body":
            return await request.body()
        return b"".join([piece async for piece in request.stream()])

    assert asyncio.run(again(read)(starlette_request())) == BODY


def test_an_alternate_gets_the_body_that_a_timed_out_primary_was_waiting_for():
    requests = pytest.importorskip("starlette.requests")
    messages = asyncio.Queue()
    messages.put_nowait({"type": "http.request", "body": b"early ", "more_body": True})

    async def alternate(request):
        messages.put_nowait({"type": "http.request", "body": b"late"})
        messages.put_nowait({"type": "http.disconnect"})
        return await request.body(), await request.is_disconnected()

    @recovery_block([alternate], timeout=0.5)
    async def endpoint(request):
        await request.body()

    request = requests.Request({"type": "http"}, messages.get)
    assert asyncio.run(endpoint(request)) == (b"early late", True)


def test_rollback_covers_a_requests_own_data_and_nothing_that_is_shared():
    applications = pytest.importorskip("starlette.applications")
    app, pool = applications.Starlette(), []
    app.state.orders = []
    request = starlette_request(app=app, session={"credit": 10}, state={"pool": pool})
    with failing(transaction(request)):
        request.session["credit"] = 0
        request.state.user = "eve"
        app.state.orders.append("another's")
        pool.append("another's")
    assert (request.session, request.scope["state"]) == ({"credit": 10}, {"pool": pool})
    assert app.state.orders == pool == ["another's"]


def test_a_django_session_is_rolled_back_and_a_lazy_user_is_not_loaded():
    request = django_request()
    from django.contrib.sessions.backends.signed_cookies import SessionStore
    from django.utils.functional import SimpleLazyObject

    request.session, request.user = SessionStore(), SimpleLazyObject(pytest.fail)
    request.site = shared = []
    request.session["credit"] = 10
    with failing(transaction(request)):
        request.session["credit"] = 0
        request.is_paid = True
        shared.append("another's")
    assert (request.session["credit"], shared) == (10, ["another's"])
    assert not hasattr(request, "is_paid")


@every_guard
def test_an_upload_of_fastapi_is_read_from_its_start(again):
    fastapi = pytest.importorskip("fastapi")

    async def read(file):
        return await file.read()

    assert asyncio.run(again(read)(fastapi.UploadFile(upload()))) == b"content"


def test_an_upload_that_was_closed_is_reported():
    fastapi = pytest.importorskip("fastapi")
    file = fastapi.UploadFile(upload())
    with pytest.warns(RollbackWarning, match="closed it"), failing(transaction(file)):
        file.file.close()


def test_flasks_proxies_stand_for_their_objects():
    flask = pytest.importorskip("flask")
    app = flask.Flask("shop")
    app.secret_key = "for tests"
    failures = [OSError]

    @app.post("/")
    @retry(on=OSError, wait=0, state=[flask.request, flask.session, flask.g])
    def view():
        flask.session["visits"] = flask.session.get("visits", 0) + 1
        flask.g.setdefault("notes", []).append("note")
        content = flask.request.files["file"].read().decode()
        if failures:
            raise failures.pop()
        return [content, flask.session["visits"], flask.g.notes]

    assert app.test_client().post("/", data={"file": upload()}).json == ["content", 1, ["note"]]
    with app.test_request_context(data=b"body"):
        assert (
            recovery_block([read := lambda request: request.stream.read()])(failing_after(read))(
                flask.request
            )
            == b"body"
        )
        with pytest.raises(TypeError, match="resource"):
            transaction(flask.current_app)


@pytest.mark.parametrize("make", [django_request, flask_request, starlette_request])
def test_a_keyed_section_sees_the_body_and_leaves_it_to_be_read(make):
    @idempotent_section(key="order")
    async def pay(order, request):
        if make is starlette_request:
            return await request.body()
        return getattr(request, "stream", request).read()

    assert asyncio.run(pay(1, make(b"10 euros"))) == b"10 euros"
    assert asyncio.run(pay(1, make(b"10 euros"))) == b"10 euros"
    with pytest.raises(KeyConflict):
        asyncio.run(pay(1, make(b"99 euros")))


def test_a_form_that_is_sent_again_with_a_new_boundary_is_the_same_work():
    paid = []
    pay = idempotent_section(key="order", name="pay")(lambda order, request: paid.append(order))
    for _ in range(2):
        pay(1, flask_request({"file": upload()}))
    assert paid == [1]


def test_a_keyed_section_says_when_the_body_is_gone():
    request = django_request()
    request.read(1)
    with pytest.warns(RollbackWarning, match="WSGIRequest"):
        idempotent_section(key="order", name="pay")(lambda order, request: None)(1, request)


@pytest.fixture(scope="module")
def url():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = BODY if self.path == "/" else self.path.encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def session():
    with pytest.importorskip("requests").Session() as session:
        session.trust_env = False
        yield session


@every_guard
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "read",
    [
        lambda response: response.content,
        lambda response: b"".join(response.iter_content(1000)),
        lambda response: b"".join(line + b"\n" for line in response.iter_lines()),
    ],
)
def test_every_run_reads_a_response_of_requests(again, read, stream, session, url):
    with session.get(url, stream=stream) as response:
        assert again(read)(response) == BODY


@every_guard
@pytest.mark.parametrize(
    "read", [lambda response: response.read(), lambda response: b"".join(response.iter_bytes())]
)
def test_every_run_reads_a_response_of_httpx(again, read, url):
    httpx = pytest.importorskip("httpx")
    with httpx.Client(trust_env=False, verify=False) as client, client.stream("GET", url) as reply:
        assert again(read)(reply) == BODY


@every_guard
def test_every_run_reads_an_async_response_of_httpx(again, url):
    httpx = pytest.importorskip("httpx")

    async def read(response):
        return b"".join([piece async for piece in response.aiter_bytes()])

    async def main():
        client = httpx.AsyncClient(trust_env=False, verify=False)
        async with client, client.stream("GET", url) as response:
            return await again(read)(response)

    assert asyncio.run(main()) == BODY


def test_a_streamed_request_of_httpx_is_sent_whole_again():
    httpx = pytest.importorskip("httpx")
    request = httpx.Request("POST", "http://localhost/", content=iter([b"a", b"b"]))
    send = retry(on=OSError, wait=0)(failing_after(lambda request: b"".join(request.stream)))
    assert send(request) == b"ab"


def test_responses_agree_by_status_and_body(session, url):
    responses = [session.get(url + path) for path in ("wrong", "right", "right")]
    assert majority()(responses).text == "/right"
    with pytest.raises(NoConsensus):
        majority()(responses[:2])


def test_aiohttp_gives_the_body_again_or_says_that_it_cannot():
    aiohttp = pytest.importorskip("aiohttp")
    from aiohttp import test_utils, web

    async def read(message):
        return await message.read()

    async def read_form(request):
        return (await request.post())["file"].file.read()

    async def read_stream(message):
        return await message.content.read()

    def again(read):
        return recovery_block([read])(failing_after(read))

    async def serve(request):
        return web.Response(
            body=await again(read_form if request.path == "/form" else read)(request)
        )

    async def main():
        async with test_utils.RawTestServer(serve) as server, aiohttp.ClientSession() as client:
            for path, data in (("/", b"content"), ("/form", {"file": upload()})):
                async with client.post(server.make_url(path), data=data) as response:
                    assert await again(read)(response) == b"content"
            async with client.post(server.make_url("/"), data=b"content") as response:
                with pytest.warns(RollbackWarning, match="part of its stream"):
                    await again(read_stream)(response)

    asyncio.run(main())


def test_a_response_that_was_read_through_raw_is_reported(session, url):
    response = session.get(url, stream=True)
    with response, pytest.warns(RollbackWarning, match="raw"), failing(transaction(response)):
        response.raw.read(5)
