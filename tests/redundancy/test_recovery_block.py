import asyncio
import contextlib
import functools
import math
import pickle
import signal
import traceback
from collections import Counter

import pytest

import ftguard
from ftguard import Lockout, RecoveryFailed, Rejected, recovery_block
from ftguard.testing import FakeClock, use_clock
from tests.redundancy import helpers
from tests.redundancy.helpers import gives, in_turn, kinds, raises, square


def spoil(xs, *more):
    for each in (xs, *more):
        each.append("spoilt")
    raise ValueError("spoilt")


def test_each_alternate_starts_from_the_state_on_entry(events):
    seen = []

    def wrong(xs):
        seen.append(list(xs))
        xs.pop()
        return xs

    def right(xs):
        seen.append(list(xs))
        xs.sort()
        return xs

    guarded = recovery_block(
        [wrong, right], accept=lambda result, old: Counter(result) == Counter(old.xs)
    )(spoil)
    xs = [2, 1]
    assert guarded(xs) is xs
    assert (xs, seen) == ([1, 2], [[2, 1], [2, 1]])
    assert [(e.kind, e.version, e.error) for e in events] == [
        ("fallback", "spoil", "ValueError"),
        ("fallback", "wrong", "Rejected"),
    ]


def test_every_call_starts_at_the_primary():
    guarded = recovery_block([gives("alternate")])(in_turn(ValueError(), "primary"))
    assert [guarded(), guarded()] == ["alternate", "primary"]


def test_when_all_fail_the_state_is_as_on_entry_and_each_failure_is_kept(events):
    guarded = recovery_block([gives(math.nan), spoil], accept=math.isfinite, name="job")(spoil)
    xs = [1]
    with pytest.raises(RecoveryFailed, match=r"job: .*spoil#1: ValueError") as caught:
        guarded(xs)
    first, second, third = caught.value.failures
    assert xs == [1]
    assert isinstance(second, Rejected)
    assert math.isnan(second.result)
    assert all(traceback.extract_tb(e.__traceback__)[-1].name == "spoil" for e in (first, third))
    assert "".join(traceback.format_exception(caught.value)).count("in spoil") == 2
    assert kinds(events) == ["fallback", "fallback", "gave_up"]
    assert len(pickle.loads(pickle.dumps(caught.value)).failures) == 3


@pytest.mark.parametrize("on", [KeyError, (KeyError, OSError), lambda error: "key" in str(error)])
def test_other_exceptions_roll_back_and_go_on(on):
    xs = [1]
    with pytest.raises(ValueError, match="spoilt"):
        recovery_block([gives(0)], on=on)(spoil)(xs)
    assert xs == [1]
    assert recovery_block([gives(0)], on=on)(raises(KeyError("key")))() == 0


@pytest.mark.parametrize(
    ("rollback", "lengths"), [(True, (0, 0)), (False, (1, 1)), ("xs", (0, 1)), (["ys"], (1, 0))]
)
def test_rollback_picks_parameters(rollback, lengths):
    @recovery_block([lambda xs, ys: (len(xs), len(ys))], rollback=rollback)
    def both(xs, ys):
        spoil(xs, ys)

    assert both([], ys=[]) == lengths


@pytest.mark.parametrize("wrap", [lambda cache: cache, lambda c: [c], lambda c: (c,)])
def test_state_covers_objects_from_outside(wrap):
    cache = {"kept": []}
    guarded = recovery_block([gives(0)], state=wrap(cache))(lambda: spoil(cache.pop("kept")))
    assert (guarded(), cache) == (0, {"kept": []})


def test_self_is_rolled_back():
    class Account:
        balance = 0

        def slowly(self, amount):
            self.balance += amount

        def twice(self, amount):
            self.balance += 2 * amount

        deposit = recovery_block(
            [slowly], accept=lambda _, self, amount, old: self.balance == old.self.balance + amount
        )(twice)

    account = Account()
    account.deposit(5)
    assert account.balance == 5
    bound = recovery_block([account.slowly], accept=lambda _: account.balance == 6)(account.twice)
    bound(1)
    assert account.balance == 6


def test_the_test_gets_parameters_by_name():
    seen = []

    def accept(result, a, /, rest, extra, *, c, old, unrelated=0):
        seen.append((result, a, rest, c, extra, old.b, unrelated))
        return True

    @recovery_block(accept=accept)
    def f(a, /, b=2, *rest, c=3, **extra):
        return "r"

    f(1)
    f(1, 5, 6, c=7, a=8)
    assert seen == [("r", 1, (), 3, {}, 2, 0), ("r", 1, (6,), 7, {"a": 8}, 5, 0)]
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'a'"):
        recovery_block([gives(1)], accept=accept)(f)()


def test_a_parameter_called_old_is_just_a_parameter():
    assert recovery_block(accept=lambda result, old: result == old)(lambda old: old)(5) == 5


@pytest.mark.parametrize("result", [1, [1]])
@pytest.mark.parametrize("verdict", [False, None, ValueError()])
def test_the_test_runs_once_for_each_result_and_may_raise(result, verdict):
    accept = in_turn(verdict, "truthy")
    assert recovery_block([gives("second")], accept=accept)(gives(result))() == "second"
    assert accept.left == []


def test_a_test_that_spoils_old_does_not_spoil_the_next():
    guarded = recovery_block([gives(1)], accept=lambda result, old: old.xs.pop() == result)
    assert guarded(lambda xs: 0)([1]) == 1


def test_a_result_that_changes_after_the_verdict_is_judged_again(events):
    def hit_after_the_check(result):
        verdict = result[0] == 1
        if result[1] == "first":
            result[0] ^= 4
        return verdict

    guard = recovery_block([lambda: [1, "second"]], accept=hit_after_the_check)

    async def first():
        return [1, "first"]

    assert guard(lambda: [1, "first"])() == asyncio.run(guard(first)()) == [1, "second"]
    assert kinds(events) == ["fallback"] * 2


