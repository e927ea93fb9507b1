import asyncio
import contextlib
import itertools
import os
import sys
import threading

import pytest

import ftguard
from ftguard._workers.pool import retire_idle
from ftguard.faults import InvariantBroken, sweep
from tests.faults import crash_jobs, inject_targets


class Bank(dict):
    def __init__(self):
        super().__init__(a=10, b=0)

    def add(self, account, amount):
        self[account] += amount


def balanced(bank):
    return sum(bank.values()) == 10


def careless(bank):
    bank.add("a", -1)
    bank.add("b", 1)


def compensating(bank):
    bank.add("a", -1)
    try:
        bank.add("b", 1)
    except OSError:
        bank.add("a", 1)
        raise


def atomic(bank):
    with ftguard.transaction(bank):
        careless(bank)


def swept(scenario, target=Bank.add, **options):
    return sweep(scenario, target, **{"setup": Bank, "check": balanced, **options})


def faults_of(scenario, **options):
    report = swept(scenario, raise_on_failure=False, **options)
    return [each.fault.partition(" of ")[0] for each in report.violations]


def test_names_the_call_that_breaks_the_invariant():
    with pytest.raises(InvariantBroken) as caught:
        swept(careless)
    report = caught.value.report
    assert (report.points, report.runs) == (2, 4)
    assert report.lines == [(__file__, careless.__code__.co_firstlineno + 2)]
    assert 'in careless\n    bank.add("b", 1)\n    call 2 of ' in str(report)
    assert "check returned False\n    and 1 more at this line" in str(report)


def test_failing_from_then_on_finds_what_failing_once_does_not():
    assert faults_of(compensating, mode="once") == []
    assert faults_of(compensating) == ["calls from 2 on"]
    assert swept(atomic).ok


def test_each_call_in_turn_until_none_is_left():
    patterns, progress = [], []

    def scenario(seen):
        for _ in range(3):
            try:
                seen.append(inject_targets.double(1))
            except OSError:
                seen.append(0)

    def check(seen):
        patterns.append("".join(map(str, seen)))

    options = {"setup": list, "check": check, "progress": lambda *p: progress.append(p)}
    sweep(scenario, inject_targets.double, **options)
    assert " ".join(patterns) == "222 022 202 220 222 000 200 220 222"
    assert progress == [(done, 6) for done in range(1, 7)]


def test_check_is_told_the_error():
    def check(bank, error):
        assert bank["b"] == (error is None)

    def swallows(bank):
        with contextlib.suppress(OSError):
            atomic(bank)

    assert swept(atomic, check=check, after=True).ok
    with pytest.raises(InvariantBroken, match="check raised AssertionError") as caught:
        swept(swallows, check=check)
    assert type(caught.value.__cause__) is AssertionError
    assert faults_of(atomic, check=lambda error: error and pytest.fail("no"), mode="once") == [
        *("call 1", "call 2")
    ]


def test_which_errors_may_come_out():
    assert faults_of(atomic, allow=OSError) == []
    assert faults_of(atomic, allow=(), mode="once") == ["call 1", "call 2"]
    assert faults_of(atomic, raises=KeyboardInterrupt, allow=()) == []
    with pytest.raises(SystemExit):
        swept(lambda: sys.exit(1))


def test_other_faults_and_several_targets():
    assert faults_of(atomic, returns=None, mode="once") == ["call 1", "call 2"]
    assert len(faults_of(atomic, corrupt="nan", argument="amount")) == 4
    save = {"setup": crash_jobs.write_old, "check": crash_jobs.is_old_or_new}
    assert sweep(crash_jobs.save_by_rename, ["open", "os.replace", "json.dumps"], **save).runs == 6
    with pytest.raises(InvariantBroken, match=r"call 1 of json\.dumps failed"):
        sweep(crash_jobs.save_plainly, ["open", "json.dumps"], **save)


def test_async_steps_share_a_loop():
    async def setup():
        return Bank(), asyncio.get_running_loop()

    async def scenario(state):
        assert state[1] is asyncio.get_running_loop()
        careless(state[0])

    options = {"check": lambda state: balanced(state[0]), "mode": "once", "allow": OSError}
    assert faults_of(scenario, setup=setup, **options) == ["call 2"]
    assert faults_of(lambda bank: asyncio.to_thread(careless, bank), mode="once") == ["call 2"]


def test_kills_in_workers_but_not_of_itself():
    target = inject_targets.isolated
    report = sweep(lambda: target(1), target, kill=True, check=lambda error: not error, mode="once")
    retire_idle()
    assert report.runs == 1
    with pytest.raises(TypeError, match="kill the sweep itself"):
        swept(atomic, kill=True)


def test_a_scenario_that_never_gives_up(monkeypatch):
    def stubborn(bank):
        while True:
            with contextlib.suppress(Exception):
                return bank.add("a", 0)

    monkeypatch.setattr("ftguard.faults._injection.sweep._MOST_FIRINGS", 50)
    with pytest.raises(InvariantBroken, match="still trying after 50 failed calls"):
        swept(stubborn)


def test_a_scenario_that_hangs():
    def stuck(bank):
        try:
            bank.add("a", 0)
        except OSError:
            threading.Event().wait()

    with pytest.raises(InvariantBroken, match="did not end within 1 s"):
        swept(stuck, timeout=1, mode="once")


def test_each_run_has_a_new_folder_and_default_store(monkeypatch):
    monkeypatch.delenv("FTGUARD_STORE")
    seen = []

    def scenario(folder):
        seen.append((folder, os.environ["FTGUARD_STORE"]))
        assert not list(folder.iterdir())
        crash_jobs.write_old(folder)

    sweep(scenario, "json.dumps", check=lambda: True, allow=OSError, timeout=None)
    assert len({folder for folder, _ in seen}) == len({store for _, store in seen}) == 5
    assert "FTGUARD_STORE" not in os.environ and not any(folder.exists() for folder, _ in seen)


def only_at_first(function):
    runs = itertools.count()
    return lambda bank: function(bank) if next(runs) == 0 else None


def true_only_at_first():
    runs = itertools.count()
    return lambda: next(runs) == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scenario": lambda: None}, ValueError, "never calls"),
        ({"scenario": lambda: 1 / 0}, ValueError, "no fault at all: the scenario raised Zero"),
        ({"check": lambda: 0}, ValueError, "no fault at all: check returned 0"),
        ({"scenario": only_at_first(atomic)}, ValueError, "did not fire in any call"),
        ({"check": true_only_at_first()}, ValueError, "left over"),
        ({"max_calls": 1}, ValueError, "raise max_calls=1"),
        ({"target": []}, ValueError, "needs a target"),
        ({"allow": "OSError"}, TypeError, "allow takes"),
        ({"mode": "always"}, ValueError, "mode is one of"),
        ({"check": lambda a, b: True}, TypeError, "and `error` if it wants that"),
    ],
)
def test_a_sweep_that_would_prove_nothing_is_an_error(options, error, message):
    with pytest.raises(error, match=message):
        swept(**{"scenario": atomic, **options})
