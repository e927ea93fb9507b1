import asyncio
import threading
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import ControlLoop, Critical, EccBuffer, GaveUp, stats, testing
from ftguard.control import Block, Scrubber, _self_test
from ftguard.control._average import average
from ftguard.faults import Flip, scripted_upsets
from ftguard.faults._campaign.upsets import jump_targets, scripted
from ftguard.faults._trials.bits import flip_buffer


def successor(count):
    return count + 1


def counter(action=None, **options):
    count = Critical(0)
    return Block(successor, reads=count, writes=count, action=action, **options)


def kinds(events):
    return [event.kind for event in events if event.technique != "block"]


def test_blocks_run_by_priority_and_then_as_listed(clock):
    log = []
    blocks = [
        counter(lambda n, name=name: log.append(f"{name}{n}"), priority=priority)
        for name, priority in {"a": 0, "b": 5, "c": 0}.items()
    ]
    loop = ControlLoop(blocks, period=1)
    loop.run(0)
    loop.run(1)
    loop.run(cycles=1)
    assert log == ["b1", "a1", "c1", "b2", "a2", "c2"]
    assert loop.cycle == stats(loop).calls == 2
    assert repr(loop) == "<ControlLoop ControlLoop of 3 blocks>"


@given(st.lists(st.floats(0, 0.1), min_size=1, max_size=8))
def test_cycles_start_on_the_grid_however_long_they_take(durations):
    starts = []

    def work(count):
        starts.append(clock.now())
        clock.advance(durations[count - 1])

    with testing.use_clock(testing.FakeClock(5)) as clock, testing.capture_events() as events:
        ControlLoop([counter(work)], period=0.1).run(len(durations))
    assert starts == pytest.approx([5 + 0.1 * n for n in range(len(durations))])
    assert events == []


def test_a_long_run_does_not_drift(clock):
    ControlLoop([counter()], period=0.1).run(301)
    assert clock.now() == 30.0


def test_an_overrun_is_an_event_and_missed_cycles_are_dropped(clock, events):
    starts = []

    def work(count):
        starts.append(clock.now())
        clock.advance({1: 1.25, 3: 3.5}.get(count, 0))

    ControlLoop([counter(work)], period=1).run(6)
    assert starts == [0, 1.25, 2, 5.5, 6, 7]
    assert [(e.kind, e.detail["late"], e.detail["skipped"]) for e in events] == [
        ("overrun", 0.25, 0),
        ("overrun", 2.5, 2),
    ]


def test_a_period_longer_than_the_timeout_is_waited_in_naps(clock):
    ControlLoop([counter()], period=100, timeout=60).run(2)
    assert clock.waits == [30, 30, 30, 10]


def test_no_jump_in_the_loop_or_its_wait_changes_what_is_done_or_when(caplog):
    """Every jump from every line that a second cycle runs, the wait before it included."""
    caplog.set_level("ERROR")

    def run(script):
        sent = []
        with testing.use_clock(testing.FakeClock()) as clock:
            block = counter(lambda count: sent.append((clock.now(), count)), idempotent=False)
            loop = ControlLoop([block], period=10, timeout=600)
            with scripted(lambda at: script(at, sent), scope="all") as upsets:
                loop.run(3)
        assert (sent, loop.cycle) == ([(0, 1), (10, 2), (20, 3)], 3), list(map(str, upsets))
        return upsets

    sites = []

    def note(at, sent):
        if len(sent) == 1 and "control" in at.frame.f_globals["__name__"].split(".")[:2][-1]:
            sites.extend(
                (at.step, line, at.frame.f_code.co_name) for line in jump_targets(at.frame)
            )

    run(lambda at, sent: None)  # fills the caches, which would shift the steps of later runs
    run(note)
    landed = {
        name
        for step, line, name in sites
        if run(lambda at, _, step=step, line=line: at.jump(line) if at.step == step else None)
    }
    assert {"_wait", "_turn", "_sections", "_compute", "_act", "_send"} <= landed


def test_a_restart_drops_the_rest_of_the_cycle_and_reinitialises(clock, events):
    gain, log = Critical(2), []
    flip_buffer(gain._copies[0], [24])
    flip_buffer(gain._copies[1], [25])
    blocks = [counter(log.append, idempotent=False), Block(str, reads=gain, action=log.append)]
    loop = ControlLoop(blocks, period=1, on_restart=lambda: gain.set(3))
    loop.run(2)
    assert log == [1, 2, "3"]
    assert (kinds(events)[-1], loop.cycle, clock.now()) == ("restart", 2, 1)


def test_case_4_restarts_the_loop(clock, events):
    count = Critical(0)
    loop = ControlLoop([Block(successor, reads=count, writes=count)], period=1)
    at = {"at": successor, "cycle": 1, "visit": 2}
    with scripted_upsets(Flip("<code>", **at), Flip(count, **at)):
        loop.run(4)
    assert (count.get(), kinds(events).count("restart")) == (3, 1)


