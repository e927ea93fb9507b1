import pickle
import threading

import pytest

from ftguard import CorruptState, Critical, EccBuffer, Unreasonable, self_test, stats, subscribe
from ftguard.control import Scrubber, _self_test
from ftguard.faults import Flip, scripted_upsets
from ftguard.faults._trials.bits import flip_buffer


def lost():
    variable = Critical(1.5)
    flip_buffer(variable._copies[0], [30])
    flip_buffer(variable._copies[1], [31])
    return variable


def test_the_self_test_passes():
    calls = stats(self_test).calls
    assert self_test() is True
    assert stats(self_test).calls == calls + 1


@pytest.mark.parametrize(
    ("reason", "upset"),
    [
        ("arithmetic", Flip("x", at=_self_test._arithmetic, line="x + y", kind="processor")),
        ("arithmetic", Flip("x", at=_self_test._arithmetic, line="x + y", bits=62)),
        ("branching", Flip("path", at=_self_test._branching, line="return")),
        ("memory", Flip("cells", at=_self_test._memory, line="written =", bits=999)),
    ],
)
def test_the_self_test_notices_a_fault(reason, upset, events):
    with pytest.raises(Unreasonable) as caught, scripted_upsets(upset):
        self_test()
    assert caught.value.reason == events[0].detail["reason"] == reason
    assert self_test()


def test_polling_scrubs_only_when_due(clock):
    gain, table = Critical(1.5), EccBuffer(16)
    scrubber = Scrubber(gain, table, every=60)
    assert scrubber.poll() == 0
    flip_buffer(gain._copies[0], [3])
    flip_buffer(table._words, [3])
    clock.advance(59)
    assert scrubber.poll() == 0
    assert pickle.loads(pickle.dumps(scrubber)).poll() == 2
    clock.advance(1)
    assert scrubber.poll() == 2


def test_a_lost_item_does_not_keep_the_others_from_repair(clock):
    gain = Critical(1.5)
    flip_buffer(gain._copies[0], [3])
    scrubber = Scrubber(lost(), gain, every=60)
    for _ in range(2):
        with pytest.raises(CorruptState):
            scrubber.poll()
    assert stats(gain).events == {"repaired": 1}


def test_a_thread_scrubs_inside_with():
    gain, repaired, threads = Critical(1.5), threading.Event(), threading.active_count()
    with (
        subscribe(lambda event: event.kind == "repaired" and repaired.set()),
        Scrubber(lost(), gain, every=0.005) as scrubber,
    ):
        for _ in range(2):
            flip_buffer(gain._copies[0], [3])
            assert repaired.wait(60)
            repaired.clear()
        with pytest.raises(RuntimeError, match="already"):
            scrubber.__enter__()
    assert threading.active_count() <= threads


@pytest.mark.parametrize("items", [(), (1.5,)])
def test_only_redundant_data_can_be_scrubbed(items):
    with pytest.raises(TypeError, match="Scrubber"):
        Scrubber(*items, every=1)
