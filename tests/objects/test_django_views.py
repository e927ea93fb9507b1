"""Guards on Django's views, among its middleware."""

import pytest

from ftguard import RollbackWarning, idempotent_section, transaction
from tests.objects.web import failing, set_up_django


@pytest.fixture
def request_():
    set_up_django()
    from django.test import RequestFactory

    return RequestFactory().post("/", headers={"key": "1"})


@pytest.fixture
def session(request_):
    from django.contrib.sessions.backends.cache import SessionStore

    earlier = SessionStore()
    earlier["cart"] = 3
    earlier.save()
    request_.session = SessionStore(earlier.session_key)
    return request_.session


def stored(session):
    session.save()
    return dict(type(session)(session.session_key).items())


def test_messages_give_no_warning(request_, session):
    from django.contrib.messages.storage.fallback import FallbackStorage

    request_._messages = FallbackStorage(request_)
    with failing(transaction(request_)):
        request_._messages.add(20, "paid")
    assert not list(request_._messages)


@pytest.mark.parametrize("change", ["cycle_key", "flush"])
def test_a_session_whose_key_was_changed_gets_its_data_back(request_, session, change):
    assert session["cart"] == 3
    with failing(transaction(request_)):
        getattr(session, change)()
        session["cart"] = 0
    assert session.modified
    assert stored(session) == {"cart": 3}


def test_a_failed_login_on_an_unloaded_session_keeps_the_data_but_not_the_user(request_, session):
    from django.contrib.auth import SESSION_KEY

    with pytest.warns(RollbackWarning, match="session"), failing(transaction(request_)):
        session.cycle_key()
        session[SESSION_KEY] = "7"
    assert stored(session) == {"cart": 3}


def test_a_class_based_view_that_returns_a_template_runs_once(request_, tmp_path):
    from django.template.backends.django import DjangoTemplates
    from django.template.response import TemplateResponse
    from django.utils.decorators import method_decorator
    from django.views import View

    engine = DjangoTemplates({"NAME": "", "DIRS": [], "APP_DIRS": False, "OPTIONS": {}})
    once = idempotent_section(
        key=lambda request: request.headers["key"], store=tmp_path / "store.db", name="pay"
    )
    runs = []

    @method_decorator(once, name="post")
    class Pay(View):
        def post(self, request):
            runs.append(request)
            return TemplateResponse(request, engine.from_string("no. {{ n }}"), {"n": len(runs)})

    assert [Pay.as_view()(request_).render().content for _ in range(2)] == [b"no. 1"] * 2


def test_an_open_file_inside_an_argument_is_rewound(request_):
    from django.core.files.base import ContentFile

    held = {"file": ContentFile(b"abc")}
    held["file"].read(1)
    with failing(transaction(held)):
        held["file"].read()
    assert held["file"].read() == b"bc"
