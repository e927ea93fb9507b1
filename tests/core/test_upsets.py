"""Real flipped bits in the guards' data, at chosen moments."""

import contextlib
import ctypes
import gc
import struct
import threading
import tracemalloc
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftguard import CorruptState, n_version, recovery_block, redundant, retry, stats
from ftguard._core import checked, held, recorder
from ftguard._core.seal import Seal
from ftguard._core.snapshot import Snapshot
from ftguard.testing import capture_events

Reading = namedtuple("Reading", "name value")


def flip(value):
    """Flip a bit inside a float or a text, as no program could."""
    data = struct.pack("d", value) if type(value) is float else value.encode()
    offset = ctypes.string_at(id(value), value.__sizeof__()).rindex(data)
    ctypes.c_ubyte.from_address(id(value) + offset).value ^= 1


def fresh(number):
    return float(str(number))


def same(value):
    return value


@pytest.mark.parametrize("wrap", [list, tuple, Reading._make])
@pytest.mark.parametrize("place", [0, 1])
def test_a_hit_on_an_immutable_part_is_rolled_back(wrap, place):
    def make():
        return [wrap(["".join(["sensor ", "one"]), fresh(1.1)]), (fresh("nan"), 1000)]

    rows = make()
    untouched = rows[1]
    snapshot = Snapshot(rows)
    flip(rows[0][place])
    assert rows[0] != make()[0]
    snapshot.restore()
    assert repr(rows) == repr(make())
    assert rows[1] is untouched


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 300_000 * 8 - 1), st.sampled_from([bytearray, np.frombuffer]))
def test_any_flipped_bit_in_a_large_saved_copy_is_put_right(bit, make):
    original = np.random.default_rng(0).bytes(300_000)
    data = make(bytearray(original))
    snapshot = Snapshot(data)
    (saved,) = snapshot._buffers or [snapshot._image]
    saved.data[bit // 8] ^= 1 << bit % 8
    memoryview(data).cast("B")[:8] = bytes(8)
    snapshot.restore()
    assert bytes(data) == original


def test_a_large_copy_beyond_repair_is_an_error_and_is_not_written_back():
    data = np.zeros(10_000)
    snapshot = Snapshot(data)
    snapshot._buffers[0].data[-1] ^= 3
    data[:] = 1
    with pytest.raises(CorruptState, match="beyond repair"):
        snapshot.restore()
    assert data.min() == data.max() == 1


@pytest.mark.parametrize("wrap", [same, lambda a: a.reshape(100, -1).T, lambda a: {"a": [a]}])
def test_a_hit_between_the_hash_and_the_copy_is_put_right(monkeypatch, wrap):
    values = np.arange(10_000.0)
    take_copy = held.HeldOnce.take_copy

    def hit_first(self):
        values.view("u1")[5] ^= 4
        take_copy(self)

    def total(_):
        return float(values.sum())

    guarded = redundant()(total)
    guarded(wrap(values))
    monkeypatch.setattr(held.HeldOnce, "take_copy", hit_first)
    values[0] = 1e6
    assert guarded(wrap(values)) == 1e6 + 9_999 * 10_000 / 2
    assert stats(guarded).events == {"repaired": 1, "disagreement": 1}


def test_a_large_array_is_held_once():
    values = np.zeros(1_000_000)
    guarded = recovery_block([same], accept=lambda _: True)(same)
    guarded(values)
    tracemalloc.start()
    try:
        guarded(values)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert values.nbytes < peak < 1.1 * values.nbytes


def test_saving_leaves_an_argument_free_to_grow():
    @recovery_block(accept=bool)
    def extend(data):
        data.extend(b"more")
        return True

    assert extend(bytearray(500_000))


GUARDS = {
    "recovery_block": lambda: recovery_block([list], accept=lambda xs, old: xs == old.xs),
    "n_version": lambda: n_version([list, list]),
    "n_version in threads": lambda: n_version([list, list], run="threads"),
    "redundant": redundant,
}


def hit_at_check(monkeypatch, number):
    """Flip a bit of the result just before the seal is checked for the nth time."""
    is_intact, checks = Seal.is_intact, []

    def check(seal):
        checks.append(seal)
        if len(checks) == number:
            flip(seal.held[0][0])
        return is_intact(seal)

    monkeypatch.setattr(Seal, "is_intact", check)


@pytest.mark.parametrize("guard", GUARDS)
def test_a_hit_after_the_verdict_is_recovered_from(monkeypatch, guard):
    guarded = GUARDS[guard]()(lambda xs: xs)
    hit_at_check(monkeypatch, 1)
    assert guarded([fresh(0.1), 2.0]) == [0.1, 2.0]
    assert stats(guarded).events


@pytest.mark.parametrize("guard", GUARDS)
def test_a_hit_while_the_copies_are_freed_is_detected(monkeypatch, guard):
    monkeypatch.setattr(checked.threading, "active_count", lambda: 1)
    hit_at_check(monkeypatch, 2)
    with pytest.raises(CorruptState, match="as it was returned"):
        GUARDS[guard]()(lambda xs: xs)([fresh(0.1)])


@pytest.mark.parametrize("guard", GUARDS)
def test_a_hit_on_the_pickle_before_its_checksum_is_detected(monkeypatch, guard):
    def hit_first(image):
        offset = ctypes.string_at(id(image), image.__sizeof__()).index(struct.pack(">d", 0.1))
        ctypes.c_ubyte.from_address(id(image) + offset + 7).value ^= 1
        return held.checksum(image)

    monkeypatch.setattr(checked.threading, "active_count", lambda: 1)
    monkeypatch.setattr(recorder, "checksum", hit_first)
    with pytest.raises(CorruptState, match="as they were saved"):
        GUARDS[guard]()(lambda xs: xs)([0.1])


def test_a_result_that_another_thread_may_have_changed_is_only_reported(monkeypatch):
    done = threading.Event()
    other = threading.Thread(target=done.wait)
    other.start()
    hit_at_check(monkeypatch, 2)
    shared = [fresh(0.1)]
    try:
        with capture_events() as events:
            assert recovery_block(accept=bool)(same)(shared) is shared
    finally:
        done.set()
        other.join()
    assert [event.kind for event in events] == ["disagreement"]


def test_an_interrupt_undoes_nothing_that_was_not_to_be_rolled_back():
    def interrupted(xs):
        xs.append(1)
        raise KeyboardInterrupt

    xs = []
    with pytest.raises(KeyboardInterrupt):
        retry(accept=lambda _, old: True)(interrupted)(xs)
    assert xs == [1]


def fails(xs):
    raise ValueError


def rejects_empty(result):
    return 1 / len(result) > 0


@pytest.mark.parametrize("argument", [[1.5], np.ones(3), [Reading("a", 1)]], ids=repr)
@pytest.mark.parametrize(
    "guarded",
    [
        n_version([same, same])(same),
        n_version([same, same])(lambda xs: []),
        n_version([same, same])(fails),
        n_version([same, same], accept=rejects_empty)(lambda xs: []),
        n_version([same, same], early=True)(same),
        recovery_block([same], accept=rejects_empty)(same),
        recovery_block([same], accept=rejects_empty)(fails),
        recovery_block([same], accept=rejects_empty)(lambda xs: []),
        redundant()(same),
    ],
)
def test_a_call_leaves_no_reference_cycle(guarded, argument, caplog):
    caplog.set_level("ERROR", "ftguard")
    guarded(argument)
    with contextlib.ExitStack() as stack:
        stack.callback(gc.unfreeze)
        stack.callback(gc.enable)
        gc.disable()
        gc.freeze()
        guarded(argument)
        assert gc.collect() == 0
