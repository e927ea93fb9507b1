import asyncio
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from ftguard import (
    Lockout,
    NoConsensus,
    RollbackWarning,
    at_least,
    median,
    n_version,
    plurality,
    unanimous,
)
from ftguard.testing import FakeClock, use_clock
from tests.redundancy import helpers
from tests.redundancy.helpers import gives, in_turn, kinds, raises, square


@pytest.fixture(params=["sequential", "threads", "thread pool"])
def run(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "thread pool" else request.param


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def vote(*outcomes, **options):
    first, *others = [raises(o) if isinstance(o, Exception) else gives(o) for o in outcomes]
    return n_version(others, **options)(first)()


def test_each_version_has_its_own_arguments(run):
    def drain(xs, rows):
        return xs.pop(), [row.pop() for row in rows]

    xs, rows = [1, 2], [[3], [4]]
    guarded = n_version([drain, drain], voter=unanimous, run=run)(drain)
    assert guarded(xs, iter(rows)) == (2, [3, 4])
    assert (xs, rows) == ([1, 2], [[3], [4]])


def test_working_in_place_is_not_silently_lost():
    guarded = n_version([list.sort])(lambda xs: xs.sort())
    assert guarded([1, 2]) is None
    with pytest.warns(RollbackWarning, match="Return the result"):
        guarded([2, 1])


def test_an_argument_that_cannot_be_copied_is_named():
    with pytest.warns(RollbackWarning, match=r"own copy of xs\[0\] \(generator\)"):
        n_version([len])(lambda xs: 1)([(n for n in "a")])


def test_every_dissent_is_an_event(run, events):
    assert vote(9, 1, ValueError(), 1, 1, run=run) == 1
    assert [(e.kind, e.version, e.error) for e in events] == [
        ("dissent", "<lambda>#1", None),
        ("dissent", "failing", "ValueError"),
    ]


def test_a_majority_is_counted_over_all_versions(run):
    with pytest.raises(NoConsensus) as caught:
        vote(1, 1, ValueError(), KeyError(), 2, run=run)
    assert list(caught.value.results.values()) == [1, 1, 2]
    assert len(caught.value.failures) == 2


def test_a_tie_shows_who_said_what():
    def optimist():
        return "yes"

    def pessimist():
        return "no" * 100

    with pytest.raises(
        NoConsensus, match=r"optimist returned 'yes'; pessimist returned 'no.*\.\.\."
    ):
        n_version([pessimist])(optimist)()


def test_an_exception_can_win_the_vote(run, events):
    first = KeyError("first")
    with pytest.raises(KeyError) as caught:
        vote(1, first, KeyError("second"), run=run)
    assert caught.value is first
    assert kinds(events) == ["dissent"]
    with pytest.raises(NoConsensus):
        vote(1, 1, KeyError(), KeyError(), voter=at_least(2))
    assert vote(1, 1, 1, KeyError(), KeyError(), voter=at_least(2)) == 1


def test_accept_filters_before_the_vote(run):
    assert vote(-1, -1, 2, accept=lambda r: r > 0, voter=plurality(), run=run) == 2
    with pytest.raises(NoConsensus, match="Rejected"):
        vote(-1, -1, 2, accept=lambda r: r > 0, run=run)
    assert n_version([len], accept=lambda r, old: r == len(old.xs), run=run)(lambda xs: xs.pop())(
        [1]
    )


def test_a_custom_voter_is_a_plain_callable(events):
    assert vote(1, 3, ValueError(), voter=max) == 3
    assert len(events) == 2


def test_early_skips_the_rest():
    third = in_turn("unused")
    assert n_version([gives(1), third], early=True)(gives(1))() == 1
    with pytest.raises(KeyError):
        n_version([raises(KeyError()), third], early=True)(raises(KeyError()))()
    assert third.left == ["unused"]
    assert vote(1, 2, 2, early=True, voter=plurality) == 2


def test_early_does_not_wait_for_a_straggler():
    release = threading.Event()
    assert n_version([gives(1), gives(1)], run="threads", early=True)(release.wait)() == 1
    release.set()
    assert n_version([square, square], run="processes", early=True)(helpers.spins_in_c)(3) == 9


def test_threads_and_tasks_really_run_side_by_side():
    barrier = threading.Barrier(3, timeout=60)

    def meet():
        return barrier.wait() >= 0

    assert n_version([meet, meet], run="threads", voter=unanimous)(meet)()

    async def main():
        tasks = asyncio.Barrier(2)

        async def meet_async():
            await tasks.wait()
            return await asyncio.to_thread(meet)

        return await n_version([meet_async, meet], run="threads", voter=unanimous)(meet_async)()

    assert asyncio.run(main())


def test_a_hung_version_only_loses_its_vote(run, events):
    assert n_version([square, square], run=run, timeout=0.5)(helpers.spins)(3) == 9
    assert [(e.kind, e.error) for e in events] == [("dissent", "WatchdogTimeout")]


def test_a_thread_that_cannot_be_interrupted_is_left_behind(events):
    release = threading.Event()

    async def quick():
        return 1

    guard = n_version([gives(1), release.wait], run="threads", timeout=0.5)
    assert guard(gives(1))() == asyncio.run(guard(quick)()) == 1
    release.set()
    assert [e.error for e in events] == ["WatchdogTimeout"] * 2


@pytest.mark.parametrize("where", ["processes", "pool"])
def test_a_version_that_dies_or_hangs_elsewhere_only_loses_its_vote(where, process_pool, events):
    run = process_pool if where == "pool" else where
    others = [helpers.spins_in_c, square, square, lambda x: x**2]
    assert n_version(others, run=run, timeout=1.5)(helpers.segfaults)(3) == 9
    assert [e.error for e in events] == ["WorkerDied", "WatchdogTimeout"]


def test_an_executor_keeps_local_classes_and_serves_async_functions(process_pool):
    class Local(Exception):
        pass

    async def fails(x):
        raise Local(x)

    with ThreadPoolExecutor(1) as threads:
        for executor in (process_pool, threads):
            with pytest.raises(Local):
                asyncio.run(n_version([fails, square], run=executor)(fails)(3))


def test_a_winner_that_changes_after_the_vote_is_outvoted(events):
    hits = [4]

    def equal_then_hit(a, b):
        same = a == b
        if hits and b[1:] == [] and equal_then_hit.seen:
            a[0] ^= hits.pop()
        equal_then_hit.seen = True
        return same

    equal_then_hit.seen = False
    versions = [lambda: [1], lambda: [1]]
    assert n_version(versions, voter=at_least(2, equal=equal_then_hit))(lambda: [1])() == [1]
    assert (hits, kinds(events)) == ([], ["dissent"])


@pytest.mark.parametrize("lower_quorum", [False, True])
def test_lockout_lowers_the_quorum_only_when_asked(lower_quorum, events):
    dissenter = in_turn(0, 0, 1)
    versions = [in_turn(1, 1, 2, 1), in_turn(1, 1, 1, 1), gives(1)]
    lockout = Lockout(after=2, cooldown=5, lower_quorum=lower_quorum)
    guarded = n_version(versions, lockout=lockout)(dissenter)
    with use_clock(FakeClock()) as clock:
        assert [guarded(), guarded()] == [1, 1]
        if lower_quorum:
            assert guarded() == 1
        else:
            with pytest.raises(NoConsensus, match="is locked out"):
                guarded()
        assert dissenter.left == [1]
        clock.advance(5)
        assert guarded() == 1
    assert [kind for kind in kinds(events) if "dissent" not in kind != "gave_up"] == [
        "locked_out",
        "reinstated",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"versions": []}, "more than the decorated"),
        ({"run": "thread"}, "'threads'"),
        ({"run": ThreadPoolExecutor}, "'threads'"),
        ({"voter": at_least}, r"at_least\(k\)"),
        ({"voter": "majority"}, r"majority\(\)"),
        ({"voter": at_least(3)}, "more votes"),
        ({"voter": median, "early": True}, "voter that counts"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        n_version(**{"versions": [square], **options})
