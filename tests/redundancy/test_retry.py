import asyncio
import dataclasses
from datetime import timedelta

import pytest
import tenacity

from ftguard import Rejected, attempts, retry
from ftguard.testing import FakeClock, seeded, skip_waits, use_clock
from tests.redundancy.helpers import gives, in_turn, kinds, raises, square


@pytest.fixture(autouse=True)
def clock():
    with use_clock(FakeClock()) as fake:
        yield fake


def exhaust(**options):
    with pytest.raises(OSError):
        retry(on=OSError, **options)(raises(OSError()))()


def test_the_last_exception_comes_out_as_itself_with_a_note(events):
    last = OSError("third")
    with pytest.raises(OSError) as caught:
        retry(on=OSError, name="fetch")(in_turn(OSError(), OSError(), last))()
    assert caught.value is last
    assert last.__notes__ == ["fetch: gave up after 3 attempts"]
    assert kinds(events) == ["retry", "retry", "gave_up"]


def test_falsy_and_frozen_exceptions_are_not_lost():
    @dataclasses.dataclass(frozen=True)
    class Odd(Exception):
        def __bool__(self):
            return False

    with pytest.raises(Odd):
        retry(on=Odd)(raises(Odd()))()


def test_only_what_is_named_is_retried(clock):
    for options in ({"on": OSError}, {"accept": bool}, {"on": lambda error: False}):
        with pytest.raises(KeyError):
            retry(**options)(in_turn(KeyError(), 1))()
    assert clock.waits == []


def test_exception_classes_may_come_without_their_keyword():
    assert retry((OSError, KeyError))(in_turn(KeyError(), 1))() == 1


def test_rejected_results_are_retried():
    assert retry(accept=bool)(in_turn(0, [], 5))() == 5
    with pytest.raises(Rejected) as caught:
        retry(accept=bool)(gives(0))()
    assert caught.value.result == 0


def test_the_default_wait_is_jittered_capped_and_seedable(clock):
    for _ in range(2):
        with seeded(1):
            exhaust(attempts=12)
    first, second = clock.waits[:11], clock.waits[11:]
    ceilings = [min(10, 0.1 * 2**n) for n in range(11)]
    assert first == second
    assert all(top / 2 <= wait <= top for wait, top in zip(first, ceilings, strict=True))
    assert len(set(first[-3:])) == 3


@pytest.mark.parametrize(
    ("options", "waits"),
    [
        ({"wait": 2}, [2, 2]),
        ({"wait": timedelta(minutes=1), "attempts": 2}, [60]),
        ({"wait": tenacity.wait_exponential(), "attempts": 4}, [1, 2, 4]),
        ({"wait": lambda state: state.attempt_number + state.seconds_since_start}, [1, 3]),
        ({"wait": 1, "stop": tenacity.stop_after_attempt(5)}, [1] * 4),
        ({"wait": 1, "stop": tenacity.stop_after_attempt(5), "attempts": 3}, [1] * 2),
        ({"wait": 2, "stop": tenacity.stop_before_delay(5)}, [2, 2]),
        ({"wait": 2, "within": 7, "attempts": None}, [2, 2, 2]),
    ],
)
def test_schedules(options, waits, clock):
    exhaust(**options)
    assert clock.waits == waits


def test_a_wait_strategy_sees_the_rejected_result(clock):
    retry(accept=lambda r: r == 0, wait=lambda state: state.outcome.result())(in_turn(7, 0))()
    assert clock.waits == [7]


@pytest.mark.parametrize("argument", [1, [1]])
def test_within_counts_the_first_attempt(argument, clock):
    @retry(on=OSError, within=10, wait=1, rollback=True)
    def slow(x):
        clock.advance(9.5)
        raise OSError

    with pytest.raises(OSError):
        slow(argument)
    assert clock.waits == []


