"""Guards on the rows of SQLAlchemy, on a real database, and of Django."""

import asyncio
import dataclasses

import pytest

from ftguard import (
    KeyConflict,
    NoConsensus,
    RollbackWarning,
    checkpointed,
    checkpoints,
    idempotent_section,
    majority,
    n_version,
    recovery_block,
    retry,
    transaction,
)
from tests.objects.web import failing, failing_after, set_up_django

sa = pytest.importorskip("sqlalchemy")
orm = pytest.importorskip("sqlalchemy.orm")
mutable = pytest.importorskip("sqlalchemy.ext.mutable")


class Base(orm.DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "orders"
    id = sa.Column(sa.Integer, primary_key=True)
    total = sa.Column(sa.Integer)
    note = sa.Column(sa.String)
    tags = sa.Column(sa.JSON)
    lines = orm.relationship("Line", back_populates="order", cascade="all, delete-orphan")


class Line(Base):
    __tablename__ = "lines"
    id = sa.Column(sa.Integer, primary_key=True)
    amount = sa.Column(sa.Integer)
    order_id = sa.Column(sa.ForeignKey("orders.id"))
    order = orm.relationship(Order, back_populates="lines")


@dataclasses.dataclass
class Place:
    x: int
    y: int


class Parcel(Base):
    __tablename__ = "parcels"
    id = sa.Column(sa.Integer, primary_key=True)
    place = orm.composite(Place, sa.Column("x", sa.Integer), sa.Column("y", sa.Integer))
    marks = sa.Column(mutable.MutableDict.as_mutable(sa.JSON))


@pytest.fixture
def session():
    engine = sa.create_engine("sqlite://")
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        yield session
    engine.dispose()


@pytest.fixture(params=["expired", "loaded"])
def order(session, request):
    session.add(order := Order(total=100, tags=["a"], lines=[Line(amount=1)]))
    session.commit()
    if request.param == "loaded":
        assert (order.total, order.lines[0].amount) == (100, 1)
    return order


def stored(session, column):
    session.commit()
    return session.scalars(sa.select(column)).all()


def test_changed_columns_are_rolled_back_in_memory_and_in_the_database(session, order):
    def pay(order):
        order.total -= 30

    @recovery_block([pay])
    def pay_badly(order):
        order.lines[0].amount += 1
        order.total -= 30
        order.note = "paid"
        order.tags.append("b")
        order.seen = True
        raise OSError

    assert order.lines[0].amount == 1  # or loading it would flush
    pay_badly(order)
    assert (order.total, order.note, hasattr(order, "seen")) == (70, None, False)
    assert order.tags == ["a"]
    assert [stored(session, each) for each in (Order.total, Line.amount)] == [[70], [1]]


def test_a_change_from_before_the_guard_is_kept(session, order):
    order.total = 50
    with failing(transaction(order)):
        order.total = 100
        order.note = "paid"
    assert [stored(session, each) for each in (Order.total, Order.note)] == [[50], [None]]


def test_a_pending_row_is_rolled_back(session):
    session.add(order := Order(total=1))
    with failing(transaction(order)):
        order.total, order.note = 2, "paid"
    assert [stored(session, each) for each in (Order.total, Order.note)] == [[1], [None]]


@pytest.mark.parametrize(
    ("change", "lines"),
    [
        (lambda session, order: session.flush(), 1),
        (lambda session, order: order.lines.append(Line()), 2),
        (lambda session, order: order.lines.pop(), 0),
        (lambda session, order: session.add(Line(order=order)), 2),
    ],
)
def test_more_than_columns_is_left_whole_with_a_warning(session, order, change, lines):
    with pytest.warns(RollbackWarning, match="begin_nested"), failing(transaction(order)):
        order.total = 0
        change(session, order)
    assert (order.total, len(order.lines)) == (0, lines)
    assert (stored(session, Order.total), len(stored(session, Line.id))) == ([0], lines)


def test_the_advice_of_that_warning_works_and_silences_it(session, order):
    def add_line(order):
        order.lines.append(Line(amount=2))

    @recovery_block([add_line])
    def add_badly(order):
        with session.begin_nested():
            order.total = 0
            order.lines.append(Line(amount=9))
            session.flush()
            raise OSError

    add_badly(order)
    assert [stored(session, each) for each in (Order.total, Line.amount)] == [[100], [1, 2]]


def flushing(session):
    session.add(Line())
    session.flush()


def changing_a_column(session):
    session.get(Order, 1).total = 0


@pytest.mark.parametrize("work", [lambda s: s.add(Line()), flushing, changing_a_column])
@pytest.mark.parametrize(
    "guard",
    [
        recovery_block([lambda session: 1]),
        retry(on=OSError, wait=0),
        n_version([lambda session: 1, lambda session: 1]),
    ],
    ids=["recovery_block", "retry", "n_version"],
)
def test_an_attempt_that_finds_anothers_work_in_its_session_gives_a_warning(
    session, order, guard, work
):
    failures = [OSError()]

    @guard
    def place(session):
        if failures:
            work(session)
            raise failures.pop()
        return 1

    with pytest.warns(RollbackWarning, match="did to session .*begin_nested"):
        assert place(session) == 1


@pytest.mark.parametrize("undo", ["savepoint", "rollback"])
def test_a_session_that_was_left_clean_gives_no_warning(session, order, undo):
    @recovery_block([flushing])
    def place(session):
        undoable = session.begin_nested() if undo == "savepoint" else session
        flushing(session)
        undoable.rollback()
        raise OSError

    place(session)
    assert len(stored(session, Line.id)) == 2


def test_a_vote_that_is_given_a_session_still_warns_of_work_done_in_vain(session):
    def append(session, items):
        items.append(1)

    with pytest.warns(RollbackWarning, match="changed its own copy"):
        n_version([append, append])(append)(session, [])


def test_a_row_in_no_session_is_rolled_back_with_its_relationships(session):
    order = Order(total=1, lines=[first := Line(amount=1)])
    with failing(transaction(order)):
        order.total, order.note, order.lines = 2, "paid", [second := Line(amount=2)]
    assert (order.total, order.note, first.order, second.order) == (1, None, order, None)
    session.add(order)
    assert stored(session, Line.amount) == [1]


def test_copies_have_the_columns_and_change_nothing(session, order):
    def spend(order):
        order.total -= 30
        return order.total

    assert n_version([spend, spend])(spend)(order) == 70
    assert stored(session, Order.total) == [100]
    checked = recovery_block([], lambda result, old: result == old.order.total - 30)(spend)
    assert checked(order) == 70


def test_a_resumed_job_has_its_own_row_in_the_state_that_was_saved(session, order):
    outages = [OSError]

    @checkpointed(name="job")
    def job():
        for step in checkpoints(range(4), {"order": order}, every=1):
            if step == 2 and outages:
                raise outages.pop()
            order.total += 1
            order.lines[0].amount += 1

    with pytest.raises(OSError):
        job()
    session.rollback()
    job()
    assert [stored(session, each) for each in (Order.total, Line.amount)] == [[104], [5]]


def test_rows_are_compared_by_their_fields_and_new_children(order):
    rows = [Order(id=1, total=total) for total in (9, 1, 1)]
    assert majority()(rows).total == 1
    with pytest.raises(NoConsensus):
        majority()([Order(lines=[Line(amount=amount)]) for amount in (1, 2)])
    assert majority()([Order(lines=[Line(amount=1)]) for _ in range(2)]).lines[0].amount == 1
    assert majority()([Order(id=1), order, Order(id=1, total=100, tags=["a"])]) is order


def test_a_row_of_an_async_session_stays_loaded():
    pytest.importorskip("aiosqlite")
    extension = pytest.importorskip("sqlalchemy.ext.asyncio")

    async def main():
        engine = extension.create_async_engine("sqlite+aiosqlite://")
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        async with extension.AsyncSession(engine, expire_on_commit=False) as session:
            session.add(order := Order(total=100))
            await session.commit()
            with failing(transaction([order, session])):
                order.total = 0
            seen = order.total, session.is_modified(order)
        await engine.dispose()
        return seen

    assert asyncio.run(main()) == (100, False)


def test_an_attempt_that_finds_a_row_in_its_async_session_gives_a_warning():
    extension = pytest.importorskip("sqlalchemy.ext.asyncio")

    @retry(on=OSError, wait=0)
    async def place(session):
        session.add(Order())
        if len(session.new) == 1:
            raise OSError

    with pytest.warns(RollbackWarning, match="AsyncSession.*begin_nested"):
        asyncio.run(place(extension.AsyncSession()))


def test_rows_of_django_are_compared_by_their_fields_and_rolled_back():
    set_up_django()
    from django.db import models

    class Wallet(models.Model):
        balance = models.IntegerField()

        class Meta:
            app_label = "rows"

    wallet = majority()([Wallet(pk=1, balance=balance) for balance in (9, 1, 1)])
    with failing(transaction(wallet)):
        wallet.balance = 0
    assert wallet.balance == 1
    assert majority()([Wallet(balance=2), Wallet(balance=2)]).balance == 2


@pytest.fixture
def parcel(session):
    session.add(parcel := Parcel(place=Place(0, 0), marks={"fragile": True}))
    session.commit()
    return parcel


def test_a_composite_is_rolled_back_with_its_columns(parcel):
    with failing(transaction(parcel)):
        parcel.place = Place(parcel.place.x + 1, 0)
    assert parcel.place == Place(0, 0)


def test_json_that_was_changed_in_place_is_rolled_back(order):
    with failing(transaction(order)):
        order.tags.append("b")
    assert order.tags == ["a"]


def test_a_detached_row_can_be_retried_in_a_session_of_each_attempt(session, order):
    assert order.total and order.lines[0].amount
    session.close()
    failures = [OSError]

    @retry(on=OSError, rollback=True, wait=0)
    def pay(order):
        with orm.Session(session.bind) as own, own.begin():
            own.add(order)
            order.total -= 30
            own.flush()
            if failures:
                raise failures.pop()

    pay(order)
    assert stored(session, Order.total) == [70]
    assert stored(session, Line.amount) == [1]


def test_a_recorded_row_has_its_columns_and_no_transaction_is_left_open(session, parcel, tmp_path):
    @idempotent_section(key="number", store=tmp_path / "store.db")
    def bill(number, parcel):
        with session.begin():
            session.add(order := Order(total=5))
        return order

    bill(1, parcel)
    assert not session.in_transaction()
    assert parcel.marks  # now loaded, which makes it no other parcel
    assert bill(1, parcel).total == 5
    assert stored(session, Order.total) == [5]


@pytest.mark.parametrize("kind", ["select", "query"])
def test_a_statement_is_a_constant_that_is_compared_by_its_sql(session, order, kind, tmp_path):
    def over(least):
        everything = sa.select(Order) if kind == "select" else session.query(Order)
        return everything.where(Order.total > least)

    def count(number, query):
        return len(session.scalars(getattr(query, "statement", query)).all())

    first = failing_after(lambda query: count(1, query))
    assert recovery_block([first])(first)(over(1)) == 1
    once = idempotent_section(key="number", store=tmp_path / "store.db")(count)
    assert once(1, over(1)) == once(1, over(1)) == 1
    with pytest.raises(KeyConflict):
        once(1, over(500))