def test_too_many_restarts_give_up(clock):
    loop = ControlLoop([Block(lambda: 1 / 0)], period=1, max_restarts=2, within=10)
    with pytest.raises(GaveUp) as caught:
        loop.run()
    assert [type(error) for error in caught.value.history] == [ZeroDivisionError] * 3
    ControlLoop([Block(lambda: 1 / 0)], period=6, max_restarts=2, within=10).run(5)


def test_the_average_is_held_while_it_reinitialises(clock, events):
    readings = [1.0, 2.0, 4.0, 99.0, 99.0, 6.0, 6.5, 7.0]
    sent, holding, latest = [], [], Critical(0.0)

    def send(value):
        sent.append(value)
        holding.append(loop.holding)

    def sense():
        return readings[round(clock.now())]

    block = Block(sense, writes=latest, action=send, high=50, max_rate=2, average=2)
    loop = ControlLoop([block], period=1, hold=3)
    loop.run(8)
    assert sent == [1, 2, 4, 3, 3, 3, 6.5, 7]
    assert holding == [False] * 3 + [True] * 3 + [False] * 2
    assert kinds(events) == ["restart"]


Pair = namedtuple("Pair", "a b")


@dataclass
class Command:
    torque: float
    mode: str


def test_averages_keep_the_shape_of_an_output():
    first = [Pair(1, True), {"a": 1.0}, Command(1.0, "old"), np.array([250], "u1"), [0]]
    second = [Pair(5, False), {"a": 2.0}, Command(3.0, "new"), np.array([254], "u1"), [1, 2]]
    *plain, array, resized = average([first, second])
    assert plain == [Pair(3, False), {"a": 1.5}, Command(2.0, "new")]
    assert (array.tolist(), array.dtype, resized) == ([252], "u1", [1, 2])


@pytest.mark.parametrize(("hangs", "restarts"), [(1, 0), (2, 1)])
def test_a_hang_is_cut_short_and_the_block_redone_before_any_restart(clock, hangs, restarts):
    left, count = [hangs], Critical(0)

    def stuck(value):
        if left[0]:
            left[0] -= 1
            threading.Event().wait(60)
        return value + 1

    loop = ControlLoop([Block(stuck, reads=count, writes=count)], period=0.01, timeout=0.5)
    loop.run(2)
    assert (count.get(), stats(loop).events["restart"]) == (2 - restarts, restarts)


def test_scrubs_and_self_tests_run_each_cycle(clock, events):
    gain, table = Critical(1), EccBuffer(8)
    flip_buffer(gain._copies[0], [1])
    flip_buffer(table._words, [1])
    ControlLoop([counter()], period=1, scrub=Scrubber(table, every=5)).run(1)
    loop = ControlLoop([counter()], period=1, scrub=[gain], self_test=True)
    flip_buffer(loop._policy._copies[2], [1])
    with scripted_upsets(Flip("path", at=_self_test._branching, line="return")):
        loop.run(1)
    assert kinds(events) == ["repaired", "repaired", "unreasonable", "retry", "repaired"]


def test_a_failing_restart_ends_in_giving_up(clock):
    with pytest.raises(GaveUp):
        ControlLoop([Block(lambda: 1 / 0)], period=1, on_restart=lambda: [][0]).run()


def test_stop_ends_a_real_wait_from_another_thread():
    started = threading.Event()
    loop = ControlLoop([counter(lambda _: started.set())], period=3600)
    thread = threading.Thread(target=loop.run)
    thread.start()
    try:
        assert started.wait(60)
        with pytest.raises(RuntimeError, match="running already"):
            loop.run(1)
    finally:
        loop.stop()
        thread.join(60)
    assert not thread.is_alive()
    loop.run(1)
    assert loop.cycle == 2


def test_an_interrupt_goes_through_and_the_loop_can_run_again(clock):
    def interrupt(count):
        if count == 1:
            raise KeyboardInterrupt

    loop = ControlLoop([counter(interrupt)], period=1)
    with pytest.raises(KeyboardInterrupt):
        loop.run()
    loop.run(1)
    assert loop.cycle == 1


def test_a_mistake_in_the_program_is_raised_at_once(clock):
    with pytest.raises(TypeError, match="pickle"):
        ControlLoop([Block(threading.Lock)], period=1).run()
    with pytest.raises(TypeError, match="coroutine"):
        ControlLoop([Block(lambda: 1 / 0)], period=1, on_restart=lambda: asyncio.sleep(0)).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": []}, "list of blocks"),
        ({"blocks": [successor]}, "list of blocks"),
        ({"period": 0}, "above zero"),
        ({"hold": 10}, "average="),
        ({"on_restart": successor}, "cannot take"),
        ({"scrub": [3]}, "takes Criticals"),
    ],
)
def test_mistakes_fail_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ControlLoop(**{"blocks": [counter()], "period": 1, **options})


@pytest.mark.parametrize("cycles", [-1, 1.5, True])
def test_cycles_is_a_count(cycles):
    with pytest.raises((TypeError, ValueError), match="cycles"):
        ControlLoop([counter()], period=1).run(cycles)
