import asyncio
import collections
import functools
import random
import threading
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import (
    InProgress,
    KeyConflict,
    StoreError,
    checkpointed,
    checkpoints,
    restore_checkpoint,
    retry,
    save_checkpoint,
)
from ftguard.durable import MemoryStore, _admin, _arguments
from ftguard.testing import FakeClock, skip_waits, use_clock
from tests.durable.support import Boom, addresses, damage, kinds, raised


class Trips:
    """Notes each item that is begun, and raises at the listed ones, once for each listing."""

    def __init__(self, *at):
        self.at, self.begun = list(at), []

    def __call__(self, item):
        self.begun.append(item)
        if item in self.at:
            self.at.remove(item)
            raise Boom


def summing(store, trips, make=range, loop=None, **options):
    @checkpointed(store, name="sum", **options)
    def job(n=10):
        state = {"total": 0}
        for item in checkpoints(make(n), state, **(loop or {"every": 2})):
            state["total"] += item
            trips(item)
        return state["total"]

    return job


def until_done(job, *args):
    for _ in range(50):
        try:
            return job(*args)
        except Boom:
            pass


@pytest.mark.parametrize("make", [range, lambda n: list(range(n)), lambda n: iter(range(n))])
def test_it_resumes_and_then_clears(make, store, events):
    job = summing(store, trips := Trips(5), make)
    raised(Boom, job)
    assert (job(n=10), trips.begun[6:]) == (45, [4, 5, 6, 7, 8, 9])
    assert [(e.kind, e.detail["position"]) for e in events] == [("resumed", 4)]
    assert (store._entries(), addresses(store)) == ([], [])


@given(st.lists(st.integers(0, 39), max_size=6), st.integers(1, 4), st.integers(1, 3))
def test_any_failures_in_loops_in_a_row_nested_and_manual(failures, every, keep):
    def body(trips):
        state, other = {"seen": []}, [0]
        for outer in checkpoints(range(3), state, every):
            for inner in checkpoints(range(4), state, every):
                state["seen"].append((outer, inner))
                trips(outer * 4 + inner)
            trips(12 + outer)
        state["seen"].append("between")
        for item in checkpoints(range(15, 25), state, every):
            state["seen"].append(item)
            trips(item)
            if item == 22:
                break
        restore_checkpoint(other)
        while other[0] < 3:
            for inner in checkpoints(range(4), other, every):
                other.append((other[0], inner))
                trips(25 + other[0] * 4 + inner)
            other[0] += 1
            save_checkpoint(other)
        trips(39)
        return state, other

    job = checkpointed(MemoryStore(), key=lambda: 1, keep=keep)(body)
    assert until_done(job, Trips(*failures)) == job(Trips())


def test_a_finished_loop_is_not_run_again(store):
    trips = Trips("b")

    @checkpointed(store)
    def job():
        first, second = [], []
        for item in checkpoints([1, 2], first):
            trips(item)
            first.append(item)
        for item in checkpoints([], None):
            trips(item)
        for item in checkpoints("ab", second, every=1):
            trips(item)
            second.append(item)
        return first + second

    assert (until_done(job), trips.begun) == ([1, 2, "a", "b"], [1, 2, "a", "b", "b"])


def test_a_loop_that_is_now_skipped_does_not_lend_its_checkpoints(store):
    trips, cached = Trips(2), []

    @checkpointed(store)
    def job():
        state = []
        if not cached:
            for item in checkpoints(range(3), cached):
                cached.append(-item)
        for item in checkpoints(range(3), state, every=1):
            trips(item)
            state.append(item)
        return state

    assert (until_done(job), trips.begun) == ([0, 1, 2], [0, 1, 2, 2])


def test_a_retry_underneath_does_not_mix_the_loops_up(store):
    trips = Trips(1, 11)

    @checkpointed(store)
    @retry(on=Boom, attempts=2, wait=0)
    def job():
        state = []
        for item in checkpoints(range(3), state, every=1):
            trips(item)
            state.append(item)
        for item in checkpoints(range(3), state, every=1):
            trips(10 + item)
            state.append(10 + item)
        return state

    assert until_done(job) == [0, 1, 2, 10, 11, 12]


class Model:
    __slots__ = ("owner", "weights")


class Client:
    def __init__(self):
        self.sent, self.lock = 0, threading.Lock()

    def __getstate__(self):
        return {"sent": self.sent}


