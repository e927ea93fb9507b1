import asyncio
import contextlib
import copy
import dataclasses
import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import (
    CircuitBreaker,
    CircuitOpen,
    Lockout,
    WatchdogTimeout,
    n_version,
    recovery_block,
    retry,
    retry_after,
    stats,
    watchdog,
)
from ftguard.redundancy import _keyed_circuits
from ftguard.testing import FakeClock, use_clock
from tests.redundancy.helpers import kinds


@pytest.fixture(autouse=True)
def clock():
    with use_clock(FakeClock()) as fake:
        yield fake


def service(error=None, host="a"):
    if error is not None:
        raise error
    return "live"


def fail(guarded, times=1, **kwargs):
    for _ in range(times):
        with pytest.raises(OSError):
            guarded(OSError(), **kwargs)


def half_open(clock, **options):
    breaker = CircuitBreaker(**{"after": 1, "on": OSError, **options})
    breaker.open()
    clock.advance(30)
    return breaker


def decorated(breaker):
    return breaker(service)


def decorated_async(breaker):
    @breaker
    async def call(error=None):
        return service(error)

    return lambda error=None: asyncio.run(call(error))


def block(breaker):
    def call(error=None):
        with breaker:
            return service(error)

    return call


def async_block(breaker):
    async def call(error):
        async with breaker:
            return service(error)

    return lambda error=None: asyncio.run(call(error))


forms = pytest.mark.parametrize("form", [decorated, decorated_async, block, async_block])


@forms
def test_it_opens_cools_down_and_closes(form, clock, events):
    breaker = CircuitBreaker(after=3, cooldown=30, name="billing")
    call = form(breaker)
    fail(call, 2)
    assert call() == "live"
    fail(call, 3)
    clock.advance(10)
    with pytest.raises(CircuitOpen, match="billing: the circuit is open") as caught:
        call()
    assert pickle.loads(pickle.dumps(caught.value)).retry_after == 20
    clock.advance(20)
    assert breaker.state == "half-open"
    fail(call)
    assert breaker.state == "open"
    clock.advance(30)
    assert (call(), breaker.state) == ("live", "closed")
    assert [(e.kind, e.guard, e.error) for e in events] == [
        ("locked_out", "billing", "OSError"),
        ("reinstated", "billing", None),
    ]
    assert (stats(breaker).calls, stats(breaker).events.total()) == (9, 2)


def test_functions_share_it():
    breaker = CircuitBreaker(after=2)
    first, second = breaker(service), breaker(service)
    fail(first)
    fail(second)
    with pytest.raises(CircuitOpen), breaker:
        pytest.fail("it ran")
    assert (stats(first).events, stats(second).events) == ({}, {"locked_out": 1})


@forms
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt, asyncio.CancelledError])
def test_a_trial_with_no_verdict_is_freed(form, error, clock):
    breaker = half_open(clock)
    with pytest.raises(error):
        form(breaker)(error)
    assert breaker.state == "half-open"
    assert form(breaker)() == "live"


def test_one_trial_at_a_time_among_threads(clock):
    breaker, release = half_open(clock), threading.Event()
    refused = threading.Semaphore(0)

    def call():
        try:
            return breaker(release.wait)(60)
        except CircuitOpen as error:
            refused.release()
            return error.retry_after

    with ThreadPoolExecutor(6) as pool:
        outcomes = [pool.submit(call) for _ in range(6)]
        assert all(refused.acquire(timeout=60) for _ in range(5))
        release.set()
    assert sorted(repr(each.result()) for each in outcomes) == [*["1.0"] * 5, "True"]
    assert breaker.state == "closed"


@pytest.mark.parametrize("error", [None, OSError])
@pytest.mark.parametrize("was_trial", [False, True])
def test_a_stale_call_changes_nothing(error, was_trial, clock):
    breaker = half_open(clock) if was_trial else CircuitBreaker(after=1)
    with contextlib.suppress(OSError), breaker:
        breaker.open()
        clock.advance(20)
        service(error)
    assert breaker.state == "open"
    clock.advance(10)
    assert breaker.state == "half-open"


