import asyncio
import dataclasses
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftguard import (
    InDoubt,
    InProgress,
    KeyConflict,
    NoConsensus,
    RecoveryFailed,
    StoreError,
    Unreasonable,
    WatchdogTimeout,
    WorkerDied,
    idempotent_section,
    retry,
    stats,
    watchdog,
)
from ftguard.durable import RERUN, _admin, resolve
from ftguard.testing import FakeClock, use_clock
from tests.durable.support import Boom, addresses, kinds, raised


def paying(store, *outcomes, **options):
    """A section whose runs raise, call or return each outcome in turn."""
    runs = []

    @idempotent_section(key="order", store=store, name="pay", **options)
    def pay(order, amount=5):
        runs.append(order)
        outcome = outcomes[len(runs) - 1] if len(runs) <= len(outcomes) else f"receipt {len(runs)}"
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome() if callable(outcome) else outcome

    return pay, runs


def cut_short(store, **options):
    raised(KeyboardInterrupt, paying(store, KeyboardInterrupt(), **options)[0], "a")


def test_without_a_key_it_rolls_back_and_runs_again(events):
    outside, faults = [], [Unreasonable(), Unreasonable(), Boom(), *[Unreasonable()] * 3][::-1]

    @idempotent_section(state=outside)
    def step(items, more):
        items.extend(more)
        outside.append(1)
        if faults:
            raise faults.pop()

    raised(Boom, step, items := [], [1])
    raised(Unreasonable, step, items, [1])
    faults.append(Unreasonable())
    step(items, iter([1, 2]))
    assert (items, outside) == ([1, 2], [1])
    assert kinds(events) == ["retry"] * 4 + ["gave_up", "retry"]


@dataclasses.dataclass(slots=True)
class Motor:
    position: int = 0
    log: dict = dataclasses.field(default_factory=lambda: {"moves": []})


def test_verify_exposes_a_step_and_passes_a_setting(events):
    @idempotent_section(verify=True)
    def nudge(motor):
        motor.position += 15
        motor.log["moves"].append(15)
        return motor.position

    @idempotent_section(verify=True)
    def move(motor, target):
        motor.position = target
        return Motor(target)

    with pytest.raises(NoConsensus, match=r"motor\.position") as caught:
        nudge(motor := Motor())
    assert caught.value.differences == {
        "motor.position": (15, 30),
        "motor.log['moves']": ([15], [15, 15]),
        "the result": (15, 30),
    }
    assert motor == Motor()
    assert move(motor, 15) == motor == Motor(15)
    assert kinds(events) == ["disagreement"]


def test_verify_watches_state_and_mentions_outside_variables(events):
    position, motor = 0, Motor()

    def nudge():
        nonlocal position
        position += 15
        motor.position += 15

    idempotent_section(verify=True)(nudge)()
    assert events[0].detail == {"differs": "motor, position"}
    with pytest.raises(NoConsensus, match=r"state\.position"):
        idempotent_section(verify=True, state=motor)(nudge)()


def test_a_repeated_call_gets_the_recorded_result(store):
    pay, runs = paying(store, None)
    assert [pay("a"), pay(order="a", amount=5), pay(1), pay(True), pay(1)] == [
        *(None, None, "receipt 2", "receipt 3", "receipt 2")
    ]
    assert (runs, stats(pay).events) == (["a", 1, True], {"duplicate": 2})
    for empty in (None, ""):
        with pytest.raises(ValueError, match="key of its own"):
            pay(empty)


@pytest.mark.parametrize("in_doubt", ["raise", "rerun", lambda: "settled"])
def test_other_arguments_conflict_on_every_path(in_doubt, store):
    def while_running():
        with ThreadPoolExecutor(1) as pool:
            raised(KeyConflict, pool.submit(pay, "b", 6).result)
        raised(KeyConflict, pay, "b", 6)
        raised(InProgress, pay, "b")

    cut_short(store)
    pay, runs = paying(store, while_running, in_doubt=in_doubt)
    pay("b")
    for order in "ab":
        with pytest.raises(KeyConflict, match="amount") as caught:
            pay(order, 5.0)
        assert (caught.value.key, caught.value.parameters) == (order, ("amount",))
    assert runs == ["b"]


def test_objects_are_compared_but_not_self_resources_or_ignored_ones(store):
    class Order:
        def __init__(self, cents):
            self.id, self.cents = 7, cents

    class Shop:
        sold = 0

        @idempotent_section(key=lambda order: order.id, store=store, ignore="trace")
        def sell(self, order, lock, trace):
            self.sold += 1
            return self.sold

    shop = Shop()
    assert [shop.sell(Order(5), threading.Lock(), trace) for trace in "ab"] == [1, 1]
    raised(KeyConflict, shop.sell, Order(6), threading.Lock(), "a")
    tangled = Order(5)
    tangled.cents = {tangled}
    with pytest.raises(TypeError, match="ignore="):
        shop.sell(tangled, None, None)


