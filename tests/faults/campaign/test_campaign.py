"""Real campaigns: what they find, and what they refuse."""

import functools
import posix
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftguard import n_version, recovery_block, subscribe
from ftguard._core.objects import Untouched, lookup
from ftguard.faults import CampaignError, campaign, compare
from tests.faults.campaign import subjects
from tests.faults.campaign.conftest import TRIALS
from tests.faults.campaign.subjects import FEW, NUMBERS, add, bubble, count_up, wild


def test_a_bare_sort_goes_silently_wrong(bare):
    assert sum(bare.counts.values()) == bare.trials == TRIALS
    assert bare.counts["silent"] > 100
    assert bare.counts["recovered"] == bare.counts["detected"] == 0
    low, high = bare.interval("silent")
    assert low < bare.counts["silent"] / TRIALS < high
    assert all(counts.total() >= 20 for counts in bare.by_kind.values())
    assert bare.by_variable["bubble", "xs"].keys() == {"silent"}
    assert FEW == [3, 7, 9, 1, 11, 2]
    assert f"{TRIALS} trials" in repr(bare)
    assert "silent" in str(bare)


def test_a_guard_recovers(bare, guarded):
    assert guarded.counts["silent"] == 0
    assert guarded.counts["recovered"] > 100
    assert {catch[:2] for catch in guarded.recovery_profile} == {("recovery_block", "fallback")}
    assert compare(bare, guarded).gain > 10


def test_replay_tells_the_same_story(bare):
    worst = bare.worst(1)[0]
    assert bare.replay(worst.number) == worst
    upset = worst.upset
    for fact in ("silent", f"subjects.py:{upset.line}", upset.variable, upset.before, upset.after):
        assert fact in str(worst)
    with pytest.raises(ValueError, match="numbered from 0 to 399"):
        bare.replay(TRIALS)


def test_only_so_many_failures_are_kept(bare):
    assert bare.counts["silent"] > 200
    assert sum(trial.outcome == "silent" for trial in bare.failures) == 200


@pytest.mark.usefixtures("in_process")
def test_an_exhaustive_campaign_tries_each_upset_once():
    report = campaign(add, (1, 2), exhaustive=True, word_size=8, keep=None)
    assert report.lines == 2
    assert report.exposure == {"memory": 2 + 3, "processor": 2 + 3, "sequence": 2}
    # a and b matter on the first line, and total on the second.
    assert report.by_kind["memory"] == {"silent": 3 * 8, "masked": 2 * 8}
    assert report.by_kind["sequence"].total() == 2
    assert report.interval("silent", "memory") == (0.6, 0.6)
    assert len({trial.upset for trial in report.failures}) == len(report.failures)


@pytest.mark.usefixtures("in_process")
def test_sampling_agrees_with_the_census():
    def choose(flag, text, x):
        x += 1
        if flag:
            x += 1
        return x

    options = {"args": (True, "abcde", 1), "kinds": ["memory", "sequence"], "word_size": 16}
    census = campaign(choose, exhaustive=True, **options)
    sample = campaign(choose, trials=1500, **options)
    assert census.share("silent", "memory") == pytest.approx((2 + 4) / (4 * 5))
    for kind in options["kinds"]:
        low, high = sample.interval("silent", kind, confidence=0.999)
        assert low < census.share("silent", kind) < high
    with pytest.raises(ValueError, match="could not be applied"):
        census.replay(1)  # a bool has one bit


@pytest.mark.usefixtures("in_process")
def test_a_long_run_is_measured_at_a_sample_of_its_lines():
    def total(xs):
        result = 0
        for x in xs:
            result += x
        return result

    report = campaign(total, ([1] * 1300,), trials=10)
    assert report.exposure["memory"] == pytest.approx(2603 * 1302, rel=0.01)
    assert report.trials == 10
    assert "estimated from" in report.notes[0]


@pytest.mark.parametrize(
    "idle",
    [subjects.padded_before, subjects.padded_with_dead_data, subjects.idle_decorator(bubble)],
    ids=["idle lines", "dead data", "a decorator that does nothing"],
)
@pytest.mark.usefixtures("in_process")
def test_doing_nothing_gives_no_gain(bare, idle):
    report = campaign(idle, (FEW,), trials=600, seed=2)
    assert compare(bare, report).interval[0] <= 1
    if idle is subjects.padded_with_dead_data:  # the share of trials would have been fooled
        assert report.share("silent") < bare.share("silent") / 4
        assert compare(bare, report).interval[1] >= 1


