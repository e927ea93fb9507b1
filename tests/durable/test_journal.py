import asyncio
import contextvars
import copy
import dataclasses
import inspect
import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import cloudpickle
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import InProgress, Journal, ReplayDiverged, StoreError, stats
from ftguard.durable import MemoryStore, _admin, _inspection, _writer
from tests.durable.support import Boom, addresses, damage, kinds, raised, sql


def ledger(store, *amounts, **options):
    journal = Journal("ledger", {}, store, **options)

    @journal.transaction
    def deposit(state, account, amount):
        """Add to an account."""
        state[account] = state.get(account, 0) + amount
        if state[account] < 0:
            raise Boom
        return state[account]

    for amount in amounts:
        deposit("a", amount)
    return journal, deposit


def test_it_comes_back_and_replays_the_past(store, events):
    journal, deposit = ledger(store, 1, 2, snapshot_every=2)
    assert deposit(account="a", amount=4) == 7
    assert (str(inspect.signature(deposit)), deposit.__doc__) == (
        "(account, amount)",
        "Add to an account.",
    )
    assert [journal.replay(until=n).get("a") for n in range(4)] == [None, 1, 3, 7]
    journal.replay()["a"] = 0
    assert (journal.state, stats(journal).calls, stats(deposit).calls) == ({"a": 7}, 3, 3)
    journal.close()
    with pytest.raises(ValueError, match="closed"):
        deposit("a", 1)
    with ledger(store)[0] as again:
        assert (again.state, again.position) == ({"a": 7}, 3)
        with pytest.raises(ValueError, match="has 3 transactions"):
            again.replay(until=4)
    assert [e.detail for e in events] == [{"position": 3, "replayed": 1}]


@dataclasses.dataclass
class Books:
    totals: dict = dataclasses.field(default_factory=dict)
    lines: list = dataclasses.field(default_factory=list)


STEPS = st.integers(-5, 9) | st.sampled_from(["reopen", "drop", "compact", "snapshot"])


@given(st.lists(STEPS, max_size=14), st.sampled_from([None, 1, 3]))
def test_any_history_matches_a_plain_model(steps, snapshot_every):
    def post(books, amount):
        books.lines.append([amount])
        books.totals[amount % 3] = books.totals.pop(amount % 3, 0) + amount
        if amount < 0:
            books.lines[0].clear()
            books.extra = True
            raise Boom

    store, model, journal = MemoryStore(), Books(), None
    for step in ["reopen", *steps]:
        if step in ("reopen", "drop"):
            if journal:
                journal.close() if step == "reopen" else journal._writer.claim.let_go()
            journal = Journal("books", Books(), store, snapshot_every=snapshot_every)
            transaction, held = journal.transaction(post), journal.state
        elif isinstance(step, str):
            getattr(journal, step)()
        else:
            with suppress(Boom):
                transaction(step)
                post(model, step)
        assert repr(vars(held)) == repr(vars(model))
    assert (journal.replay(), journal.position) == (model, len(model.lines))
    assert not list(_inspection.problems(store))


@pytest.mark.parametrize("error", [Boom, KeyboardInterrupt])
def test_a_failure_leaves_no_trace_even_in_a_state_that_refers_to_itself(error, store):
    journal = Journal("tree", {"children": []}, store)

    @journal.transaction
    def grow(state, fail):
        state["children"].append({"parent": state})
        if fail:
            raise error

    grow(False)
    held = journal.state
    raised(error, grow, True)
    assert len(held["children"]) == 1 and held["children"][0]["parent"] is held is journal.state
    assert addresses(store) == [("log", 1), ("snapshot", 0)]


def test_successes_and_checked_refusals_do_not_touch_the_whole_state(store, monkeypatch):
    class Counted(dict):
        def __reduce__(self):
            passes.append(True)
            return dict, (dict(self),)

    def enough(state, amount):
        if amount > journal.state["a"]:
            raise Boom

    passes, journal = [], Journal("big", dict.fromkeys(["a", *range(20_000)], 5), store)

    @journal.transaction(check=enough)
    def withdraw(state, amount):
        state["a"] -= amount

    journal.state["spy"] = Counted()
    monkeypatch.setattr(_writer, "_LEAST_BETWEEN_SNAPSHOTS", 10)
    for _ in range(30):
        withdraw(0)
        raised(Boom, withdraw, 6)
    assert (passes, "spy" in journal.state, journal.position) == ([], True, 30)


