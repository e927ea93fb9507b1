import asyncio
import gc
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import Unreasonable, reasonable, retry, stats, testing
from ftguard._core.guard import guards_of


@dataclass
class Point:
    x: float
    y: float


def echo(value, channel=None):
    return value


def verdict(guarded, *args):
    try:
        guarded(*args)
    except Unreasonable as error:
        return error.reason
    return None


@pytest.fixture
def clock():
    with testing.use_clock(testing.FakeClock()) as fake:
        yield fake


@given(st.floats() | st.integers())
def test_a_number_passes_exactly_when_it_is_in_range(value):
    assert (verdict(reasonable(-5, 5)(echo), value) is None) == (-5 <= value <= 5)


@pytest.mark.parametrize(
    "value",
    [
        nan,
        [1, (2, {"a": nan})],
        Point(1, nan),
        complex(0, nan),
        Decimal("sNaN"),
        np.float32("nan"),
        np.array([[1, nan]]),
        np.array([nan, "a"], dtype=object),
        pd.DataFrame({"a": [1, nan]}),
        pd.NA,
    ],
    ids=lambda value: type(value).__name__,
)
def test_nan_is_never_reasonable(value):
    assert verdict(reasonable(check=lambda _: True)(echo), value) == "nan"


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ([0, 10, Fraction(1, 2), Decimal(3)], None),
        (np.array([3, 11], dtype="u1"), "high"),
        (Point(-1, 0), "low"),
        (inf, "high"),
        (None, "type"),
        ("5", "type"),
        (1j, "type"),
    ],
)
def test_limits_apply_to_every_number(value, reason):
    assert verdict(reasonable(low=0, high=10)(echo), value) == reason


def test_other_results_pass_where_there_are_no_limits():
    ring = ["text", None]
    ring.append(ring)
    assert reasonable()(echo)(ring) is ring


def test_limits_for_each_item(clock):
    guarded = reasonable(low=[0, None], high=100, max_rate=[1, None])(echo)
    assert verdict(guarded, (1, -50)) is None
    assert verdict(guarded, (-1, 0)) == "low"
    assert verdict(guarded, (1, 2, 3)) == verdict(guarded, 1) == "shape"
    assert verdict(guarded, np.array([1, 50])) is None
    assert verdict(guarded, (2, 50)) == "max_rate"
    assert verdict(reasonable(max_rate=[1, 1])(echo), 3) == "shape"


def test_the_rate_counts_from_the_last_accepted_result(clock):
    guarded = reasonable(max_rate=2)(echo)
    assert [verdict(guarded, value) for value in (inf, "1", 10)] == ["max_rate", "type", None]
    clock.advance(1)
    assert verdict(guarded, 14) == "max_rate"
    clock.advance(1)
    assert verdict(guarded, 14) is None
    assert verdict(guarded, [14, 14]) == "shape"


def test_a_ramp_at_the_limit_passes(clock):
    guarded = reasonable(max_rate=3)(echo)
    for step in range(50):
        assert verdict(guarded, 0.3 * step) is None
        clock.advance(0.1)


def test_a_reused_buffer_is_compared_with_what_it_held(clock):
    guarded, buffer = reasonable(max_rate=2)(echo), np.array([5], dtype="u1")
    guarded(buffer)
    clock.advance(1)
    buffer[0] = 4
    assert verdict(guarded, buffer) is None
    buffer[0] = 200
    assert verdict(guarded, buffer) == "max_rate"


def test_instances_and_channels_are_separate_series(clock):
    class Sensor:
        @reasonable(max_rate=1, per="channel")
        def read(self, value, channel):
            return value

    a, b = Sensor(), Sensor()
    assert [a.read(0, "x"), a.read(50, "y"), b.read(100, "x")] == [0, 50, 100]
    assert verdict(a.read, 50, "x") == "max_rate"
    with pytest.raises(TypeError, match="hashable"):
        a.read(0, [])
    del a, b
    gc.collect()
    assert next(guards_of(Sensor.read))._histories == {}


def test_a_check_that_raises_has_failed_and_no_value_is_reported():
    guarded = reasonable(check=lambda value: 1 / value, name="probe")(echo)
    with testing.capture_events() as events, pytest.raises(Unreasonable) as caught:
        guarded(0)
    assert (caught.value.value, caught.value.guard) == (0, "probe")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert [(event.kind, event.detail) for event in events] == [
        ("unreasonable", {"reason": "check"})
    ]
    assert stats(guarded).events["unreasonable"] == 1


def test_async_function_and_check():
    async def is_even(value):
        return value % 2 == 0

    @reasonable(check=is_even)
    async def read(value):
        return value

    assert asyncio.run(read(2)) == 2
    with pytest.raises(Unreasonable):
        asyncio.run(read(3))
    with pytest.raises(TypeError, match="coroutine"):
        reasonable(check=lambda value: is_even(value))(echo)(2)


def test_retry_masks_a_wild_reading(clock):
    readings = iter([999, nan, 21])
    assert retry(on=Unreasonable)(reasonable(0, 50)(lambda: next(readings)))() == 21


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low": echo}, "needs parentheses"),
        ({"low": "0"}, "takes a number"),
        ({"low": nan}, "NaN"),
        ({"low": []}, "empty"),
        ({"low": 2, "high": [3, 1]}, "not be above"),
        ({"low": [1], "high": [2, 3]}, "same number"),
        ({"max_rate": -1}, "not negative"),
        ({"check": 3}, "takes a function"),
        ({"check": lambda a, b: True}, "result alone"),
        ({"per": "channel"}, "give both"),
        ({"per": "nope", "max_rate": 1}, "no parameter"),
    ],
)
def test_mistakes_fail_at_decoration(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        reasonable(**options)(echo)


@pytest.mark.parametrize("result", [{"t": 9, "unit": "C"}, None])
def test_a_result_that_limits_cannot_judge_points_to_check(result):
    with pytest.raises(Unreasonable, match="test it with check=") as caught:
        reasonable(0, 100)(lambda: result)()
    assert "widen" not in str(caught.value)
