"""`before_retry`, and strategies and conditions that were written for tenacity."""

import asyncio
from datetime import timedelta

import pytest
import tenacity
import tenacity.asyncio

from ftguard import attempts, recovery_block, retry, retry_after
from ftguard.testing import FakeClock, use_clock
from tests.redundancy.helpers import in_turn, kinds, raises, square


@pytest.fixture(autouse=True)
def clock():
    with use_clock(FakeClock()) as fake:
        yield fake


def test_the_hook_gets_what_it_names_after_each_wait_but_not_after_the_last(clock):
    seen, error = [], OSError()

    def hook(attempt, /, scale, error, *, wait, other="kept"):
        seen.append((attempt, scale, error, wait, other, clock.now()))

    @retry(on=OSError, wait=2, before_retry=hook)
    def fetch(x, scale=10):
        raise error

    with pytest.raises(OSError):
        fetch(1)
    assert seen == [(1, 10, error, 2, "kept", 2), (2, 10, error, 2, "kept", 4)]


@pytest.mark.parametrize("rollback", [False, True])
@pytest.mark.parametrize("accept", [None, bool])
def test_a_method_logs_in_again(rollback, accept):
    class Client:
        token = "stale"

        async def log_in(self):
            await asyncio.sleep(0)
            self.token = "fresh"

        @retry(on=PermissionError, before_retry=log_in, rollback=rollback, accept=accept)
        async def get(self):
            if self.token == "stale":
                raise PermissionError
            return self.token

    client = Client()
    assert asyncio.run(client.get()) == client.token == "fresh"


def test_a_reconnection_that_fails_is_retried(events):
    connect, calls = in_turn(OSError("still down"), None), in_turn(OSError(), "live")
    assert retry(on=OSError, before_retry=lambda: connect())(calls)() == "live"
    assert [(event.kind, event.attempt) for event in events] == [("retry", 1), ("retry", 2)]


@pytest.mark.parametrize("kind", [OSError, KeyError])
def test_a_failing_hook_shows_the_first_error(kind):
    def hook():
        raise kind("the hook")

    first = OSError("first")
    with pytest.raises(kind, match="the hook") as caught:
        retry(on=OSError, attempts=2, before_retry=hook)(raises(first))()
    assert caught.value.__context__ is first


def test_a_slow_hook_uses_up_the_budget(clock):
    guard = retry(on=OSError, within=10, before_retry=lambda: clock.advance(10))
    with pytest.raises(OSError):
        guard(in_turn(OSError(), "too late"))()


def test_strategies_see_what_they_would_under_tenacity():
    def trace(decorate):
        seen = []

        def stop(state):
            state.mine = getattr(state, "mine", 0) + 1
            facts = state.args, state.kwargs, state.idle_for, state.upcoming_sleep, state.mine
            seen.append((state.fn, state.attempt_number, type(state.outcome.exception()), *facts))
            return state.idle_for >= 5

        with pytest.raises(OSError):
            decorate(wait=tenacity.wait_incrementing(1, 1), stop=stop)(fetch)(1, b=2)
        return seen

    def fetch(a, b):
        raise OSError

    theirs = trace(lambda **options: tenacity.retry(reraise=True, sleep=abs, **options))
    assert trace(lambda **options: retry(on=OSError, **options)) == theirs
    assert len(theirs) == 4


def test_async_strategies_are_awaited(clock):
    async def wait(state):
        return 7

    async def stop(state):
        return state.attempt_number == 4

    @retry(on=OSError, wait=wait, stop=stop)
    async def fetch():
        raise OSError

    with pytest.raises(OSError):
        asyncio.run(fetch())
    assert clock.waits == [7] * 3


@pytest.mark.parametrize("wait", [-0.4, timedelta(seconds=-1)])
def test_a_wait_below_zero_means_now(wait, clock):
    assert retry(on=OSError, wait=lambda state: wait)(in_turn(OSError(), 1))() == 1
    assert clock.waits == [0]


@pytest.mark.parametrize(
    "options",
    [{"wait": lambda s: 1 / 0}, {"wait": lambda s: None}, {"stop": lambda s: s.no_such_thing}],
)
def test_a_failing_strategy_leaves_the_real_error(options, events):
    def block():
        for attempt in attempts(on=OSError, **options):
            with attempt:
                raise OSError

    for call in (retry(on=OSError, **options)(raises(OSError())), block):
        with pytest.raises(OSError, match="strategy failed with"):
            call()
    assert kinds(events) == ["gave_up"] * 2


def test_conditions_on_exceptions_work():
    on = tenacity.retry_if_exception_type(KeyError) | tenacity.retry_if_exception_message("busy")
    with pytest.raises(OSError, match="broken"):
        retry(on=on, attempts=9)(in_turn(KeyError(), OSError("busy"), OSError("broken"), 1))()
    assert recovery_block([lambda: 1], on=on)(raises(KeyError()))() == 1


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"on": tenacity.retry_if_result(bool)}, "accept=is_good"),
        ({"on": tenacity.retry_if_exception_type() | tenacity.retry_if_result(bool)}, "accept="),
        ({"on": tenacity.asyncio.retry_if_exception(asyncio.sleep)}, "async"),
        ({"on": lambda retry_state: True}, "gets the exception"),
        ({"on": tenacity.stop_after_attempt(1)}, "as stop="),
        ({"accept": tenacity.retry_if_result(bool)}, "accept=is_good"),
        ({"wait": tenacity.stop_never}, "as stop="),
        ({"stop": tenacity.wait_fixed(1)}, "as wait="),
        ({"wait": retry_after}, "parentheses"),
        ({"stop": asyncio.sleep}, "not async"),
        ({"before_retry": asyncio.sleep}, "not async"),
        ({"before_retry": lambda e: None}, "x, error, attempt, wait"),
        ({"before_retry": 3}, "takes a function"),
    ],
)
def test_what_would_not_work_is_refused(options, advice):
    with pytest.raises(TypeError, match=advice):
        retry(**{"on": OSError, **options})(square)


def test_a_block_refuses_an_async_strategy():
    with pytest.raises(TypeError, match="cannot await"):
        attempts(on=OSError, stop=asyncio.sleep)
