import copy
import pickle
import threading
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import CorruptState, Critical, n_version, recovery_block, stats, transaction
from ftguard.control._critical import own
from ftguard.faults import campaign
from ftguard.faults._trials.bits import flip_buffer


class Pid:
    gain = Critical(1.5)
    taps = Critical([1, 2], copies=5, name="taps")


@dataclass
class Settings:
    gain: Critical[float] = Critical(1.5)  # noqa: RUF009


@pytest.mark.parametrize("copies", [3, 4, 5])
@pytest.mark.parametrize("value", [7, -0.5, {"mode": ["safe", None]}])
def test_every_single_flip_in_every_copy_is_corrected(value, copies, caplog):
    caplog.set_level("ERROR")
    variable, flips = Critical(value, copies=copies), 0
    clean = copy.deepcopy(variable._copies)
    for number in range(copies):
        for bit in range(8 * len(clean[0])):
            flip_buffer(variable._copies[number], [bit])
            assert variable.get() == value
            assert variable._copies == clean
            flips += 1
    assert stats(variable).events == {"repaired": flips}
    assert len(set(map(id, variable._copies))) == copies


def test_no_majority_raises_until_it_is_set_again(events):
    variable = Critical(1.5, name="gain")
    flip_buffer(variable._copies[0], [30])
    flip_buffer(variable._copies[1], [31])
    for use in (variable.get, variable.scrub):
        with pytest.raises(CorruptState, match="gain: no majority"):
            use()
    assert "no majority" in repr(variable)
    assert [event.kind for event in events] == ["gave_up", "gave_up"]
    variable.set(2.0)
    assert repr(variable) == "Critical(2.0)"


def test_five_copies_outvote_two():
    variable = Critical("on", copies=5)
    flip_buffer(variable._copies[0], [20])
    flip_buffer(variable._copies[4], [20])
    assert (variable.scrub(), variable.scrub(), variable.get()) == (2, 0, "on")


@given(
    st.recursive(st.integers() | st.binary() | st.floats(allow_nan=False), st.lists, max_leaves=6)
)
def test_what_was_set_comes_back(value):
    assert Critical(value).get() == value


def test_nothing_outside_shares_the_stored_value():
    array = np.zeros(2)
    variable = Critical({"taps": array})
    array[0] = 1
    variable.get()["taps"][1] = 1
    assert variable.get()["taps"].tolist() == [0, 0]


class Unloadable(Exception):
    def __init__(self, a, b):
        super().__init__(a)


@pytest.mark.parametrize("value", [lambda: 0, threading.Lock(), Unloadable(1, 2), Critical(1)])
def test_a_refused_value_leaves_the_old_one(value):
    variable = Critical(1)
    with pytest.raises(TypeError, match="Critical"):
        variable.set(value)
    assert variable.get() == 1


def copies_after_set(variable):
    variable.set(2.5)
    return len(variable._copies)


def copies_of_a_guards_own(variable):
    return len(own(2.5, variable._reporter)._copies)


@pytest.mark.parametrize("copies", [copies_after_set, copies_of_a_guards_own])
def test_no_upset_changes_the_number_of_copies(copies):
    report = campaign(copies, (Critical(1.5),), exhaustive=True, word_size=8, workers=1)
    assert report.trials > 1000 and report.counts["silent"] == 0


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="at least 3"):
        Critical(1, copies=2)
    with pytest.raises(TypeError, match=r"\.get\(\)"):
        bool(Critical(False))
    for value in (1.5, "safe"):
        with pytest.raises(TypeError, match=r"compare its \.get\(\)"):
            assert value == Critical(value)
    assert (one := Critical(1)) in {one} and one in [None, one] and one != Critical(1)
    with pytest.raises(TypeError, match="class body"):
        Critical(1).of(Pid())
    with pytest.raises(TypeError, match="__slots__"):
        type("Slotted", (), {"__slots__": (), "x": Critical(1)})().x = 2
    with pytest.raises((TypeError, RuntimeError)):
        type("Twice", (), dict.fromkeys("ab", Critical(1)))


def test_as_an_attribute_each_instance_has_its_own(events):
    a, b = Pid(), Pid()
    a.gain += 1
    a.taps.append(3)
    twin = copy.copy(a)
    twin.gain = 9.0
    assert (a.gain, b.gain, twin.gain, a.taps) == (2.5, 1.5, 9.0, [1, 2])
    variable = Pid.gain.of(a)
    assert variable is Pid.gain.of(a)
    a.gain = 3.0
    flip_buffer(variable._copies[1], [9])
    assert (variable.get(), events[0].guard) == (3.0, "Pid.gain")
    variable.set(4.0)
    assert (a.gain, len(Pid.taps.of(a)._copies)) == (4.0, 5)
    assert (Settings().gain, Settings(2.0).gain) == (1.5, 2.0)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_are_independent_and_still_redundant(clone):
    original = Critical([1])
    twin = clone(original)
    assert len({id(each) for each in (*original._copies, *twin._copies)}) == 6
    twin.set([2])
    assert original.get() == [1]


def test_it_rolls_back_with_what_holds_it():
    pid, state = Pid(), {"count": Critical(0)}
    pid.gain = 2.0
    with pytest.raises(KeyError), transaction(pid, state):
        pid.gain, pid.taps = 3.0, []
        state["count"].set(1)
        raise KeyError
    assert (pid.gain, pid.taps, state["count"].get()) == (2.0, [1, 2], 0)

    def bump(count):
        count.set(count.get() + 1)
        return count.get()

    assert n_version(versions=[bump, bump])(bump)(state["count"]) == 1
    assert recovery_block(alternates=[bump])(lambda count: bump(count) / 0)(state["count"]) == 1


def test_a_repair_never_undoes_another_threads_set(caplog):
    caplog.set_level("ERROR")
    variable, done, seen = Critical(0), threading.Event(), []

    def damage_and_read():
        while not done.is_set():
            flip_buffer(variable._copies[0], [3])
            seen.append(variable.get())

    thread = threading.Thread(target=damage_and_read)
    thread.start()
    try:
        for number in range(5000):
            variable.set(number)
            assert variable.get() == number
    finally:
        done.set()
        thread.join()
    assert seen == sorted(seen)


def test_an_unknown_attribute_is_refused_but_a_method_can_be_mocked(monkeypatch):
    gain = Critical[float](1.0)
    with pytest.raises(AttributeError, match=r"no 'value'.*\.set\(\)"):
        gain.value = 2.0
    assert gain.get() == 1.0
    monkeypatch.setattr(gain, "get", lambda: 3.0)
    assert gain.get() == 3.0