def test_other_names_for_parts_of_the_state_stay_true(store):
    import numpy as np

    trips, rows = Trips(2), [{"n": n} for n in range(4)]

    @checkpointed(store)
    def job():
        model, rng, counts, client = Model(), random.Random(1), collections.Counter(), Client()
        model.weights, model.owner = (weights := np.zeros(2)), None
        state = {"parts": (model, rng), "counts": counts, "best": rows[0], "client": client}
        for n in checkpoints(range(4), state, every=1):
            weights += rng.random()
            counts[n] += 1
            with client.lock:
                client.sent += 1
            state["best"], model.owner = rows[n], state
            state.setdefault("later", [(counts, frozenset([model])), Client()])
            trips(n)
        assert state["parts"][0] is model and model.weights is weights and model.owner is state
        assert state["later"][0][0] is counts and model in state["later"][0][1]
        return weights.tolist(), counts, client.sent

    assert until_done(job) == job()
    assert rows == [{"n": n} for n in range(4)]


def test_items_that_are_drawn_from_the_state(store):
    trips = Trips(3, 13)

    @checkpointed(store)
    def job():
        rng, drawn, todo = random.Random(1), [], [1]
        draws = ((n, rng.random()) for n in range(10, 15))
        for n in checkpoints(todo, todo, every=1):
            todo += [n + 1] * (n < 5)
            trips(n)
        for n, value in checkpoints(draws, (rng, drawn), every=1, check_input=False):
            drawn.append(value)
            trips(n)
        return todo, drawn

    assert until_done(job) == job()


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (range(11), "had 10 items"),
        (iter([9, 1, 2, 3, 4, 5, 6]), "item 0"),
        (iter([0, 1, 2, 3, 4, 9, 6]), "item 5"),
        (iter([0, 1]), "shorter"),
    ],
)
def test_a_changed_input_is_noticed_and_nothing_is_lost(changed, message, store):
    raised(Boom, summing(store, Trips(7)))
    with pytest.raises(KeyConflict, match=message):
        summing(store, Trips(), lambda n: changed)()
    assert (summing(store, trips := Trips())(), trips.begun) == (45, [6, 7, 8, 9])


def test_an_input_that_grew_after_its_loop_finished(store):
    @checkpointed(store, key=lambda: 1)
    def job(n, state, **options):
        for item in checkpoints(iter(range(n)), state, **options):
            state.append(item)
        raise Boom

    raised(Boom, job, 2, [])
    with pytest.raises(KeyConflict, match="longer"):
        job(3, [])
    with pytest.raises(KeyConflict, match="was a list"):
        job(2, {})
    raised(Boom, job, 3, state := [], check_input=False)
    assert state == [0, 1, 2]


def test_items_that_the_body_changes_are_no_conflict(store):
    trips, rows = Trips(2), [{"n": n} for n in range(4)]

    @checkpointed(store)
    def job():
        for row in checkpoints(rows, None, every=1):
            row["seen"] = True
            trips(row["n"])

    until_done(job)
    assert trips.begun == [0, 1, 2, 2, 3]


def test_arguments_and_version_tell_jobs_apart(store):
    raised(Boom, summing(store, Trips(5)))
    assert summing(store, trips := Trips(), version=2)() == 45 and len(trips.begun) == 10
    assert summing(store, trips := Trips())(6) == 15 and len(trips.begun) == 6
    assert summing(store, trips := Trips())() == 45 and len(trips.begun) == 6


def test_partials_and_instances_are_part_of_the_key(store):
    def body(start, fail):
        state = [start]
        for _ in checkpoints(range(2), state, every=1):
            state[0] += 1
        if trips.at:
            trips(0)
        return state[0]

    trips = Trips(0)
    raised(Boom, checkpointed(store)(functools.partial(body, 10)), False)
    assert checkpointed(store)(functools.partial(body, 20))(False) == 22

    class Worker:
        def __call__(self):
            return "called"

        @checkpointed(store)
        def run(self):
            return "ran"

        @checkpointed(store)
        @classmethod
        def build(cls):
            return "built"

    worker = Worker()
    assert (worker.run(), Worker.build(), checkpointed(store)(worker)()) == (
        "ran",
        "built",
        "called",
    )
    worker.setting = 1
    for call in (worker.run, checkpointed(store)(worker)):
        with pytest.raises(TypeError, match=r"'self'.*key="):
            call()


def test_a_damaged_checkpoint_gives_way_to_the_one_before(store, events):
    job = summing(store, trips := Trips(9))
    raised(Boom, job)
    assert [seq for _, seq in addresses(store)] == [4, 6, 8]
    damage(store, "seq = 8")
    assert (job(), trips.begun[10], kinds(events)) == (45, 6, ["damaged", "resumed"])


@pytest.mark.parametrize("problem", ["damaged", "unloadable", "secret"])
def test_unusable_checkpoints_never_mean_starting_over(problem, store, monkeypatch):
    job = summing(store, trips := Trips(5))
    raised(Boom, job)
    if problem == "damaged":
        damage(store)
    elif problem == "secret":
        monkeypatch.setenv("FTGUARD_SECRET", "new")
    else:
        monkeypatch.setattr("ftguard._core.codec._Unpickler.load", lambda self: 1 / 0)
    raised(StoreError, job)
    assert (len(trips.begun), len(addresses(store))) == (6, 2)


