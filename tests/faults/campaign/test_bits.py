import math
import struct
from array import array
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults._trials.bits import flip, flip_buffer, width


class Metres(float):
    pass


@pytest.mark.parametrize(
    ("value", "bits", "word_size", "expected"),
    [
        (5, [1], 32, 7),
        (5, [0, 1], 8, 6),
        (5, [7], 8, -123),
        (-1, [7], 8, 127),
        (-1, [0], 8, -2),
        (200, [7], 8, 72),
        (300, [15], 8, 300 - 2**15),
        (True, [0], 32, False),
        (1.5, [63], 32, -1.5),
        (1.0, [52], 32, 0.5),
        (1 + 2j, [127], 32, 1 - 2j),
        ("ab", [8, 5], 32, "Ac"),
        ("aλ", [16], 32, "aκ"),
        (b"ab", [9], 32, b"a`"),
        (Metres(2), [63], 32, Metres(-2)),
        (np.int8(1), [7], 32, np.int8(-127)),
        (np.float64(1), [63], 32, np.float64(-1)),
        (np.True_, [0], 32, np.False_),
    ],
)
def test_flips(value, bits, word_size, expected):
    flipped = flip(value, bits, word_size)
    assert flipped == expected
    assert type(flipped) is type(expected)


@given(st.integers(-(2**31), 2**31 - 1), st.integers(0, 31))
def test_an_int_flips_as_a_machine_word_does(value, bit):
    (unsigned,) = struct.unpack("I", struct.pack("i", value))
    assert flip(value, [bit]) == struct.unpack("i", struct.pack("I", unsigned ^ 1 << bit))[0]


@given(st.floats(allow_nan=False) | st.binary(min_size=1), st.data())
def test_flipping_twice_changes_nothing(value, data):
    bit = data.draw(st.integers(0, width(value) - 1))
    once = flip(value, [bit])
    assert repr(once) != repr(value)
    assert (isinstance(once, float) and math.isnan(once)) or flip(once, [bit]) == value


@pytest.mark.parametrize(("value", "bit"), [(1, 32), ("", 0), (True, 1), ("😀", 30), (1.0, -1)])
def test_a_flip_that_gives_no_value_is_refused(value, bit):
    with pytest.raises(ValueError, match=r"no bit|not a character"):
        flip(value, [bit])


def test_buffers_change_in_place():
    data, numbers, grid, file = bytearray(2), array("h", [0, 0]), np.zeros((2, 2)), BytesIO(b"a")
    flip_buffer(data, [9])
    flip_buffer(numbers, [16, 17])
    flip_buffer(grid.T, [64 + 62])
    flip_buffer(file, [1])
    file.write(b"")
    assert (data, list(numbers), file.getvalue()) == (b"\0\2", [0, 3], b"c")
    assert grid.tolist() == [[0, 2], [0, 0]]


@pytest.mark.parametrize(
    "buffer", [memoryview(b"a"), np.zeros(4)[::2], np.array([None]), bytearray()]
)
def test_a_buffer_without_writable_bytes_is_refused(buffer):
    assert width(buffer) == 0
    with pytest.raises(ValueError, match="no writable bits"):
        flip_buffer(buffer, [0])