def test_a_trial_that_hangs_is_replaced(clock):
    breaker = half_open(clock)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with breaker:
            assert isinstance(pool.submit(breaker(service)).exception(), CircuitOpen)
            clock.advance(60)
            assert pool.submit(breaker(service)).result() == "live"


def test_nested_calls_count_a_failure_once_and_share_a_trial(clock):
    breaker = CircuitBreaker(after=2, successes=2)

    @breaker
    def descend(error=None, depth=4):
        return descend(error, depth - 1) if depth else service(error)

    fail(descend)
    assert breaker.state == "closed"
    fail(descend)
    clock.advance(30)
    assert [(descend(), breaker.state)[1] for _ in range(2)] == ["half-open", "closed"]


def test_a_rate_needs_enough_calls_in_its_window(clock):
    breaker = CircuitBreaker(after=5, rate=0.5, within=60)
    call = breaker(service)
    fail(call, 4)
    clock.advance(61)
    for _ in range(2):
        fail(call)
        call()
    assert breaker.state == "closed"
    fail(call)
    assert breaker.state == "open"


@given(st.lists(st.sampled_from(["ok", "fail", "other", "wait", "open", "reset"]), max_size=40))
def test_it_follows_a_simple_model(steps):
    with use_clock(FakeClock()) as clock:
        breaker = CircuitBreaker(after=2, cooldown=2, on=OSError)
        call, streak, until = breaker(service), 0, None
        for step in steps:
            is_open = until is not None and clock.now() < until
            if step == "wait":
                clock.advance(1)
            elif step in ("open", "reset"):
                getattr(breaker, step)()
                streak, until = 0, clock.now() + 2 if step == "open" else None
            elif is_open:
                with pytest.raises(CircuitOpen):
                    call()
            elif step == "ok":
                call()
                streak, until = 0, None
            else:
                with pytest.raises((OSError, KeyError)):
                    call(OSError if step == "fail" else KeyError)
                streak += step == "fail"
                if step == "fail" and (until is not None or streak >= 2):
                    until = clock.now() + 2
            waiting = "open" if until and clock.now() < until else "half-open"
            assert breaker.state == ("closed" if until is None else waiting)


@pytest.mark.parametrize("key", ["host", lambda host: host.lower()])
def test_each_key_has_a_circuit(key, events):
    breaker = CircuitBreaker(after=1, key=key)
    call = breaker(service)
    fail(call, host="s3cret")
    assert call(host="b") == "live"
    assert (breaker.state, breaker["s3cret"].state, breaker["b"].state) == (
        "open",
        "open",
        "closed",
    )
    with pytest.raises(CircuitOpen) as caught, breaker["s3cret"]:
        pass
    assert "s3cret" not in f"{caught.value}{events}"
    breaker.open()
    with pytest.raises(CircuitOpen):
        call(host="never seen")
    breaker.reset()
    assert call(host="s3cret") == call(host="c") == "live"


@pytest.mark.parametrize("decorate", [dataclasses.dataclass, lambda cls: cls])
def test_each_instance_has_a_circuit_and_is_not_kept_alive(decorate):
    @decorate
    class Client:
        @CircuitBreaker(after=1, key="self")
        def get(self, error=None):
            return service(error)

    first, second = Client(), Client()
    fail(first.get)
    with pytest.raises(CircuitOpen):
        first.get()
    assert second.get() == "live"
    gone = weakref.ref(first)
    del first
    gc.collect()
    assert gone() is None
    assert all(Client().get() for _ in range(20))


def test_a_flood_of_keys_is_bounded_and_closes_nothing(monkeypatch):
    monkeypatch.setattr(_keyed_circuits, "MOST_KEYS", 8)
    breaker = CircuitBreaker(after=1, key="host")
    fail(breaker(service), host="down")
    for number in range(100):
        breaker(service)(host=number)
    assert len(breaker._circuits.all()) <= 8
    assert breaker["down"].state == "open"


