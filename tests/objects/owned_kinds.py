"""How to make the kinds that a framework owns, for their rows in `kinds`."""

import asyncio
import io
from functools import cache

from ftguard import n_version, recovery_block
from tests.objects.web import failing_after, set_up_django


def __getattr__(name):
    """Classes that need a library are made when first wanted, also by `pickle`."""
    if name not in ("DjangoRow", "MappedRow"):
        raise AttributeError(name)
    return row_class(name)


@cache
def row_class(name):
    if name == "DjangoRow":
        set_up_django()
        from django.db import models

        base, meta = models.Model, type("Meta", (), {"app_label": "objects"})
        body = {"x": models.FloatField(primary_key=True), "Meta": meta}
    else:
        import sqlalchemy.orm

        base = sqlalchemy.orm.declarative_base()
        body = {"x": sqlalchemy.Column(sqlalchemy.Float, primary_key=True), "__tablename__": "rows"}
    return type(base)(name, (base,), {**body, "__module__": __name__})


def body_of(x):
    return str(x).encode()


def django_request(django, x):
    set_up_django()
    from django.test import RequestFactory

    return RequestFactory().post("/", body_of(x), content_type="text/plain")


def flask_request(flask, x):
    return flask.Request.from_values(method="POST", data=body_of(x))


def starlette_request(requests, x):
    async def receive():
        return {"type": "http.request", "body": body_of(x)}

    request = requests.Request({"type": "http"}, receive)
    asyncio.run(request.body())
    return request


def upload(datastructures, x):
    return datastructures.UploadFile(io.BytesIO(body_of(x)))


def requests_response(requests, x):
    response = requests.Response()
    response.status_code, response.raw = 200, io.BytesIO(body_of(x))
    return response


def httpx_response(httpx, x):
    return httpx.Response(200, content=iter([body_of(x)]))


def is_read_again(kind, request):
    assert recovery_block([kind.read])(failing_after(kind.read))(kind(1)) == 1


def is_read_by_each_version(kind, request):
    assert n_version([kind.read, kind.read])(kind.read)(obj := kind(1)) == 1
    assert kind.read(obj) == 1


_NOT_DATA = ("median", "limits", "average", "checkpoint", "corrupt", "perturb", "campaign")
# The `change`, `otherwise` and `checks` of a kind whose value is a body of bytes.
BODY = (
    None,
    {**dict.fromkeys(_NOT_DATA, "n/a"), "key": "refused"},
    {"rollback": is_read_again, "copy": is_read_by_each_version},
)