def test_retries_step_further_back_while_they_get_nowhere(store, events):
    with skip_waits():
        assert summing(store, Trips(9, 9, 9, 9), retries=4)() == 45
    assert [e.detail["position"] for e in events if e.kind == "resumed"] == [8, 6, 4]  # then 0
    assert kinds(events).count("retry") == 4


def test_retries_that_run_out_roll_back_and_keep_the_progress(store, events):
    @checkpointed(store, retries=2, key=lambda: 1)
    def job(items, touched):
        touched.append(True)
        for item in checkpoints(items, None, every=1):
            if item == 5:
                raise Boom

    with skip_waits():
        raised(Boom, job, iter(range(9)), touched := [])
    assert (touched, kinds(events)[-1], addresses(store)[-1][1]) == ([], "gave_up", 5)


def test_an_interrupt_is_not_retried(store, events):
    def interrupt(item):
        if item == 3:
            raise KeyboardInterrupt

    raised(KeyboardInterrupt, summing(store, interrupt, retries=3))
    assert (events, addresses(store)) == ([], [("0.0", 2)])


@pytest.mark.parametrize(
    ("every", "saves"), [(timedelta(seconds=30), [30, 60, 90]), (None, [1, 52])]
)
def test_saving_by_time_and_by_budget(every, saves, store, monkeypatch):
    with use_clock(FakeClock()) as clock:
        write = store._write
        monkeypatch.setattr(store, "_write", lambda *args: (clock.advance(0.505), write(*args))[1])
        trips = Trips(99)
        job = summing(store, lambda n: (clock.advance(1), trips(n)), loop={"every": every})
        raised(Boom, job, 100)
    assert [seq for _, seq in addresses(store)] == saves


def test_a_manual_save_in_a_for_loop_waits_for_the_end_of_the_item(store):
    trips = Trips(4)

    @checkpointed(store)
    def job():
        state = []
        for item in checkpoints(range(5), state, every=100):
            if item == 2:
                save_checkpoint()
            trips(item)
            state.append(item)
        return state

    assert (until_done(job), trips.begun[5:]) == ([0, 1, 2, 3, 4], [3, 4])


def test_a_helper_with_a_while_loop_called_many_times(store):
    trips = Trips((2, 1))

    def count_up(round_):
        state = {"n": 0}
        restore_checkpoint(state)
        while state["n"] < 2:
            trips((round_, state["n"]))
            state["n"] += 1
            save_checkpoint(state)

    until_done(checkpointed(store)(lambda: [count_up(n) for n in range(3)]))
    assert trips.begun == [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (2, 1)]


def test_a_second_live_run_is_refused_and_harms_nothing(store):
    def again(item):
        with pytest.raises(InProgress, match="this process"):
            summing(store, Trips())()
        assert summing(store, Trips())(3) == 3

    assert summing(store, lambda item: item == 5 and again(item))() == 45


def test_a_purged_job_cannot_save(store):
    def purge(item):
        _admin.purge(store, store._entries()[0].id, force=True)

    with pytest.raises(InProgress, match="purged"):
        summing(store, purge, loop={"every": 1}, retries=2)()
    assert addresses(store) == []


async def numbers(n):
    for number in range(n):
        yield number


def test_async_jobs_resume_and_keep_the_store_off_the_loop(store, monkeypatch):
    trips, run, threads = Trips(2, 12, 22, 32), store._run, set()
    monkeypatch.setattr(store, "_run", lambda w: (threads.add(threading.get_ident()), run(w))[1])

    @checkpointed(store)
    async def job():
        state, manual = [], [30]
        async for item in checkpoints(numbers(4), state, every=1):
            trips(item)
            state.append(item)
        async for item in checkpoints(range(10, 14), state, every=1):
            trips(item)
            state.append(item)
        for item in checkpoints(range(20, 24), state, every=1):
            trips(item)
            state.append(item)
        restore_checkpoint(manual)
        while manual[0] < 34:
            trips(manual[0])
            manual[0] += 1
            await save_checkpoint()
        return state

    assert until_done(lambda: asyncio.run(job())) == [*range(4), *range(10, 14), *range(20, 24)]
    assert len(trips.begun) == 16 + 4
    assert threads and threading.get_ident() not in threads


