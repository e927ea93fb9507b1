import asyncio
import itertools
import pickle
from math import nan

import numpy as np
import pytest

from ftguard import (
    CorruptState,
    Critical,
    InDoubt,
    NoConsensus,
    Rejected,
    SequenceError,
    SequenceGuard,
    Unreasonable,
    stats,
    transaction,
)
from ftguard.control import Block
from ftguard.faults import Flip, Jump, scripted_upsets
from ftguard.faults._trials.bits import flip_buffer


def integrate(total, step):
    total += step
    doubled = 2 * total
    return total, doubled


class Rig:
    """A block that is not safe to run twice, so that a wrong recovery shows."""

    def __init__(self, **options):
        self.total, self.step, self.doubled = Critical(1000.0), Critical(1.5), Critical(0.0)
        self.sent = []
        variables = {"reads": [self.total, self.step], "writes": [self.total, self.doubled]}
        self.block = Block(integrate, **variables, **{"action": self.send, **options})

    def send(self, total, doubled):
        self.sent.append(str(doubled))

    def run(self, *upsets):
        with scripted_upsets(*upsets) as self.trace:
            self.block.run()

    @property
    def cases(self):
        return [event.detail["case"] for event in self.trace.events if "case" in event.detail]

    @property
    def state(self):
        return self.total.get(), self.doubled.get()


BEFORE, AFTER = (1000.0, 0.0), (1001.5, 2003.0)


def test_a_block_commits_and_acts_once(events):
    rig = Rig()
    assert rig.block.run() == rig.state == AFTER
    assert (rig.sent, events, stats(rig.block).calls) == (["2003.0"], [], 1)
    assert repr(rig.block) == "<Block integrate>"


@pytest.mark.parametrize(
    ("at", "to"), list(itertools.permutations(["initialise", "compute", "act"], 2))
)
def test_case_1_goes_on_from_the_section_that_the_code_names(at, to):
    rig = Rig()
    rig.run(Jump(to, at=at))
    assert (rig.cases, rig.state, rig.sent) == ([1], AFTER, ["2003.0"])
    assert rig.trace.events[0].attempt == 1


@pytest.mark.parametrize("at", ["initialise", "compute", integrate, "act", Rig.send])
def test_case_2_resets_an_upset_code(at):
    rig = Rig(idempotent=False)
    rig.run(Flip("<code>", at=at, bits=5))
    assert (rig.cases, rig.state, rig.sent) == ([2], AFTER, ["2003.0"])


def test_case_3_redoes_a_block_whose_input_was_hit():
    rig = Rig()
    rig.run(Flip(rig.step, at=integrate, visit=2, bits=30))
    assert (rig.cases, rig.state, rig.sent) == ([3], AFTER, ["2003.0"])


def test_case_4_gives_up_with_nothing_changed():
    rig = Rig()
    with pytest.raises(SequenceError, match="case 4"):
        rig.run(Flip(rig.step, at=integrate, visit=2, bits=30), Flip("<code>", at=integrate))
    assert (rig.cases, rig.state, rig.sent) == ([4], BEFORE, [])


def test_case_5_redoes_an_action_whose_argument_was_hit():
    rig = Rig()
    rig.run(Flip("doubled", at=Rig.send, bits=63))
    assert (rig.cases, rig.state, rig.sent) == ([5], AFTER, ["-2003.0", "2003.0"])


def test_case_6_redoes_a_block_whose_result_was_hit():
    rig = Rig()
    rig.run(Flip("<result>", at="act", bits=30))
    assert (rig.cases, rig.state, rig.sent) == ([6], AFTER, ["2003.0"])


def test_case_7_gives_up_in_the_action():
    rig = Rig()
    with pytest.raises(SequenceError, match="case 7"):
        rig.run(Flip("doubled", at=Rig.send, bits=63), Flip("<code>", at=Rig.send))
    assert rig.cases == [7]


def test_a_jump_and_an_upset_code_together_do_not_compute_twice():
    rig = Rig()
    rig.run(Flip("<code>", at="act"), Jump("initialise", at="act"))
    assert (rig.state, rig.sent) == (AFTER, ["2003.0"])


@pytest.mark.parametrize(
    ("upset", "kind"),
    [
        (Flip("total", at=integrate, line="doubled =", bits=40), "disagreement"),
        (Flip("total", at=integrate, line="return", bits=0, visit=2), "disagreement"),
        (Jump("doubled =", at=integrate), "disagreement"),
    ],
)
def test_an_upset_in_one_run_is_outrun(upset, kind):
    rig = Rig()
    rig.run(upset)
    assert (rig.state, rig.trace.events[0].kind) == (AFTER, kind)


def test_an_action_that_is_not_idempotent_is_never_repeated():
    rig = Rig(idempotent=False)
    with pytest.raises(InDoubt, match="not idempotent"):
        rig.run(Flip("doubled", at=Rig.send, bits=63))
    assert (rig.sent, rig.state, rig.trace.events[-1].kind) == (["-2003.0"], AFTER, "in_doubt")


@pytest.mark.parametrize("happened", [True, False])
def test_verify_settles_the_doubt(happened):
    calls = []

    def fire(total, doubled):
        calls.append(total)
        raise OSError

    rig = Rig(action=fire, idempotent=False, verify=lambda *_: happened)
    if happened:
        rig.block.run()
    else:
        with pytest.raises(InDoubt):
            rig.block.run()
    assert len(calls) == 1