def test_snapshots_come_by_themselves(store, monkeypatch):
    monkeypatch.setattr(_writer, "_LEAST_BETWEEN_SNAPSHOTS", 10)
    ledger(store, *[1] * 25)
    assert [seq for part, seq in addresses(store) if part == "snapshot"] == [0, 10, 20]


def test_arguments_and_recorded_values_are_logged_as_they_were(store):
    journal, ticks = Journal("notes", [], store), itertools.count()

    @journal.transaction
    def note(state, words):
        stamp = journal.record(lambda: [next(ticks)])
        stamp.append("changed")
        words.append("changed")
        journal.state.append((words, stamp))

    note(words := ["a"])
    words.append("later")
    assert journal.replay() == journal.state == [(["a", "changed"], [0, "changed"])]
    assert next(ticks) == 1
    with pytest.raises(StoreError, match="cannot be saved"):
        note(n for n in "")


def test_a_failure_under_record_fails_the_transaction(store):
    journal = Journal("notes", [], store)

    @journal.transaction
    def note(state):
        state.append(1)
        with suppress(ZeroDivisionError):
            journal.record(lambda: 1 / 0)

    raised(ZeroDivisionError, note)
    assert journal.state == []


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda journal, state, n: 1 / (n - 2) and state.append(n), "raised ZeroDivisionError"),
        (lambda journal, state, n: state.append(n) or (n == 2 or None), "another result"),
        (lambda journal, state, n: state.append(n * n), "state is not"),
        (lambda journal, state, n: journal.record(int) if n == 2 else state.append(n), "record"),
    ],
)
def test_a_replay_that_differs_gives_its_position(edit, message, store):
    with Journal("list", [], store) as journal:
        append = journal.transaction(list.append)
        append(1), append(2), append(3)
    edited = Journal("list", [], store)
    with pytest.raises(ReplayDiverged, match="no transaction is called 'append'"):
        edited.snapshot()
    edited.transaction(name="append")(lambda state, n: edit(edited, state, n))
    with pytest.raises(ReplayDiverged, match=message) as caught:
        edited.compact()
    assert (caught.value.position, len(addresses(store))) == (2, 4)


def test_a_change_outside_a_transaction_is_noticed_and_can_be_given_up(store):
    journal, _ = ledger(store, 1)
    journal.state["b"] = 5
    raised(ReplayDiverged, journal.replay)
    journal.close()
    raised(ReplayDiverged, ledger(store)[0].snapshot)
    assert ledger(store, verify=False)[0].state == {"a": 1}


@pytest.mark.parametrize(
    ("harm", "position"),
    [
        ("UPDATE ftguard_records SET payload = 'x'", 2),
        ("DELETE FROM ftguard_records", 2),
        ("DELETE FROM ftguard_records", 3),
    ],
)
def test_damage_in_the_log_is_never_skipped(harm, position, store, events):
    ledger(store, 1, 2, 4)[0].close()
    sql(store, f"{harm} WHERE seq = {position}")
    journal, deposit = ledger(store)
    assert raised(StoreError, deposit, "a", 1).position == position
    assert (kinds(events), journal.replay(until=1)) == (["damaged"], {"a": 1})
    assert len(list(_inspection.problems(store))) == 1


def test_a_damaged_snapshot_gives_way_until_none_is_left(store, events):
    ledger(store, 1, 2, 4, snapshot_every=2)[0].close()
    damage(store, "part = 'snapshot' AND seq = 2")
    with ledger(store)[0] as journal:
        assert (journal.state, kinds(events)) == ({"a": 7}, ["damaged", "resumed"])
        journal.compact()
        with pytest.raises(ValueError, match="only to 3"):
            journal.replay(until=2)
    assert addresses(store) == [("snapshot", 3)]
    damage(store)
    raised(StoreError, ledger, store, 1)
    sql(store, "DELETE FROM ftguard_records")
    raised(StoreError, ledger, store, 1)
    raised(StoreError, ledger(store)[0].replay)
    assert list(_inspection.problems(store))


class Forgetful:
    def __init__(self):
        self.value = 1

    def __setstate__(self, state):
        self.value = 0


@pytest.mark.parametrize("make", [Forgetful, lambda: (n for n in "")])
def test_a_state_that_cannot_be_saved_keeps_its_log(make, store, events):
    journal = Journal("odd", [], store, snapshot_every=None if make is Forgetful else 1)
    add = journal.transaction(lambda state, fail: 1 / 0 if fail else state.append(make()))
    add(False)
    raised(StoreError, journal.compact)
    raised(ZeroDivisionError, add, True)
    assert len(journal.state) == 1 and ("log", 1) in addresses(store)
    assert set(kinds(events)) == (set() if make is Forgetful else {"gave_up"})


