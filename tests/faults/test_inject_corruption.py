import copy
import dataclasses
import enum
import math
import struct
from array import array
from collections import namedtuple
from decimal import Decimal

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftguard
from ftguard.faults import inject

Point = namedtuple("Point", "x y")


@dataclasses.dataclass(frozen=True, slots=True)
class Reading:
    unit: object
    value: float


class Colour(enum.IntEnum):
    RED = 1


def identity(value):
    return value


def corrupted(value, how="bitflip", **options):
    with inject(identity, corrupt=how, **options):
        return identity(value)


def leaves(value):
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in leaves(part)]
    return [struct.pack("d", value) if isinstance(value, float) else value]


scalars = st.integers() | st.floats() | st.booleans() | st.text(min_size=1) | st.binary(min_size=1)
trees = st.recursive(
    scalars,
    lambda part: (
        st.lists(part, min_size=1)
        | st.tuples(part, part)
        | st.dictionaries(st.integers(), part, min_size=1)
    ),
    max_leaves=6,
)


@given(trees, st.integers())
def test_a_flip_changes_one_leaf_of_a_copy(value, seed):
    before = leaves(value)
    wrong = corrupted(value, seed=seed)
    assert (type(wrong), leaves(value)) == (type(value), before)
    assert sum(a != b for a, b in zip(before, leaves(wrong), strict=True)) == 1
    assert leaves(corrupted(value, seed=seed)) == leaves(wrong)


@pytest.mark.parametrize(
    ("value", "bit", "expected"),
    [
        (1.5, 63, -1.5),
        (4, 0, 5),
        ("a", 1, "c"),
        (bytearray(b"a"), 1, bytearray(b"c")),
        (memoryview(b"a"), 1, b"c"),
        (Point(None, 1.0), 63, Point(None, -1.0)),
        (Reading(Colour.RED, 1.0), 0, Reading(Colour.RED, 1.0000000000000002)),
    ],
)
def test_a_chosen_bit(value, bit, expected):
    wrong = corrupted(value, bit=bit)
    assert (wrong, type(wrong)) == (expected, type(value))
    assert value != expected


@pytest.mark.parametrize("value", [1, 1.5, Decimal(1), numpy.float32(1), 1j])
def test_nan_in_a_number(value):
    wrong = corrupted(value, "nan")
    assert wrong != wrong
    assert type(wrong) is (float if value == 1 and type(value) is int else type(value))


@pytest.mark.parametrize("value", [numpy.ones((2, 3)), array("d", [1, 1]), [1.0, 1.0]])
def test_one_element_of_an_array(value):
    before = copy.copy(value)
    assert numpy.isnan(corrupted(value, "nan")).sum() == 1
    assert (numpy.array(corrupted(value)) != before).sum() == 1
    assert numpy.array_equal(value, before)


@pytest.mark.parametrize("how", ["nan", "bitflip"])
def test_one_cell_of_a_table(how):
    import pandas

    frame = pandas.DataFrame({"name": ["a", "b"], "x": [1.0, 2.0]}, index=[5, 7])
    for value in (frame, frame["x"]):
        assert (corrupted(value, how) != value).to_numpy().sum() == 1
    assert list(frame["x"]) == [1, 2]


def test_a_cycle():
    value = [1.0]
    value.append(value)
    assert math.isnan(corrupted(value, "nan")[0])


def test_arguments_by_name_and_position():
    def target(a, b=2, *, c=3, **more):
        return a, b, c, more

    for argument, expected in [
        ("a", ("1", 2, 3, {"d": 4})),
        (1, (1, "2", 3, {"d": 4})),
        ("c", (1, 2, "3", {"d": 4})),
        ("d", (1, 2, 3, {"d": "4"})),
    ]:
        with inject(target, corrupt=str, argument=argument) as fault:
            assert target(1, d=4) == expected
        assert f"corrupt argument {argument!r}" in str(fault)
    with inject("math.copysign", corrupt="bitflip", bit=63, argument="y"):
        assert math.copysign(1, 1.0) == -1


def test_a_corrupting_function_may_call_the_target():
    assert corrupted(1, lambda value: identity(value) + 1) == 2


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        ("text", {"how": "nan"}, "str holds no number"),
        (None, {}, "NoneType holds no bit"),
        (1.0, {"bit": 64}, "no bit 64"),
        (1, {"argument": 3}, "no argument at position 3"),
        (1, {"how": lambda value: value / 0}, "ZeroDivisionError"),
    ],
)
def test_a_corruption_that_does_not_apply_is_an_error(value, options, message):
    with pytest.raises(TypeError, match=f"cannot be applied.*{message}"):
        corrupted(value, **options)


def test_that_error_is_neither_masked_nor_lost():
    guarded = ftguard.recovery_block(alternates=[lambda value: value])(identity)
    fault = inject(guarded, corrupt="nan")
    with pytest.raises(TypeError, match="cannot be applied"), fault, pytest.raises(TypeError):
        guarded("text")
    assert fault.fired == 0