def test_a_rollback_or_a_copy_does_not_reset_it():
    @dataclasses.dataclass
    class Client:
        breaker: CircuitBreaker

    @recovery_block([lambda client: "cached"])
    def get(client):
        with client.breaker:
            raise OSError

    client = Client(CircuitBreaker(after=1))
    assert get(client) == "cached"
    assert copy.deepcopy(client).breaker.state == "open"
    assert pickle.loads(pickle.dumps(client.breaker)).state == "closed"


def test_it_stacks_with_retry_a_watchdog_and_a_fallback(clock):
    breaker, calls = CircuitBreaker(after=2, on=TimeoutError), []

    @recovery_block([lambda: "cached"])
    @retry(on=WatchdogTimeout, attempts=5, wait=0)
    @breaker
    @watchdog(0.05)
    def hang():
        threading.Event().wait()

    assert [hang(), hang()] == ["cached"] * 2
    assert stats(hang).events["timeout"] == 2
    retry(on=CircuitOpen, wait=retry_after())(breaker(calls.append))(1)
    assert (calls, clock.waits[-1], breaker.state) == ([1], 30, "closed")


@pytest.mark.parametrize(
    ("misuse", "advice"),
    [
        (lambda: CircuitBreaker(service), "parentheses"),
        (lambda: CircuitBreaker(after=0), "at least 1"),
        (lambda: CircuitBreaker(rate=50), "at most 1"),
        (lambda: CircuitBreaker(rate="half"), "share of the calls"),
        (lambda: CircuitBreaker(on=5), "exception classes"),
        (lambda: CircuitBreaker(key="url")(service), "'url'"),
        (lambda: CircuitBreaker(key="host")(service)(host=[]), "cannot be hashed"),
        (lambda: CircuitBreaker(key="host").__enter__(), r"with breaker\[key\]"),
        (lambda: CircuitBreaker()["a"], "give it a key"),
        (lambda: Lockout(key=5), "parameter's name"),
        (lambda: recovery_block([service], lockout=Lockout(key="url"))(service), "'url'"),
    ],
)
def test_misuse_is_refused(misuse, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        misuse()


def spare(error=None, host="a"):
    return "live"


lockouts = pytest.mark.parametrize(
    "guard",
    [
        lambda lockout: recovery_block([spare], lockout=lockout),
        lambda lockout: n_version([spare, spare], lockout=lockout),
    ],
    ids=["recovery_block", "n_version"],
)


@lockouts
def test_a_lockout_by_key(guard):
    reached = []

    @guard(Lockout(after=1, key="host"))
    def get(error=None, host="a"):
        reached.append(host)
        return service(error)

    assert [get(OSError), get(), get(host="b")] == ["live"] * 3
    assert reached == ["a", "b"]


@lockouts
def test_an_interrupted_trial_of_a_lockout_is_freed(guard, clock, events):
    get = guard(Lockout(after=1))(service)
    get(OSError)
    clock.advance(30)
    with pytest.raises(KeyboardInterrupt):
        get(KeyboardInterrupt)
    get()
    assert kinds(events)[-1] == "reinstated"


@lockouts
def test_a_call_from_before_a_lockout_does_not_end_it(guard, events):
    @guard(Lockout(after=1))
    def get(error=None, host="a"):
        return get(OSError) if host == "slow" else service(error)

    get(host="slow")
    assert kinds(events)[-1] == "locked_out"


@pytest.mark.parametrize("rate", [None, 0.9])
def test_a_call_that_hides_a_nested_failure_is_no_success(rate):
    breaker = CircuitBreaker(after=3, rate=rate)
    fetch = breaker(service)

    @breaker
    def fetch_or_default():
        with contextlib.suppress(OSError):
            fetch(OSError())

    fetch_or_default()
    with breaker, contextlib.suppress(OSError):
        fetch(OSError())
    fetch_or_default()
    assert breaker.state == "open"