def test_reading_back_catches_what_nothing_else_can():
    rig = Rig(verify=lambda total, doubled: rig.sent[-1] == str(doubled))
    rig.run(Flip("doubled", at=Rig.send, bits=63, kind="processor"))
    assert rig.sent == ["-2003.0", "2003.0"]
    with pytest.raises(Rejected):
        Rig(verify=lambda *_: False).block.run()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"high": 2000}, "high"),
        ({"low": [1002, None]}, "low"),
        ({"check": lambda total, doubled: total > doubled}, "check"),
        ({"check": lambda total, doubled: 1 / 0}, "check"),
    ],
)
def test_an_unreasonable_result_is_neither_committed_nor_sent(options, reason):
    rig = Rig(attempts=3, **options)
    with pytest.raises(Unreasonable) as caught:
        rig.block.run()
    assert (caught.value.reason, rig.state, rig.sent) == (reason, BEFORE, [])
    assert stats(rig.block).events == {"recovery": 2, "gave_up": 1}


def test_nan_is_unreasonable_without_any_limit():
    for value in (nan, np.array([nan])):
        with pytest.raises(Unreasonable):
            Block(lambda value=value: value).run()


def test_max_rate(clock):
    reading = Critical(0.0)
    block = Block(float, reads=reading, max_rate=2)
    block.run()
    reading.set(3.0)
    clock.advance(1)
    with pytest.raises(Unreasonable):
        block.run()
    clock.advance(1)
    assert block.run() == 3.0


def test_varying_results_need_a_margin(events):
    readings = itertools.count(0, 0.25)
    with pytest.raises(NoConsensus) as caught:
        Block(lambda: next(readings), max_runs=3, attempts=1).run()
    assert caught.value.results == {"run 1": 0, "run 2": 0.25, "run 3": 0.5}
    events.clear()
    assert (Block(lambda: next(readings), margin=0.3).run(), events) == (1.0, [])


def test_each_run_gets_its_own_inputs_and_its_own_place_in_a_sequence():
    scc, log = SequenceGuard(["compute", "act"]), Critical([])

    @scc.section("compute")
    def append(items):
        items.append(len(items))
        return items

    block = Block(append, reads=log, writes=log, action=scc.section("act")(list.clear))
    with scripted_upsets(Flip("<result>", at="act")):
        block.run()
    assert block.run() == log.get() == [0, 1]
    scc.finish()


def test_another_threads_set_is_not_lost():
    total, step, runs = Critical(0), Critical(1), itertools.count()

    def add(value, more):
        step.set(1)  # an input that is only read may change freely
        if next(runs) == 1:
            total.set(100)
        return value + more

    assert Block(add, reads=[total, step], writes=total).run() == 101


def test_errors_are_retried_and_then_raised_but_an_interrupt_is_not():
    def fail(error):
        calls.append(error)
        raise error

    for error, count in ((OSError, 5), (KeyboardInterrupt, 1)):
        calls = []
        with pytest.raises(error):
            Block(lambda error=error: fail(error)).run()
        assert len(calls) == count


def test_a_lost_input_raises():
    rig = Rig()
    flip_buffer(rig.step._copies[0], [30])
    flip_buffer(rig.step._copies[1], [31])
    with pytest.raises(CorruptState):
        rig.block.run()


def test_a_blocks_own_settings_survive_two_hit_copies():
    rig = Rig(high=5000)
    flip_buffer(rig.block._range._copies[0], [30])
    flip_buffer(rig.block._range._copies[1], [31])
    assert rig.block.run() == AFTER


def test_a_block_rolls_back_and_pickles():
    rig = Rig()
    with pytest.raises(KeyError), transaction(rig):
        rig.block.run()
        raise KeyError
    assert pickle.loads(pickle.dumps(rig)).block.run() == rig.block.run() == AFTER


@pytest.mark.parametrize("result", [1, (1, 2, 3), {"a": 1, "b": 2}, (1, lambda: 0)])
def test_a_result_that_does_not_fit_changes_nothing(result):
    a, b = Critical(0), Critical(0)
    with pytest.raises(TypeError, match="tuple of 2 values"):
        Block(lambda: result, writes=[a, b]).run()
    assert a.get() == b.get() == 0


@pytest.mark.parametrize("option", ["compute", "action", "check", "verify"])
def test_a_hidden_coroutine_is_refused(option):
    options = {"compute": int, "action": int, option: lambda *_: asyncio.sleep(0)}
    with pytest.raises(TypeError, match="coroutine"):
        Block(**options).run()


class Pid:
    gain = Critical(1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compute": 3}, "needs a function"),
        ({"compute": asyncio.sleep}, "plain function"),
        ({"reads": [Critical(1)]}, "cannot take"),
        ({"action": lambda: None}, "cannot take"),
        ({"reads": [1.5]}, "takes a Critical"),
        ({"writes": Pid.gain}, r"\.of\(instance\)"),
        ({"writes": [Critical(1)] * 2}, "twice"),
        ({"idempotent": False}, "give action="),
        ({"action": print, "idempotent": False, "average": 3}, "idempotent action"),
        ({"writes": [Critical(1), Critical(2)], "low": [0]}, "2 items"),
        ({"priority": "high"}, "whole number"),
        ({"margin": -1}, "margin"),
        ({"max_runs": 1}, "at least 2"),
    ],
)
def test_mistakes_fail_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Block(**{"compute": lambda: 0, **options})


def test_a_forgotten_return_does_not_replace_a_number():
    power, alarm, sent = Critical(1.0), Critical("hot"), []
    with pytest.raises(TypeError, match="returned None"):
        Block(lambda: None, writes=power, action=sent.append).run()
    Block(lambda: None, writes=alarm).run()
    assert (power.get(), alarm.get(), sent) == (1.0, None, [])
