"""What one upset does, and what counts as live data."""

import contextlib
import dataclasses
import enum
import functools
import itertools
import logging
import sys
import threading
from collections import OrderedDict, deque, namedtuple
from fractions import Fraction

import numpy as np
import pytest

from ftguard import recovery_block, register_resource
from ftguard.faults._campaign.upsets import scripted
from ftguard.faults._trials.lasting import Lasting
from tests.faults.campaign import subjects

Point = namedtuple("Point", "x y")
Colour = enum.IntEnum("Colour", "RED")


@dataclasses.dataclass(frozen=True)
class Frozen:
    x: int


@dataclasses.dataclass(slots=True)
class Slotted:
    x: int
    unset: int = dataclasses.field(init=False, compare=False)


@register_resource
class Device:
    def __init__(self):
        self.port = 1


def identity(value):
    return value


def flipping(variable, bits=(1,), step=0, kind="memory", **options):
    return scripted(
        lambda at: at.flip_variable(variable, bits, kind) if at.step == step else None, **options
    )


def words(function, *args, scope="user", kind="memory", word_size=32):
    counts = []
    with scripted(lambda at: counts.append(at.words(kind)), scope=scope, word_size=word_size):
        function(*args)
    return counts


@pytest.mark.parametrize(
    ("make", "path"),
    [
        (lambda x: x, ""),
        (lambda x: [0, [x]], "[1][0]"),
        (lambda x: (0, x), "[1]"),
        (lambda x: Point(0, x), ".y"),
        (lambda x: deque([x]), "[0]"),
        (lambda x: {"a": x}, "['a']"),
        (lambda x: {x: 0, 9: 0}, ".keys()[0]"),
        (lambda x: OrderedDict([(x, 0), (9, 0)]), ".keys()[0]"),
        (lambda x: {x}, "{0}"),
        (lambda x: [frozenset([x])], "[0]{0}"),
        (Frozen, ".x"),
        (Slotted, ".x"),
        (Fraction, "._numerator"),
        (lambda x: bytearray([x]), ""),
        (lambda x: np.array([x]), ""),
        (lambda x: np.array([x], object), "[0]"),
    ],
)
def test_a_flip_reaches_and_is_undone(make, path):
    value, expected, original = make(1), make(3), make(1)
    with flipping(f"value{path}", undo=True) as upsets:
        seen = identity(value)
        sys.settrace(None)
        assert seen == expected
    assert (upsets[0].before, upsets[0].after) == ("1", "3")
    assert value == original


def test_the_story_names_line_variable_and_values():
    with flipping("a", [4], kind="processor") as upsets:
        assert subjects.add(1, 2) == 19
    line = subjects.add.__code__.co_firstlineno + 1
    assert str(upsets[0]) == (
        f"processor upset at tests/faults/campaign/subjects.py:{line} in add (step 0): "
        "a, bit 4: 1 -> 17"
    )


def test_a_long_text_is_shown_where_it_was_hit():
    with flipping("value", [8 * 500]) as upsets:
        identity("a" * 1000)
    assert upsets[0].after == "...'aaaaaaaa`aaaaaaaa'..."


def test_references_to_one_object_are_one_copy():
    def three(a, b, box):
        return a, b, box[0]

    shared = 1.5
    with flipping("b", [63]):
        assert three(shared, shared, [shared]) == (-1.5, -1.5, -1.5)
    with flipping("b", [63], kind="processor"):
        assert three(shared, shared, [shared]) == (1.5, -1.5, 1.5)
    with flipping("b"):
        assert three(1, 1, [1]) == (1, 3, 1)


def test_a_flip_reaches_outer_frames_cells_and_suspended_generators():
    def outer():
        plain, cell = 1, 1

        def inner():
            return cell

        return inner(), plain, cell

    with flipping("plain", step=3):
        assert outer() == (1, 3, 1)
    with flipping("cell", step=3):
        assert outer() == (3, 1, 3)

    def numbers(n):
        yield n
        yield n

    started = numbers(1)
    next(started)
    with flipping("value.n"):
        identity(started)
    assert next(started) == 3


def test_a_running_loop_sees_a_flip_in_its_tuple():
    def total(xs):
        result = 0
        for x in xs:
            result += x
        return result

    with flipping("xs[1]", step=2, undo=True):
        assert total((1, 1)) == 4


def test_a_flip_in_a_closure_or_a_global_is_undone():
    factor = 1

    def scaled():
        return factor * subjects_scale()

    def subjects_scale():
        return GAIN

    with flipping("factor", undo=True):
        assert scaled() == 3
    with flipping("GAIN", step=1, undo=True):
        assert scaled() == 3
    with flipping("value.factor", undo=True):
        assert identity(scaled)() == 3
    assert scaled() == 1