@pytest.mark.usefixtures("in_process")
def test_bursts_of_multiple_flips():
    report = campaign(bubble, (FEW,), trials=40, kinds="memory", bits=3, burst=2, word_size=8)
    upsets = [trial.upsets for trial in report.failures]
    assert {len(upset.bits) for each in upsets for upset in each} == {3}
    assert max(map(len, upsets)) == 2
    assert all(0 < each[1].step - each[0].step <= 10 for each in upsets if len(each) == 2)


@pytest.mark.usefixtures("in_process")
def test_what_a_method_does_in_place_is_its_answer():
    class Account:
        balance = 0

        def deposit(self, amount):
            self.balance += amount
            del amount

    account = Account()
    report = campaign(functools.partial(account.deposit, 5), trials=40, kinds="memory")
    assert report.counts["silent"] > 10
    assert report.counts["masked"] > 0
    assert account.balance == 0


@pytest.mark.usefixtures("in_process")
def test_check_and_classify():
    def noisy(x, scale):
        x = scale(x) + random.random()
        yield x

    report = campaign(
        noisy,
        (10,),
        {"scale": lambda x: x},
        trials=100,
        check=lambda answer: 0 < answer[0] < 100,
        classify=lambda trial, answer: "low" if answer and answer[0] < 0 else None,
        kinds="memory",
    )
    assert report.counts["masked"] > 20
    assert 0 < report.labels["low"] < report.counts["silent"]
    assert sum("(low)" in str(trial) for trial in report.failures) == report.labels["low"]


def test_async_code_under_a_guard():
    async def total(xs):
        import asyncio

        result = 0
        for x in xs:
            await asyncio.sleep(0)
            result += x
        return result

    guarded = recovery_block(alternates=[total], accept=lambda result: result == 6)(total)
    heard = []
    with subscribe(heard.append):
        report = campaign(guarded, ([1, 2, 3],), trials=150)
    assert report.counts["recovered"] > 5
    assert any(file.startswith("ftguard/") for file, _ in report.by_line)
    assert not any(file.startswith("asyncio/") for file, _ in report.by_line)
    assert heard == []


@pytest.mark.usefixtures("in_process")
def test_what_a_guard_does_without_upsets_is_not_a_recovery():
    def broken(a, b):
        raise NotImplementedError

    def twice(a, b):
        return recovery_block(alternates=[broken], accept=lambda result: result == 3)(add)(a, b)

    guarded = recovery_block(alternates=[twice], on=NotImplementedError)(broken)
    report = campaign(guarded, (1, 2), trials=60, scope="user", kinds="memory")
    assert report.counts["masked"] > 0
    assert report.counts["detected"] > 0


def test_an_endless_loop_is_a_hang_unless_a_watchdog_ends_it():
    options = {"args": (3,), "trials": 20, "scope": "user", "kinds": "memory", "max_lines": 500}
    bare = campaign(count_up, **options)
    assert bare.counts["hang"] > 5
    assert {t.ending for t in bare.failures if t.outcome == "hang"} == {
        "still running after 500 lines"
    }
    guarded = campaign(recovery_block(alternates=[abs], timeout=600)(count_up), **options)
    assert guarded.counts["hang"] == 0
    assert guarded.counts["recovered"] == bare.counts["hang"]


@pytest.mark.parametrize(
    ("fate", "outcome", "ending"),
    [
        ("exit", "crash", "ended its process with exit code 3"),
        ("abort", "crash", "ended its process with SIGKILL"),
        ("spin", "hang", "passed its time limit"),
        pytest.param("block", "hang", "passed its time limit", marks=pytest.mark.long),
        ("allocate", "crash", "raised MemoryError"),
        ("interrupt", "crash", "raised KeyboardInterrupt"),
    ],
)
def test_a_wild_trial_harms_nobody(fate, outcome, ending):
    report = campaign(wild, (fate,), trials=8, kinds="memory", word_size=64, timeout=0.05)
    assert {(t.outcome, t.ending, t.upset.variable) for t in report.failures} == {
        (outcome, ending, "key")
    }
    assert report.counts["masked"] == 8 - len(report.failures) > 0


def test_no_trial_colours_the_next():
    function = subjects.make_stateful()
    report = campaign(function, (1,), exhaustive=True, kinds="processor", word_size=8, keep=None)
    (sum_line,) = (
        source.first_line + offset
        for source in report.sources
        for offset, text in enumerate(source.lines)
        if "total =" in text
    )
    # After the sum a flip of x can spoil the process, but not its own trial's answer.
    assert {trial.outcome for trial in report.failures} == {"silent"}
    assert all(t.upset.variable == "total" or t.upset.line <= sum_line for t in report.failures)
    assert report.counts["masked"] >= 4 * 8


