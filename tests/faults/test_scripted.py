import sys
from functools import partial

import pytest

from ftguard import ControlLoop, Critical, EccBuffer, testing, watchdog
from ftguard.control import Block
from ftguard.faults import CampaignError, Flip, Jump, random_upsets, scripted_upsets
from ftguard.faults._campaign.repeated_call import deadlines


def total(xs):
    result = 0
    for x in xs:
        result += x
    return result


def scale(level):
    scaled = level * 2
    return scaled


def test_a_flip_lands_on_its_line_and_visit():
    with scripted_upsets(
        Flip("result", at=total, line="result += x", visit=2, bits=[4, 5])
    ) as trace:
        assert total([1, 2, 3]) == 6 + 48
    assert "result, bits 4, 5: 1 -> 49" in str(trace)
    assert "    xs = [1, 2, 3]" in str(trace)


def test_a_jump_by_line_number():
    last = total.__code__.co_firstlineno + 4
    with scripted_upsets(Jump(last, at=partial(total), line="for x")) as trace:
        assert total([1, 2]) == 0
    assert trace.upsets[0].to_line == last


def test_the_trace_shows_the_cycle_and_the_data_at_injection_and_detection():
    level, other = Critical(1.5, name="level"), Critical(0.0)
    first, second = (Block(scale, reads=each, writes=each) for each in (other, level))
    loop = ControlLoop([first, second], period=1)
    upset = Flip(level, copy=2, bits=30, at=scale, block=second, cycle=2, visit=2)
    with testing.use_clock(testing.FakeClock()), scripted_upsets(upset) as trace:
        loop.run(4)
    injected, recovered, repaired = str(trace).split("cycle 2: ")[1:]
    assert "injected memory upset" in injected and "    level = 6.0\n" in injected
    assert "case=3" in recovered and "reads[0] level = 6.0 (copy 2 differs)" in recovered
    assert "repaired" in repaired and "differs" not in repaired
    assert level.get() == 24.0


def test_a_lost_variable_is_shown_without_being_decoded():
    level = Critical(1.5)
    upsets = [Flip(level, at="act", copy=n, bits=8 * n + 16) for n in range(2)]
    with scripted_upsets(*upsets) as trace:
        Block(scale, reads=level).run()
    assert "reads[0] = no majority\n    <result> = 3.0" in str(trace)


def test_a_buffer_can_be_hit():
    table = EccBuffer(b"abc", name="table")
    with scripted_upsets(Flip(table, at=total, bits=9)) as trace:
        assert total(table) == sum(b"abc")
    assert [event.kind for event in trace.events] == ["repaired"]


@pytest.mark.parametrize(
    ("upset", "message"),
    [
        (Flip("x", at=scale), "never reached"),
        (Flip("xs[0]", at=total, cycle=0), "never reached"),
        (Flip("nope", at=total), "could not be applied"),
        (Flip(Critical(1), at=total, bits=999), "could not be applied"),
        (Jump("result += x", at=total), "could not be applied"),
    ],
)
def test_an_upset_that_does_nothing_is_an_error(upset, message):
    with pytest.raises(CampaignError, match=message), scripted_upsets(upset):
        total([1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Flip(3, at=total), "Flip takes"),
        (lambda: Flip("x", at=len), "written in Python"),
        (lambda: Flip("x", at="nap"), "is one of"),
        (lambda: Flip("x", at="act", line=3), "line= is for a function"),
        (lambda: Flip("x", at=total, line="result"), "matches 3 lines"),
        (lambda: Flip("x", at=total, bits=[]), "at least one"),
        (lambda: Flip("x", at=total, block=total), "takes a Block"),
        (lambda: Jump(1, at=total), "matches 0 lines"),
        (lambda: scripted_upsets().__enter__(), "write scripted_upsets"),
        (lambda: random_upsets(5).__enter__(), "between 0 and 1"),
        (lambda: random_upsets(0.1, kinds=[]).__enter__(), "kinds takes"),
        (lambda: random_upsets(0.1, spare=3).__enter__(), "spare takes"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def rained_on(**options):
    xs = [1000 + number for number in range(20)]
    with random_upsets(0.05, kinds="memory", **options) as trace:
        for _ in range(25):
            total(xs)
    return xs, trace.upsets


def test_random_upsets_keep_their_rate_and_follow_their_seed():
    xs, upsets = rained_on(seed=1)
    assert 30 < len(upsets) < 80  # 1,075 lines
    assert (xs, upsets) == rained_on(seed=1) != rained_on(seed=2)
    assert all(len(upset.bits) == 3 for upset in rained_on(bits=3)[1])
    assert len(rained_on(seed=1, burst=4)[1]) > 1.5 * len(upsets)


def test_random_upsets_spare_and_undo():
    assert rained_on(spare=[total])[1] == []
    assert rained_on(undo=True)[0] == list(range(1000, 1020))


def test_a_watchdog_that_a_jump_left_running_is_ended():
    def watched():
        with watchdog(600):
            scale(1)
        return "after"

    tracer = sys.gettrace()
    with scripted_upsets(Jump("return", at=watched, line="scale")):
        watched()
        assert deadlines()
    assert (deadlines(), sys.gettrace()) == ([], tracer)