def test_loops_side_by_side_need_names_and_cancellation_keeps_progress(store):
    trips = Trips()

    async def part(name, stall):
        state = []
        async for item in checkpoints(range(3), state, every=1, name=name):
            await asyncio.sleep(0)
            if stall and item == 2:
                await stall.wait()
                await asyncio.Event().wait()
            trips(item)
            state.append(item)
        return state

    @checkpointed(store, key=lambda: 1)
    async def job(names, stall=None):
        return await asyncio.gather(*(part(name, stall) for name in names), return_exceptions=True)

    async def main():
        assert "its own name" in str((await job([None, None]))[1])
        trips.begun.clear()
        task = asyncio.create_task(job("ab", stall := asyncio.Barrier(3)))
        await stall.wait()
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()
        return await job("ba")

    assert (asyncio.run(main()), len(trips.begun)) == ([[0, 1, 2]] * 2, 6)


def test_a_failed_background_write_is_raised(store, monkeypatch, events):
    @checkpointed(store)
    async def job():
        monkeypatch.setattr(store, "_write", lambda *args: store._query("SELECT nonsense"))
        for _ in checkpoints([], None):
            pass

    raised(StoreError, asyncio.run, job())
    assert kinds(events) == ["gave_up"]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: checkpoints([], 0), "restored in place"),
        (lambda: checkpoints([], (0, [])), "restored in place"),
        (lambda: checkpoints({1}, {}), "sorted"),
        (lambda: checkpoints(7, {}), "iterable"),
        (lambda: checkpoints([], {}, every=2.5), "timedelta"),
        (lambda: checkpoints([], {}, every=0), "at least 1"),
        (lambda: checkpoints([], {}, name=1), "string"),
        (lambda: iter(checkpoints(numbers(1), {})), "async for"),
        (lambda: save_checkpoint({}), "restore_checkpoint"),
        (lambda: list(zip(checkpoints("ab", {}), checkpoints("cd", []), strict=True)), "zip"),
        (lambda: all(checkpoints("a", [(n for n in "")])), "cannot be saved"),
        (lambda: list(checkpoints("a", {})), "before any work"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot restore in place")
def test_misuse_is_explained(misuse, message, store):
    with pytest.raises((TypeError, ValueError, StoreError), match=message):
        checkpointed(store)(misuse)()


def test_wrong_use_outside_a_call():
    for call in (lambda: checkpoints([], {}), save_checkpoint, lambda: restore_checkpoint({})):
        with pytest.raises(TypeError, match="during a @checkpointed call"):
            call()
    with pytest.raises(TypeError, match="parentheses"):
        checkpointed(len)
    for options in ({"keep": 0}, {"retries": -1}, {"key": 7}, {"version": object()}, {"key": "no"}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            checkpointed(**options)(lambda path: None)
    with pytest.raises(TypeError, match=r"'rows'.*key="):
        checkpointed()(lambda rows: None)(iter([]))
    with pytest.raises(TypeError, match="missing"):
        checkpointed()(lambda rows: None)()


@pytest.mark.parametrize("limit", [0, _arguments.COPY_LIMIT])
@pytest.mark.parametrize("every", [1, 100])
@pytest.mark.parametrize("make", [list, np.array])
def test_a_changed_argument_is_put_back(store, monkeypatch, make, every, limit):
    monkeypatch.setattr(_arguments, "COPY_LIMIT", limit)
    trips, counts = Trips(3), make([0] * 6)

    @checkpointed(store)
    def job(counts):
        for item in checkpoints(range(6), {"counts": counts}, every=every):
            counts[item] += 1
            trips(item)

    raised(Boom, job, counts)
    assert list(counts) == [0] * 6
    job(counts)
    assert list(counts) == [1] * 6
    assert trips.begun[4] == (3 if every == 1 else 0)


def test_a_changed_argument_that_was_not_copied_is_refused(store, monkeypatch):
    monkeypatch.setattr(_arguments, "COPY_LIMIT", 0)
    trips, counts = Trips(0), [0]

    @checkpointed(store)
    def job(counts):
        counts[0] += 1
        trips(0)

    raised(Boom, job, counts)
    assert "half changed" in str(raised(KeyConflict, job, counts))
    job([1])


def test_what_would_not_be_restored_is_refused(store, tmp_path):
    @checkpointed(store, key=lambda: "job")
    def job(state):
        for _ in checkpoints("a", state):
            pass

    mapped = np.memmap(tmp_path / "data", float, "w+", shape=(2,))
    for state, words in [
        (mapped, "numpy.memmap"),
        ({"inside": [mapped]}, "numpy.memmap"),
        ({"rng": np.random}, "module numpy.random"),
        (SimpleNamespace(rng=random), "module random"),
        (([], 0), "type int"),
    ]:
        assert words in str(raised(TypeError, job, state))
    job(SimpleNamespace(xp=np))
    job([np.memmap(tmp_path / "data", float, "r")])