GAIN = 1


def cycle():
    ring = [1]
    ring.append(ring)
    return ring


def viewed():
    whole = np.zeros(4)
    return [whole[1:], whole[::2], whole]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ([1, 1, True, True, "a", "a"], 6),
        ([1.5] * 3, 2),
        ([10**20] * 2, 3),
        (["abcde"] * 2, 2),
        ([[1, 2]] * 5, 2),
        (cycle(), 1),
        (viewed(), 8),
        ([Frozen(1), iter([1, 2]), functools.partial(identity, 1), ValueError(1)], 5),
        ([None, "", int, sys, vars(sys), len, Colour.RED, identity.__code__], 0),
        ([threading.Lock(), logging.getLogger(), sys.stdout, Device()], 0),
    ],
)
def test_each_object_counts_once(value, expected):
    assert words(identity, value) == [expected]


def test_word_size_and_registers():
    assert words(identity, [1.5, b"abcd"], word_size=8) == [12]
    assert words(subjects.add, 1, 2, kind="processor") == [2, 3]
    assert words(identity, [1, 2], kind="processor") == [0]


def test_scope_decides_whether_a_guard_is_exposed():
    def accept(result):
        return bool(result)

    guarded = recovery_block(alternates=[sorted], accept=accept)(identity)
    guarded([1, 2])
    assert words(guarded, [1, 2], scope="user") == [2, 2]
    everything = words(guarded, [1, 2], scope="all")
    assert len(everything) > 10
    assert max(everything) > 10


def test_a_jump_skips_and_repeats_lines():
    def steps(log):
        log.append("a")
        log.append("b")
        return log

    first = steps.__code__.co_firstlineno
    with scripted(lambda at: at.jump(first + 2)) as upsets:
        assert steps([]) == ["b"]
    assert str(upsets[0]).endswith(f"jumped to line {first + 2}")
    with scripted(lambda at: at.jump(first + 1) if at.step == 2 else None):
        assert steps([]) == ["a", "b", "a", "b"]


def test_a_jump_over_an_assignment_warns_of_nothing():
    with scripted(lambda at: at.jump(at.frame.f_lineno + 1)) as upsets:
        try:
            result = subjects.add(1, 2)
        except UnboundLocalError:  # Python 3.11; later ones make it None
            result = None
    assert result is None
    assert len(upsets) == 1


@pytest.mark.parametrize("offset", [0, 3, 1000], ids=["the def", "into a loop", "outside"])
def test_an_impossible_jump_changes_nothing(offset):
    line = subjects.bubble.__code__.co_firstlineno + offset
    with scripted(lambda at: at.jump(line) if at.step == 0 else None) as upsets:
        assert subjects.bubble([2, 1]) == [1, 2]
    assert upsets == []


def comprehensions(rows):
    doubled = [
        [cell for _ in range(2)] if cell > 0 else "a cell that makes the line a long one"
        for cell in rows
    ]
    for row in doubled:
        for _ in row:
            for _ in row:
                seen = {cell: [cell] for cell in row}
    return [cell for cell in rows if cell in seen]


def test_no_jump_into_or_out_of_a_comprehension_crashes_the_interpreter():
    first = comprehensions.__code__.co_firstlineno
    landed = 0
    for step, line in itertools.product(range(50), range(first, first + 10)):

        def jump(at, step=step, line=line):
            return at.jump(line) if at.step == step else None

        with scripted(jump) as upsets, contextlib.suppress(NameError, TypeError):
            comprehensions([1, 2])
        landed += len(upsets)
    assert landed > 20


def test_the_earlier_trace_function_comes_back():
    before = sys.gettrace()
    with flipping("nothing") as upsets:
        identity(1)
    assert sys.gettrace() is before
    assert upsets == []


def test_lasting_state_is_put_back():
    count = 0

    def counter():
        nonlocal count
        count += 1

    slotted, frozen = Slotted(1), Frozen(1)
    state = [{"a": 1}, deque([1]), {1}, bytearray(b"a"), slotted, frozen, counter]
    lasting = Lasting([state], [])
    state[0]["b"], state[3][0], slotted.x, vars(frozen)["x"] = 2, 0, 2, 2
    state[1].append(2)
    state[2].add(2)
    counter()
    state.reverse()
    assert lasting.restore()
    assert state == [{"a": 1}, deque([1]), {1}, b"a", Slotted(1), Frozen(1), counter]
    assert count == 0


def test_a_held_lock_or_a_resized_buffer_cannot_be_put_back():
    lock, buffer = threading.Lock(), bytearray(1)
    lasting = Lasting([[lock, buffer]], [])
    with lock:
        assert not lasting.restore()
    assert lasting.restore()
    buffer.append(0)
    assert not lasting.restore()