@pytest.mark.parametrize("error", [Boom(), Unreasonable()])
def test_a_body_that_raises_runs_once_and_releases_the_key(error, store):
    pay, _ = paying(store, error)
    try:
        raise TimeoutError  # what the caller is handling is no cause of the body's error
    except TimeoutError:
        raised(type(error), pay, "a")
    assert (store._entries(), pay("a", 6)) == ([], "receipt 2")


def wrapped_timeout():
    raise Boom from TimeoutError()


@pytest.mark.parametrize(
    "cut",
    [
        KeyboardInterrupt(),
        SystemExit(),
        WatchdogTimeout(),
        WorkerDied(),
        subprocess.TimeoutExpired("x", 1),
        RecoveryFailed(failures=[Boom(), WatchdogTimeout()]),
        NoConsensus(failures={"a": WorkerDied()}),
        ExceptionGroup("", [TimeoutError()]),
        wrapped_timeout,
        lambda: [(n for n in "a result that cannot be stored")],
    ],
)
def test_a_body_cut_short_is_in_doubt(cut, store, events):
    pay, runs = paying(store, cut)
    raised((Exception, KeyboardInterrupt, SystemExit), pay, "a")
    with pytest.raises(InDoubt, match="ftguard store resolve") as caught:
        pay("a")
    assert (caught.value.key, runs, kinds(events)) == ("a", ["a"], ["in_doubt"] * 2)


def test_a_watchdog_around_it_leaves_the_key_in_doubt(store):
    def spin():
        while True:
            pass

    (pay, runs), order = paying(store, spin), 0
    while not runs:  # on a busy machine the time may be up before the body begins
        order += 1
        raised(WatchdogTimeout, watchdog(0.02 * order)(pay), order)
    raised(InDoubt, pay, order)


def test_rerun_also_retries_and_stays_in_doubt_if_it_fails(store):
    cut_short(store)
    pay, _ = paying(store, Boom(), Unreasonable(), in_doubt="rerun")
    raised(Boom, pay, "a")
    raised(InDoubt, paying(store)[0], "a")
    assert pay("a") == pay("a") == "receipt 3"


@pytest.mark.parametrize(("answer", "result"), [(False, False), (RERUN, "receipt 1")])
def test_a_reconciler_decides(answer, result, store):
    cut_short(store)
    raised(ZeroDivisionError, paying(store, in_doubt=lambda o, a=0: 1 / 0)[0], "a")
    asked = []
    pay, _ = paying(store, in_doubt=lambda amount, order: asked.append((order, amount)) or answer)
    assert (pay("a"), pay("a"), asked) == (result, result, [("a", 5)])


@pytest.mark.parametrize(("answer", "result"), [({"ok": 1}, {"ok": 1}), (RERUN, "receipt 1")])
def test_a_person_settles_it(answer, result, store):
    cut_short(store)
    pay, _ = paying(store)
    doubt = raised(InDoubt, pay, "a")
    raised(StoreError, resolve, doubt.id, (n for n in ""), store=store)
    raised(TypeError, resolve, doubt, answer, store=store)
    resolve(doubt.id, answer, store=store)
    assert pay("a") == result
    with pytest.raises(ValueError, match="not in doubt"):
        resolve(doubt.id, RERUN, store=store)


def test_a_live_owner_is_kept_and_a_displaced_one_cannot_commit(any_store):
    other, _ = paying(any_store, "second", in_doubt="rerun", max_wait=0)

    def slow():
        with ThreadPoolExecutor(1) as pool, use_clock(FakeClock(1e9)):
            raised(InProgress, pool.submit(other, "a").result)
            (entry,) = any_store._entries()
            raised(InProgress, resolve, entry.id, RERUN, store=any_store)
            _admin.purge(any_store, entry.id, force=True)
            pool.submit(other, "a").result()
        return "first"

    pay, _ = paying(any_store, slow)
    assert raised(InProgress, pay, "a").result == "first"
    assert pay("a") == "second"


def test_results_expire_but_doubt_does_not(store):
    with use_clock(FakeClock()) as clock:
        cut_short(store, ttl=60)
        pay, runs = paying(store, ttl=60)
        pay("b"), pay("c")
        clock.advance(59)
        pay("b")
        clock.advance(2)
        pay("b", 6)
        raised(InDoubt, pay, "a")
    assert (runs, len(addresses(store))) == (["b", "c", "b"], 1)


