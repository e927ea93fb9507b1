"""Different work never silently shares a record, and the same work is not done twice."""

import ctypes
import dataclasses
import io
import shutil
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from ftguard import (
    InDoubt,
    KeyConflict,
    RollbackWarning,
    checkpointed,
    checkpoints,
    idempotent_section,
    register_type,
)
from ftguard.durable import SQLiteStore
from tests.durable import keys_0_1
from tests.durable.support import Boom, kinds, python, raised


def training(store, default, begun, stop=False, **options):
    def train(label="a", rate=None):
        total = [0]
        for item in checkpoints(range(4), total, every=1):
            if stop and item == 2:
                raise Boom
            begun.append(item)
            total[0] += rate
        return total[0]

    train.__defaults__ = ("a", default)
    return checkpointed(store, name="train", **options)(train)


def test_a_job_is_known_by_its_values_whatever_the_defaults_were(store, events):
    raised(Boom, training(store, 100, [], stop=True))
    raised(Boom, training(store, 1, [], stop=True))
    assert kinds(events) == ["disagreement"]
    assert (training(store, 1, begun := [])(rate=100), begun) == (400, [2, 3])
    assert (training(store, 1, begun := [])(), begun) == (4, [2, 3])
    raised(Boom, training(store, 1, [], stop=True), rate=7)
    assert (training(store, 7, begun := [])(rate=np.int64(7)), begun) == (28, [2, 3])
    assert store._entries() == []


def test_a_new_option_leaves_a_job_alone(store, events):
    raised(Boom, training(store, 1, [], stop=True))

    @checkpointed(store, name="train")
    def train(label="a", rate=1, verbose=False):
        return [item for item in checkpoints(range(4), [0])]  # noqa: C416

    assert train(verbose=True) == [0, 1, 2, 3]
    assert train() == [2, 3]


def test_a_job_with_a_key_tells_of_other_arguments(store, events):
    raised(Boom, training(store, 1, [], stop=True, key="label"))
    raised(Boom, training(store, 1, [], stop=True, key="label"), rate=5)
    assert (events[0].kind, events[0].detail["differs"]) == ("disagreement", "rate")
    with pytest.warns(RuntimeWarning, match="another default for rate"):
        training(store, 2, [], key="label")()


def test_a_section_compares_defaults(store):
    def paying(default, **options):
        def pay(order, currency=default):
            return currency

        return idempotent_section(key="order", store=store, name="pay", **options)(pay)

    assert paying("EUR")("a") == paying("USD")("a", "EUR") == "EUR"
    assert raised(KeyConflict, paying("USD"), "a", "USD").parameters == ("currency",)
    with pytest.warns(RuntimeWarning, match="another default for currency"):
        paying("USD")("a")
    assert paying("USD", ignore="currency")("a") == "EUR"
    assert paying("EUR")("b", "USD") == paying("USD")("b") == "USD"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (17, np.uint8(17)),
        ("A", np.str_("A")),
        ((0.5, True, b"x"), (np.float32(0.5), np.bool_(True), np.bytes_(b"x"))),
        (date(2020, 1, 2), np.datetime64("2020-01-02")),
        (datetime(2020, 1, 2, 3), np.datetime64("2020-01-02T03", "ns")),
        (timedelta(seconds=3), np.timedelta64(3, "s")),
    ],
)
def test_numpy_scalars_are_pythons(store, ours, theirs):
    runs = []
    pay = idempotent_section(key="order", store=store, name="pay")(
        lambda order, detail: runs.append(order)
    )
    pay(ours, {"id": theirs}), pay(theirs, {"id": ours})
    pay(np.datetime64(1, "ns"), None), pay(1, None)
    assert len(runs) == 3


@dataclasses.dataclass
class Pair:
    user: object
    order: object


@pytest.mark.parametrize(
    "key", [(None, None), {"user": None}, [("", None)], Pair(None, ""), np.float64("nan")], ids=str
)
def test_a_key_of_nothing_is_refused(store, key):
    pay = idempotent_section(key="order", store=store, name="pay")(lambda order: "paid")
    raised(ValueError, pay, key)
    assert pay((None, 0)) == "paid"
    with pytest.warns(RuntimeWarning, match="key of its own"):
        checkpointed(store, key="span")(lambda span: None)(key)


def test_subclasses_are_told_apart_unless_the_name_says_otherwise(store):
    class Printer:
        @idempotent_section(key="page", store=store)
        def show(self, page):
            return type(self).__name__

        @idempotent_section(key="page", store=store, name="count")
        def count(self, page):
            return type(self).__name__

    class Plotter(Printer):
        pass

    assert Printer().show(1) == Printer().show(1) == "Printer"
    with pytest.warns(RuntimeWarning, match="class of self"):
        Plotter().show(1)
    assert Printer().count(1) == Plotter().count(1)


def test_closures_are_compared_by_what_they_captured_at_first(store):
    def send(settings, log):
        @idempotent_section(key="order", store=store)
        def inner(order):
            log.append(order)
            return settings["by"]

        return inner("a")

    log = []
    assert send({"by": "post"}, log) == send({"by": "post"}, log) == "post"
    with pytest.warns(RuntimeWarning, match="captured `settings`"):
        send({"by": "wire"}, log)


