"""Loops that would resume wrongly are refused on their first run, and their look-alikes are not."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from ftguard import checkpointed, checkpoints, restore_checkpoint, save_checkpoint
from tests.durable.support import Boom, raised


def test_rebinding_the_state_is_refused_but_not_after_the_loop(store):
    @checkpointed(store)
    def job(copy):
        state = {"total": 0}
        for item in checkpoints(range(4), state, every=2):
            state = dict(state) if copy else state
            state["total"] += item
        state = state["total"]
        return state

    assert "`state = ...`" in str(raised(TypeError, job, True))
    assert job(False) == 6


def test_a_pool_may_not_read_ahead(store):
    @checkpointed(store)
    def job():
        with ThreadPoolExecutor(1) as pool:
            pool.map(abs, checkpoints(range(4), []))

    assert "reads ahead" in str(raised(TypeError, job))


WRAPPERS = {
    "enumerate": enumerate,
    "zip": partial(zip, range(5)),
    "zip_longest": partial(itertools.zip_longest, range(5)),
    "cycle": itertools.cycle,
    "islice": lambda items: itertools.islice(items, 3),
    "tee": lambda items: itertools.tee(items)[0],
    **{name: getattr(itertools, name) for name in ("accumulate", "pairwise", "groupby")},
}
if hasattr(itertools, "batched"):
    WRAPPERS["batched"] = lambda items: itertools.batched(items, 2)


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_that_counts_or_reads_ahead_is_refused_before_any_work(store, name):
    done = []

    @checkpointed(store)
    def job():
        for item in WRAPPERS[name](checkpoints("abcde", None)):
            done.append(item)

    assert f"checkpoints({name}(...), state)" in str(raised(TypeError, job))
    assert not done


def relay(items):
    for item in items:  # noqa: UP028
        yield item


def delegate(items):
    yield from items


IN_STEP = [
    *(partial(map, abs), partial(filter, None), iter, itertools.chain, relay, delegate),
    lambda items: (n for n in items),
    lambda items: relay(map(abs, delegate(filter(None, items)))),
]


@pytest.mark.parametrize("between", IN_STEP)
@pytest.mark.parametrize("name", ["enumerate", "zip", "groupby"])
def test_a_wrapper_is_refused_through_others(store, name, between):
    @checkpointed(store)
    def job():
        for _ in WRAPPERS[name](between(checkpoints([1, 2], None))):
            raise Boom

    assert f"checkpoints({name}(...), state)" in str(raised(TypeError, job))


def test_a_generator_that_finishes_its_loops_may_be_counted(store):
    def epochs(seen):
        for _ in range(2):
            for item in checkpoints("ab", seen):
                seen.append(item)
            yield len(seen)

    job = checkpointed(store)(lambda: list(enumerate(epochs([]))))
    assert list(enumerate(job() for _ in "a")) == [(0, [(0, 2), (1, 4)])]


@pytest.mark.parametrize("around", IN_STEP)
def test_a_wrapper_that_keeps_in_step_resumes(store, around):
    outages = [Boom()]

    @checkpointed(store)
    def job():
        seen = []
        for item in around(checkpoints(range(1, 6), seen, every=1)):
            if item == 4 and outages:
                raise outages.pop()
            seen.append(item)
        return seen

    raised(Boom, job)
    assert job() == [1, 2, 3, 4, 5]


def new_array():
    w = np.zeros(2)
    for _ in checkpoints(range(3), (w,)):
        w = w + 1


def number_beside_the_state():
    w = 0
    for item in checkpoints(range(1, 3), {"w": w}):
        w += item


def read_before_it_is_restored():
    state = SimpleNamespace(w=1.5)
    w = state.w
    for _ in checkpoints(range(3), state):
        w = state.w = w * 2


def in_a_while_loop():
    w = 100.0
    state = {"w": w}
    restore_checkpoint(state)
    while w > 1:
        w = state["w"] = w / 2
        save_checkpoint(state)


@pytest.mark.parametrize(
    "job", [new_array, number_beside_the_state, read_before_it_is_restored, in_a_while_loop]
)
def test_rebinding_a_part_of_the_state_is_refused(store, job):
    assert "`w = ...`" in str(raised(TypeError, checkpointed(store)(job)))


def in_place():
    w = np.zeros(1)
    for _ in checkpoints(range(3), {"w": w}, every=1):
        w += 1
    w = w[0]
    return w


def read_from_the_state_each_time():
    w = np.zeros(1)
    state = {"w": w}
    for _ in checkpoints(range(3), state, every=1):
        w = state["w"]
        state["w"] = w = w + 1
    return state["w"][0]


def counter_of_this_run():
    shown, state = 0, {"total": 0}
    for _ in checkpoints(range(3), state, every=1):
        shown += len(state)
        state["total"] += 1
    return state["total"]


def name_used_again_for_the_items():
    row = [0]
    state = {"first": row, "total": 0}
    for row in checkpoints([[1], [2]], state, every=1):
        state["total"] += row[0] + len([row + 1 for row in ()])
    return state["total"]


def read_after_it_is_restored():
    w = 0
    state = {"w": w}
    if restore_checkpoint(state):
        w = state["w"]
    while w < 3:
        w = state["w"] = w + 1
        save_checkpoint(state)
    return w


@pytest.mark.parametrize(
    "job",
    [
        in_place,
        read_from_the_state_each_time,
        counter_of_this_run,
        name_used_again_for_the_items,
        read_after_it_is_restored,
    ],
)
def test_variables_that_resume_rightly_are_let_be(store, job):
    assert checkpointed(store)(job)() == 3
