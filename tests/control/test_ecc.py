import copy
import pickle
import threading
from array import array
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import CorruptState, EccBuffer, n_version, stats, transaction
from ftguard.control import _ecc
from ftguard.faults._trials.bits import flip_buffer

WORDS = [bytes(8), b"\xff" * 8, b"telemtry"]


@pytest.mark.parametrize("word", WORDS)
def test_every_single_flip_is_corrected(word):
    buffer = EccBuffer(word * 3)
    clean = bytes(buffer._words)
    for bit in range(72, 144):
        flip_buffer(buffer._words, [bit])
        assert buffer.read() == word * 3
        assert buffer._words == clean
    assert stats(buffer).events == {"repaired": 72}


@pytest.mark.parametrize("word", WORDS)
def test_every_double_flip_is_detected(word):
    pairs = list(combinations(range(72), 2))
    buffer = EccBuffer(word * len(pairs))
    for number, pair in enumerate(pairs):
        flip_buffer(buffer._words, [72 * number + bit for bit in pair])
    with pytest.raises(CorruptState) as caught:
        buffer.read()
    assert caught.value.offsets == tuple(range(0, 8 * 2556, 8))


@given(st.data())
def test_it_behaves_as_a_bytearray_does_despite_flips(data):
    model = bytearray(data.draw(st.binary(min_size=1, max_size=40)))
    buffer = EccBuffer(model)
    for _ in range(3):
        flip_buffer(buffer._words, [data.draw(st.integers(0, 8 * len(buffer._words) - 1))])
        start = data.draw(st.integers(0, len(model)))
        new = data.draw(st.binary(max_size=len(model) - start))
        buffer[start : start + len(new)] = model[start : start + len(new)] = new
        assert buffer[start:] == model[start:]
        assert bytes(buffer) == model


def test_scrub_repairs_all_it_can_before_it_raises(monkeypatch):
    monkeypatch.setattr(_ecc, "_CHUNK", 2)
    buffer = EccBuffer(bytes(range(37)))
    flip_buffer(buffer._words, [0, 1, 100, 4 * 72, 4 * 72 + 9, 3 * 72])
    with pytest.raises(CorruptState) as caught:
        buffer.scrub()
    assert caught.value.offsets == (0, 32)
    assert buffer[8:32] == bytes(range(8, 32))
    with pytest.raises(CorruptState):
        buffer.write(6, b"abcd")
    assert buffer[8] == 8
    buffer.write(0, bytes(8))
    buffer.write(32, b"hello")
    flip_buffer(buffer._words, [7])
    assert (buffer.scrub(), buffer.scrub()) == (1, 0)


def test_sizes_items_and_arrays():
    buffer = EccBuffer(3)
    buffer[-1] = 7
    assert (len(buffer), list(buffer), repr(buffer)) == (3, [0, 0, 7], "<EccBuffer of 3 bytes>")
    assert (EccBuffer(0).read(), EccBuffer(b"").scrub()) == (b"", 0)
    assert EccBuffer(np.arange(6.0)[::2]).read() == array("d", [0, 2, 4]).tobytes()


@pytest.mark.parametrize(
    ("misuse", "error"),
    [
        (lambda b: b[8], IndexError),
        (lambda b: b[-9], IndexError),
        (lambda b: b.read(4, 5), IndexError),
        (lambda b: b.write(7, b"ab"), IndexError),
        (lambda b: b[::2], ValueError),
        (lambda b: b.__setitem__(slice(0, 2), b"abc"), ValueError),
        (lambda b: b.__setitem__(0, 256), ValueError),
        (lambda b: b.write(0, "text"), TypeError),
        (lambda b: b.write(0, np.array([None])), TypeError),
        (lambda b: EccBuffer(-1), ValueError),
    ],
)
def test_misuse_changes_nothing(misuse, error):
    buffer = EccBuffer(b"telemtry")
    with pytest.raises(error):
        misuse(buffer)
    assert buffer.read() == b"telemtry"


def test_it_is_rolled_back_copied_and_pickled():
    buffer = EccBuffer(b"abc")
    with pytest.raises(KeyError), transaction({"table": buffer}):
        buffer[0] = 0
        raise KeyError

    def bump(table):
        table[0] += 1
        return table[0]

    assert n_version(versions=[bump, bump])(bump)(buffer) == ord("b")
    for twin in (copy.copy(buffer), copy.deepcopy(buffer), pickle.loads(pickle.dumps(buffer))):
        assert bump(twin) == ord("b")
    assert buffer.read() == b"abc"


def test_threads_that_share_a_word_lose_no_write():
    buffer = EccBuffer(4)

    def count(place):
        for _ in range(250):
            buffer[place] += 1

    threads = [threading.Thread(target=count, args=(place,)) for place in range(4)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert list(buffer) == [250] * 4