def test_jobs_of_one_factory_are_told_apart(store):
    def make(rate):
        weights = np.random.default_rng().random(3)

        @checkpointed(store)
        def job():
            for _ in checkpoints("a", weights):
                weights[:] += rate
            raise Boom

        return job

    raised(Boom, make(1))
    raised(Boom, make(1))
    with pytest.warns(RuntimeWarning, match="in the captured `rate`\\. "):
        raised(Boom, make(2))


@pytest.mark.parametrize("depth", [0, 3000])
def test_live_closures_over_large_objects_are_refused(store, depth):
    def make(value):
        basket = keys_0_1.Basket(np.full(10**5, value))
        for _ in range(depth):
            basket = keys_0_1.Basket(basket)

        @idempotent_section(key="order", store=store)
        def count(order):
            return len(basket.goods)

        return count

    first = make(1)
    assert first("a") == first("a")
    assert "captured `basket`" in str(raised(TypeError, make(2), "a"))


CELL = """
import ftguard
@ftguard.idempotent_section(key="day")
def summary(day):
    return {!r}
try:
    print(summary(1))
except (ftguard.KeyConflict, RuntimeWarning) as error:
    print(type(error).__name__)
"""


def test_two_notebooks_in_one_folder(tmp_path):
    def run(result, notebook):
        store = str(tmp_path / "store.db")
        code = CELL.format(result)
        return python("-c", code, FTGUARD_STORE=store, JPY_SESSION_NAME=notebook).strip()

    assert run("sales", "sales.ipynb") == run("edited", "sales.ipynb") == "sales"
    assert run("costs", "costs.ipynb") == "KeyConflict"
    assert run("costs", "") == "RuntimeWarning"


@pytest.fixture
def old(tmp_path):
    with SQLiteStore(shutil.copy(Path(__file__).with_name("keys-0.1.db"), tmp_path)) as store:
        yield store


@pytest.mark.parametrize("library", keys_0_1.KEYS)
def test_keys_of_0_1_are_found(old, library):
    pytest.importorskip(library)
    pay, _, begun = keys_0_1.users_of(old)
    for key in keys_0_1.KEYS[library]():
        assert pay(key, [key, keys_0_1.Basket("tea")]) == "first"
        raised(KeyConflict, pay, key, [key, keys_0_1.Basket("rum")])
    assert not begun


def test_unfinished_work_of_0_1_is_found(old):
    pay, job, begun = keys_0_1.users_of(old)
    assert (job(np.int64(8)), begun) == ([56, 56], [5, 6, 7])
    raised(InDoubt, pay, np.int64(99), "cut short")
    pay, _, begun = keys_0_1.users_of(old, in_doubt="rerun")
    assert [pay(np.int64(99), "cut short") for _ in range(2)] == ["again"] * 2
    assert len(begun) == 1


def test_extra_fields_that_0_1_left_out_tell_keys_apart(old):
    pytest.importorskip("pydantic")
    pay, _, begun = keys_0_1.users_of(old)
    for _ in range(2):
        for extra in ({}, {"order": 2}, {"order": 3}):
            assert pay(keys_0_1.event(**extra), None) == "again"
    assert len(begun) == 3


def model(library, n):
    class Reading(library.BaseModel):
        _unit: object = None

    reading = Reading()
    reading._unit = keys_0_1.Basket(n)
    return reading


VALUES = [
    ("torch", lambda torch, n: torch.tensor([n], dtype=torch.bfloat16)),
    ("torch", lambda torch, n: torch.nn.Dropout(n / 4)),
    ("pandas", lambda pandas, n: pandas.DataFrame({"a": [1]}, index=[n])),
    ("pandas", lambda pandas, n: pandas.Categorical([n])),
    ("polars", lambda polars, n: polars.DataFrame({"a": [n]})),
    ("pyarrow", lambda pyarrow, n: pyarrow.table({"a": [n]})),
    ("scipy.sparse", lambda sparse, n: sparse.csr_array([[n]])),
    ("pydantic", lambda pydantic, n: pydantic.AnyUrl(f"file:///{n}")),
    ("pydantic", model),
]


@pytest.mark.parametrize(("library", "make"), VALUES)
def test_other_libraries_objects_count_by_value(store, library, make):
    library, runs = pytest.importorskip(library), []
    pay = idempotent_section(key="order", store=store, name="pay")(
        lambda order, detail: runs.append(order)
    )
    for n in (1, 2, 1):
        pay(make(library, n), make(library, n))
    assert len(runs) == 2
    raised(KeyConflict, pay, make(library, 1), make(library, 2))


def test_what_cannot_be_seen_is_said_once_until_it_is_registered(store):
    class Number(ctypes.c_int):
        pass

    pay = idempotent_section(key="order", store=store, name="pay")(lambda order, detail: None)
    assert "register_type" in str(raised(TypeError, pay, Number(1), None))
    with pytest.warns(RollbackWarning, match=r"`detail`.*Number.*register_type") as caught:
        pay("a", [Number(1)]), pay("b", [Number(2)])
    assert len(caught) == 1
    register_type(Number, lambda n: n.value, lambda n, saved: setattr(n, "value", saved))
    pay(Number(1), Number(1))
    raised(KeyConflict, pay, Number(1), Number(2))
    pay("c", io.BytesIO(b"one"))
    raised(KeyConflict, pay, "c", io.BytesIO(b"two"))