def test_an_async_block_takes_plain_alternates_and_an_async_test():
    async def positive(result):
        return result > 0

    @recovery_block([gives(1)], accept=positive)
    async def primary():
        return -1

    assert asyncio.run(primary()) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternates": []}, "needs alternates"),
        ({"alternates": 5}, "list of functions"),
        ({"alternates": [5]}, "list of functions"),
        ({"alternates": [asyncio.sleep]}, "not async"),
        ({"accept": asyncio.sleep}, "not async"),
        ({"accept": 5}, "takes a function"),
        ({"alternates": [lambda: 0]}, "too few arguments"),
        ({"state": [math]}, "cannot roll back a module"),
        ({"accept": lambda: True}, "result first"),
        ({"accept": lambda result, y: True}, "'y'.* x, old"),
        ({"on": "ValueError"}, "exception classes"),
        ({"on": int}, "exception classes"),
        ({"rollback": ["y"]}, "'y'"),
        ({"rollback": [[]]}, "state="),
        ({"state": 5}, "cannot roll back"),
        ({"timeout": 0}, "above zero"),
        ({"timeout": "1"}, "seconds or a timedelta"),
        ({"isolate": 1}, "True or False"),
        ({"lockout": True}, "lockout=3"),
        ({"lockout": 0}, "at least 1"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        recovery_block(**{"alternates": [square], **options})(square)


def test_a_hung_primary_is_rolled_back_whatever_on_says(events):
    def hangs(xs):
        xs.clear()
        helpers.spins(0)

    async def waits(xs):
        xs.clear()
        await asyncio.Event().wait()

    guard = recovery_block([len], timeout=0.5, on=KeyError)
    assert guard(hangs)([1]) == asyncio.run(guard(waits)([1])) == 1
    assert [(e.kind, e.error) for e in events] == [("fallback", "WatchdogTimeout")] * 2


def test_isolated_alternates_survive_a_crash_and_a_hang_in_c():
    guard = recovery_block([helpers.spins_in_c, square], timeout=1, isolate=True, on=KeyError)
    assert guard(helpers.segfaults)(3) == 9
    with pytest.raises(RecoveryFailed) as caught:
        recovery_block(isolate=True)(helpers.is_killed)(3)
    assert caught.value.failures[0].signal == signal.SIGKILL


def test_lockout_leaves_a_version_out_until_it_has_cooled_down(events):
    error = ValueError()
    primary = in_turn(error, "p", error, error, error, "p", "p")
    guarded = recovery_block([gives("a")], lockout=Lockout(after=2, cooldown=10))(primary)
    with use_clock(FakeClock()) as clock:
        answers = [guarded() for _ in range(5)]
        for _ in range(2):
            clock.advance(10)
            answers += [guarded(), guarded()]
    assert ("".join(answers), primary.left) == ("apaaa" + "aa" + "pp", [])
    assert Counter(kinds(events)) == {"fallback": 4, "locked_out": 1, "reinstated": 1}


def test_only_one_call_tries_a_version_that_has_cooled_down():
    def primary(nested):
        if nested is None:
            raise ValueError
        return ["primary", guarded(False)] if nested else "primary"

    guarded = recovery_block([gives("alternate")], lockout=1)(primary)
    with use_clock(FakeClock()) as clock:
        guarded(None)
        clock.advance(30)
        assert guarded(True) == ["primary", "alternate"]


def test_with_every_version_locked_out_it_fails_fast():
    guarded = recovery_block([in_turn(ValueError())], lockout=1, on=ValueError)(
        in_turn(ValueError())
    )
    for expected in (ValueError, ftguard.DetectedError):
        with pytest.raises(RecoveryFailed) as caught:
            guarded()
        assert [type(each) for each in caught.value.failures] == [expected] * 2
    assert "locked out" in str(caught.value.failures[0])


@pytest.mark.parametrize(
    ("accept", "result", "message"),
    [
        (lambda r: [x > 0 for x in r], [-1], "always counts as true"),
        (lambda r: (False, "too small"), 0, "always counts as true"),
        (lambda r: r.is_integer, 0.5, "always counts as true"),
        (all, map(abs, [1]), "would use up"),
    ],
)
def test_a_test_that_cannot_work_is_refused(accept, result, message):
    with pytest.raises(TypeError, match=message):
        recovery_block([gives(1)], accept=accept)(gives(result))()


def test_a_test_that_raises_is_named_in_the_error():
    with pytest.raises(RecoveryFailed, match="the acceptance test raised ZeroDivisionError"):
        recovery_block(accept=lambda r: 1 / r)(gives(0))()


def test_an_effect_in_doubt_is_not_made_again_unless_asked():
    unsettled = raises(ftguard.InDoubt("maybe paid"))
    with pytest.raises(ftguard.InDoubt):
        recovery_block([gives("paid")])(unsettled)()
    assert recovery_block([gives("later")], on=ftguard.InDoubt)(unsettled)() == "later"


def test_a_partials_arguments_are_rolled_back():
    xs = []
    recovery_block([gives(0)])(functools.partial(spoil, xs))()
    assert xs == []


def test_work_that_has_yet_to_run_is_refused():
    @contextlib.contextmanager
    def connection():
        yield

    async def main():
        with pytest.raises(TypeError, match="task or future"):
            recovery_block([gives(0)])(lambda: asyncio.get_running_loop().create_future())()

    asyncio.run(main())
    with pytest.raises(TypeError, match="connection returned a context manager"):
        recovery_block([gives(0)])(connection)()