@pytest.mark.parametrize("committed", [False, True])
def test_after_a_failed_append_the_store_decides(committed, store, monkeypatch):
    journal, deposit = ledger(store, 1)
    append = store._append

    def failing(*args):
        if committed:
            append(*args)
        raise StoreError

    with monkeypatch.context() as patch:
        patch.setattr(store, "_append", failing)
        raised(StoreError, deposit, "a", 2)
    assert (deposit("a", 4), journal.position) == (5 + 2 * committed, 2 + committed)


def test_one_writer_at_a_time(store):
    first, deposit = ledger(store, 1)
    second, _ = ledger(store)
    with pytest.raises(InProgress, match="one writer"):
        second.__enter__()
    assert second.replay() == {"a": 1}
    del first, deposit  # dropped without close()
    assert second.state == {"a": 1}


@pytest.mark.parametrize("moment", ["_record", "_records"])
@pytest.mark.parametrize("more", [0, 1])
def test_a_reader_outlasts_a_compaction(moment, more, store, events, monkeypatch):
    writer, deposit = ledger(store, 1, 2)
    read = getattr(store, moment)

    def overtaken(*args):
        monkeypatch.setattr(store, moment, read)
        writer.compact()
        for _ in range(more):
            deposit("a", 1)
        return read(*args)

    monkeypatch.setattr(store, moment, overtaken)
    assert (ledger(store)[0].replay(), kinds(events)) == ({"a": 3 + more}, [])


@pytest.mark.parametrize(
    "harm", ["UPDATE ftguard_entries SET label = 'x'", "DELETE FROM ftguard_entries"]
)
def test_the_state_can_be_rescued_from_a_damaged_entry(harm, store):
    with ledger(store, 1, 2)[0] as journal:
        journal.compact()
    sql(store, harm)
    raised(StoreError, ledger, store, 1)
    assert ledger(store)[0].replay() == {"a": 3}


def test_a_damaged_log_says_how_to_go_on(store):
    ledger(store, 1, 2, 4)[0].close()
    damage(store, "seq = 3")
    assert "replay(until=2)" in str(raised(StoreError, ledger, store, 1))


@pytest.mark.parametrize("kept", [0, 1])
def test_a_writer_does_not_follow_its_store_back_in_time(kept, store):
    journal, deposit = ledger(store, 1, 2)
    held = journal.state
    if kept:
        sql(store, "DELETE FROM ftguard_records WHERE seq = 2")
        store._swap(
            journal._writer.claim.entry, journal._log.entry.changed(detail='{"position": 0}')
        )
    else:
        _admin.purge(store, journal._log.entry.id, force=True)
    raised(InProgress, deposit, "a", 4)
    for _ in range(2):
        assert f"has {kept} of the 2" in str(raised(StoreError, deposit, "a", 4))
    assert held == {"a": 3}
    assert ledger(store)[0].position == kept


def test_a_check_that_returns_false_refuses(store):
    journal = Journal("seats", [], store)
    book = journal.transaction(check=lambda state, seat: seat not in state)(list.append)
    book(1)
    for call in (book, journal.transaction(lambda state, seat: book(seat))):
        with pytest.raises(ValueError, match="append was refused"):
            call(1)
    assert (journal.state, journal.position) == ([1], 1)


@pytest.mark.parametrize("how", ["yield", "loop", "record"])
def test_awaiting_anything_else_is_explained(how, store):
    journal = Journal("notes", [], store)

    @journal.transaction
    async def waits(state):
        state.append(1)
        await (
            journal.record(asyncio.sleep, 0) if how == "record" else asyncio.sleep(how == "loop")
        )

    with pytest.raises(TypeError, match="pass its result in"):
        asyncio.run(waits())
    assert journal.state == []


def test_threads_take_turns(store):
    journal, deposit = ledger(store)
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(deposit, "a" * 40, [1] * 40)) == list(range(1, 41))
    assert journal.replay() == {"a": 40}


def test_nested_and_async_transactions(store):
    (journal, deposit), threads = ledger(store, 5), []

    @journal.transaction(check=lambda state, amount: 1 / amount)
    async def credit(state, amount):
        deposit("b", amount)

    @journal.transaction
    async def transfer(state, amount):
        threads.append(threading.get_ident())
        await credit(amount)
        deposit("a", -amount)

    @journal.transaction
    async def waits(state):
        state.clear()
        await asyncio.sleep(0)

    asyncio.run(transfer(2))
    assert threading.get_ident() not in threads
    for error, call in (
        (Boom, transfer(9)),
        (ZeroDivisionError, transfer(0)),
        (TypeError, waits()),
    ):
        raised(error, asyncio.run, call)
    assert (journal.replay(), journal.position) == ({"a": 3, "b": 2}, 2)