@pytest.mark.usefixtures("in_process")
def test_code_in_other_threads_is_warned_of():
    def threaded(x):
        thread = threading.Thread(target=add, args=(x, x))
        thread.start()
        thread.join()
        return x

    with pytest.warns(RuntimeWarning, match="other threads"):
        report = campaign(threaded, (1,), trials=3, kinds="memory")
    assert "flatter" in report.notes[0]

    def pooled(x):
        with ThreadPoolExecutor() as pool:
            return pool.submit(abs, x).result()

    with pytest.warns(RuntimeWarning, match="other threads"):
        campaign(pooled, (1,), trials=3, kinds="memory")


def wanderer():
    counting = iter(range(99))
    return lambda: [0 for _ in range(next(counting))][:0]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (iter(range(7, 99)).__next__, {}, "disagree: one gave 7 and another 8"),
        (wanderer(), {}, "fault-free runs disagree: they executed"),
        (sorted, {"args": (FEW,)}, "no Python line"),
        (add, {"args": (1, "a")}, r"fails without any upset \(TypeError"),
        (add, {"args": (1, 2), "check": lambda answer: answer == 4}, "turns down .* 3"),
        (add, {"args": (1, 2), "check": len}, "check= raised"),
        (add, {"args": (1, 2), "classify": lambda: 0}, "classify= raised"),
        (lambda: None, {}, "no memory or processor or sequence upset can hit"),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_a_call_that_cannot_be_measured(function, options, message):
    with pytest.raises(CampaignError, match=message):
        campaign(function, trials=20, **options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda n: random.random(), "fault-free runs disagree"),
        (posix._exit, "ends its process without any upset"),
        (lambda n: len(bytes(n)), "more than memory="),
    ],
)
def test_a_call_that_its_worker_cannot_run(function, message):
    with pytest.raises(CampaignError, match=message):
        campaign(function, (2**27,), memory=2**24)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fn": 3}, TypeError, "takes a function"),
        ({"args": 3}, TypeError, r"args=\(3,\)"),
        ({"args": (threading.Lock(),)}, TypeError, "cannot be sent"),
        ({"kwargs": [1]}, TypeError, "dict of keyword"),
        ({"trials": 0}, ValueError, "at least 1"),
        ({"seed": "x"}, TypeError, "seed=7"),
        ({"scope": "mine"}, ValueError, "'all', 'user'"),
        ({"kinds": []}, ValueError, "'memory'"),
        ({"word_size": 12}, ValueError, "8, 16, 32 or 64"),
        ({"bits": 33}, ValueError, "do not fit"),
        ({"exhaustive": True, "bits": 2}, ValueError, "single flips"),
        ({"exhaustive": True, "precision": 0.1}, ValueError, "no sampling error"),
        ({"precision": 5}, ValueError, "precision=0.01"),
        ({"executor": 4}, TypeError, "get_executor"),
        ({"resume": True}, TypeError, "takes a path"),
        ({"max_lines": 2}, ValueError, "above the 2 lines"),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        campaign(**{"fn": add, "args": (1, 2), **options})


@pytest.mark.long
def test_at_full_length_guards_let_nothing_out_and_idleness_gains_nothing():
    bare = campaign(bubble, (NUMBERS,), trials=20_000)
    assert bare.counts["silent"] > 5000
    for guard in (
        recovery_block(alternates=[sorted], accept=subjects.is_the_sorted_input),
        n_version(versions=[subjects.padded_before, sorted]),
    ):
        assert (
            campaign(guard(bubble), (NUMBERS,), trials=20_000, scope="user").counts["silent"] == 0
        )
    for idle in (
        subjects.padded_before,
        subjects.padded_with_dead_data,
        subjects.idle_decorator(bubble),
    ):
        comparison = compare(bare, campaign(idle, (NUMBERS,), trials=20_000, seed=1))
        print(idle.__name__, comparison)
        assert comparison.interval[0] <= 1
        assert comparison.gain < 1.05


def test_a_call_whose_only_data_is_in_a_resource(in_process, monkeypatch):
    monkeypatch.setitem(lookup.registered, Device, Untouched)
    with pytest.raises(CampaignError, match=r"register_resource.*as arguments$"):
        campaign(Device().read, trials=5)


class Device:
    def __init__(self):
        self.level = 2.5

    def read(self):
        return self.level