def test_skipped_waits_still_use_up_the_budget():
    with skip_waits() as waits:
        exhaust(wait=100, within=250, attempts=None)
    assert waits == [100, 100]


def test_async_waits_do_not_block(clock):
    outcomes = in_turn(OSError(), 5)

    @retry(on=OSError, wait=3)
    async def fetch():
        return outcomes()

    assert (asyncio.run(fetch()), clock.waits) == (5, [3])


@pytest.mark.parametrize(("rollback", "left"), [(False, [1, 1, 1]), (True, [])])
def test_rollback_is_opt_in(rollback, left):
    xs = []
    with pytest.raises(Rejected):
        retry(accept=bool, rollback=rollback)(lambda xs: xs.append(1))(xs)
    assert xs == left


@pytest.mark.parametrize(
    ("reexpress", "inputs"),
    [
        (lambda x: x + 1, [(1, 0), (2, 0), (3, 0)]),
        (lambda y, x: (y - 1, x * 2), [(1, 0), (2, -1), (4, -2)]),
        (lambda x, /, old, attempt, step=10: old.x + attempt * step, [(1, 0), (21, 0), (31, 0)]),
    ],
)
def test_reexpress_changes_the_input(reexpress, inputs):
    seen = []

    @retry(accept=lambda result, x: len(seen) == 3 and result == x, reexpress=reexpress)
    def f(x, *rest, y=0, **more):
        seen.append((x, y))
        return x

    assert f(1) == inputs[-1][0]
    assert seen == inputs


def test_reexpress_works_on_a_copy_and_may_rename_an_only_parameter():
    def rotated(items):
        items.append(items.pop(0))
        return items

    xs = [0, 0, 4]
    assert retry(on=ZeroDivisionError, reexpress=rotated)(lambda xs: 8 / xs[0])(xs) == 2
    assert xs == [0, 0, 4]
    with pytest.raises(TypeError, match="must return a tuple"):
        retry(accept=bool, reexpress=lambda a, b: 1)(lambda a, b: 0)(1, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": None}, "say what to retry"),
        ({"attempts": 0}, "at least 1"),
        ({"attempts": 2.5}, "whole number"),
        ({"attempts": None}, "another bound"),
        ({"wait": -1}, "zero or more"),
        ({"wait": tenacity.wait_fixed}, "parentheses"),
        ({"within": float("nan")}, "finite"),
        ({"reexpress": lambda: 1}, "names what it changes"),
        ({"reexpress": lambda x, z: 1}, "'z'"),
        ({"reexpress": asyncio.sleep}, "plain function"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        retry(**{"on": OSError, **options})(square)


def test_a_block_is_retried_from_restored_state(clock):
    outcomes, log = in_turn(OSError(), OSError(), 5), []
    for attempt in attempts(on=OSError, wait=1, state=[log]):
        with attempt:
            log.append(attempt.number)
            result = outcomes()
    assert (result, log, clock.waits) == (5, [3], [1, 1])


def test_an_async_block_gives_up_with_the_last_exception(clock):
    async def main(error):
        async for attempt in attempts(on=OSError, wait=1):
            with attempt:
                if error:
                    raise error

    asyncio.run(main(None))
    with pytest.raises(KeyError):
        asyncio.run(main(KeyError()))
    with pytest.raises(OSError):
        asyncio.run(main(OSError()))
    assert clock.waits == [1, 1]


def test_a_block_without_with_is_refused():
    with pytest.raises(TypeError, match="with attempt"):
        list(attempts(on=OSError))


def test_reexpress_leaves_unchanged_arguments_the_callers_own():
    out = []
    guard = retry(on=ZeroDivisionError, reexpress=lambda x, out: (x + 1, out))
    guard(lambda x, out: out.append(1 / x))(0, out)
    assert out == [1]
    with pytest.raises(TypeError, match="returned None"):
        retry(accept=bool, reexpress=lambda xs: xs.reverse())(lambda xs: 0)([1])