def test_a_result_that_cannot_be_loaded_is_not_run_again(store, monkeypatch):
    pay, runs = paying(store, Motor())
    pay("a")
    with monkeypatch.context() as patch:
        patch.delitem(globals(), "Motor")
        with pytest.raises(StoreError, match="cannot be loaded"):
            pay("a")
    assert (pay("a"), runs) == (Motor(), ["a"])


def test_async_duplicates_wait_and_cancellation_is_in_doubt(store):
    runs, began = [], asyncio.Event()

    async def ask(order):
        return "from the bank"

    @idempotent_section(key="order", store=store, in_doubt=ask)
    async def pay(order):
        runs.append(order)
        if order == "stuck":
            began.set()
            await asyncio.Event().wait()
        return order

    async def main():
        assert await asyncio.gather(*map(pay, "aaabbb")) == list("aaabbb")
        early, stuck = asyncio.create_task(pay("early")), asyncio.create_task(pay("stuck"))
        await asyncio.sleep(0)
        early.cancel()  # while it claims, so its body never began
        await began.wait()
        stuck.cancel()
        await asyncio.wait([early, stuck])
        return await pay("early"), await pay("stuck")

    assert asyncio.run(main()) == ("early", "from the bank")
    assert sorted(runs) == ["a", "b", "early", "stuck"]


async def later(order):
    pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ttl": 5}, "add a key"),
        ({"store": "x.db"}, "add a key"),
        ({"key": "no"}, "no parameter"),
        ({"key": lambda no, nor: 1}, "no parameter"),
        ({"key": later}, "plain function"),
        ({"key": "order", "ignore": ["no"]}, "no parameter"),
        ({"key": "order", "in_doubt": "retry"}, "one of"),
        ({"key": "order", "in_doubt": later}, "async"),
        ({"key": "order", "verify": True}, "runs once"),
        ({"key": "order", "attempts": 5}, "runs once"),
        ({"key": "order", "name": None}, "name="),
        ({"attempts": 0}, "at least"),
    ],
)
def test_wrong_options_fail_at_decoration(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        idempotent_section(**{"name": "pay", **options})(lambda order: None)


@pytest.mark.parametrize(("first", "message"), [(len, "parentheses"), ("order", "key=")])
def test_options_go_by_name(first, message):
    with pytest.raises(TypeError, match=message):
        idempotent_section(first)


@pytest.mark.parametrize(("first", "then"), [(TimeoutError, InDoubt), (OSError, Boom)])
def test_a_timeout_that_a_retry_masked_leaves_the_key_in_doubt(store, first, then):
    errors = [Boom, ConnectionRefusedError, first]

    @idempotent_section(key="order", store=store)
    @retry(on=OSError, wait=0, attempts=2)
    def pay(order):
        raise errors.pop()

    raised(ConnectionRefusedError, pay, "a")
    raised(then, pay, "a")


@pytest.mark.parametrize("answer", [None, "raise"])
def test_an_empty_verdict_settles_nothing(store, answer):
    cut_short(store)
    pay, runs = paying(store, in_doubt=lambda order: answer)
    assert "RERUN" in str(raised(InDoubt, pay, "a"))
    raised(InDoubt, paying(store)[0], "a")
    assert not runs
    assert paying(store, in_doubt=lambda order: "rerun")[0]("a") == "receipt 1"


def test_closures_of_one_factory_need_names(store):
    def make(verb, where=store, name=None):
        @idempotent_section(key="order", store=where, name=name)
        def act(order):
            return verb

        return act

    with pytest.warns(RuntimeWarning, match="captured `verb`"):
        results = [make(verb)("a") for verb in ("dropped", "made again")]
    assert results == ["dropped"] * 2
    charge, again, elsewhere = make("charge"), make("charge"), make("refund", type(store)())
    assert (charge("b"), again("b"), elsewhere("b")) == ("charge", "charge", "refund")
    assert "name=" in str(raised(TypeError, make("refund"), "b"))
    assert make("refund", name="refund")("b") == "refund"


def test_a_decorator_without_wraps_needs_names_but_a_redefinition_does_not(store):
    def define(name):
        def wrapper(order):
            return body(order)

        space = {}
        exec(f"def {name}(order): return {name!r}", space)
        body = space[name]
        return idempotent_section(key="order", store=store)(wrapper)

    charge, redefined = define("charge"), define("charge")
    assert charge("a") == redefined("a") == "charge"
    assert "name=" in str(raised(TypeError, define("refund"), "a"))