def test_a_copy_for_a_worker_opens_the_same_journal(tmp_path):
    journal, deposit = ledger(tmp_path / "store.db", 1)
    sent, sent_deposit = cloudpickle.loads(cloudpickle.dumps((journal, deposit)))
    journal.close()
    with sent:
        assert sent_deposit("a", 2) == 3 and copy.deepcopy(sent) is sent


def test_misuse_is_explained(store):
    journal, deposit = ledger(store)
    other = Journal("other", {}, store)
    inside = journal.transaction(name="inside")(lambda state, n: misuses[n][0]())
    misuses = [
        (journal.compact, "mid-transaction"),
        (lambda: journal.record(deposit, "a", 1), "mid-transaction"),
        (lambda: journal.record(1.5), "not its result"),
        (lambda: other.transaction(dict.clear)(), "another journal"),
        (lambda: (n for n in ""), "generator"),
    ]
    for number, (_, message) in enumerate(misuses):
        with pytest.raises(TypeError, match=message):
            inside(number)
    for misuse, message in [
        (lambda: journal.record(int), "inside"),
        (lambda: Journal({}), "needs a name"),
        (lambda: Journal("count", 0), "in place"),
        (lambda: Journal("x", snapshot_every=0), "at least"),
        (lambda: journal.replay(until=-1), "at least"),
        (lambda: journal.transaction(lambda: None), "state first"),
        (lambda: journal.transaction(name=""), "non-empty"),
        (lambda: journal.transaction(check=asyncio.sleep), "plain function"),
        (lambda: journal.transaction(name="deposit")(dict.clear), "already has"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            misuse()
    assert journal.position == 0


@pytest.mark.parametrize("act", ["append", "snapshot", "compact", "close"])
def test_nothing_is_written_past_a_gap(act, any_store):
    journal, deposit = ledger(any_store, 1, 2)
    sql(any_store, "DELETE FROM ftguard_records WHERE seq = 2")
    if act == "close":
        journal.close()
    else:
        raised(InProgress, getattr(journal, act, lambda: deposit("a", 4)))
        journal.close()
    assert addresses(any_store) == [("log", 1), ("snapshot", 0)]
    with ledger(any_store)[0] as again:
        assert again.state == {"a": 1}


def test_replay_refuses_a_journal_that_is_not_there(any_store):
    ledger(any_store, 1)[0].close()
    assert "no journal called" in str(raised(StoreError, Journal("typo", {}, any_store).replay))


class Sensor:
    def __init__(self, name):
        self.name = name

    def read(self):
        return len(self.name)


@pytest.mark.parametrize(
    "call",
    [
        lambda name: (len, name),
        lambda name: (partial(len, name),),
        lambda name: (lambda: len(name),),
        lambda name: (Sensor(name).read,),
        lambda name: (time.time if name == "a" else random.random,),
    ],
)
def test_record_calls_in_another_order_are_noticed(call, store):
    def opened(names):
        journal = Journal("readings", {"too big to digest": list(range(5000))}, store)

        @journal.transaction
        def read(state):
            for name in names:
                state[name] = journal.record(*call(name))

        return journal, read

    writer, read = opened(["a", "bb"])
    read()
    assert opened(["a", "bb"])[0].replay() == writer.state
    assert "another order" in str(raised(ReplayDiverged, opened(["bb", "a"])[0].replay))
    writer.close()


def test_a_recorded_function_may_change_between_runs(store):
    journal, meter = Journal("readings", [], store), Sensor(0)

    def advance(meter):
        meter.name += 1
        return meter.name

    journal.transaction(lambda state: state.extend(journal.record(advance, meter) for _ in "ab"))()
    for meter.name in range(3):
        assert journal.replay() == [1, 2]


def test_record_calls_side_by_side_are_refused(store):
    journal = Journal("readings", [], store)

    @journal.transaction
    def read(state):
        other = contextvars.copy_context()
        with ThreadPoolExecutor(1) as pool:
            overlap = partial(pool.submit, other.run, journal.record, time.time)
            state.append(journal.record(lambda: overlap().exception() is None))

    assert "side by side" in str(raised(TypeError, read))
    assert (journal.state, journal.position) == ([], 0)
