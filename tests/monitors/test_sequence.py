import asyncio
import copy
import pickle
import threading
from contextvars import copy_context
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import (
    CorruptState,
    SequenceError,
    SequenceGuard,
    recovery_block,
    stats,
    testing,
    transaction,
)
from ftguard._core.ambient import positions
from ftguard.faults import Flip, Jump, scripted_upsets
from ftguard.monitors import _sequence
from ftguard.monitors._codes import MOST_CODES, make_codes

ORDER = ["read", "compute", "act"]
GRAPH = {"read": ["filter", "act"], "filter": ["filter", "act"], "act": []}


def walk(scc, *sections):
    for section in sections:
        with scc.section(section):
            pass


def error_of(scc, *sections):
    with pytest.raises(SequenceError) as caught:
        walk(scc, *sections)
        scc.finish()
    return caught.value


def test_all_codes_keep_their_distance():
    codes = make_codes(MOST_CODES)
    assert len(set(codes)) == MOST_CODES
    # The code is linear, so the lightest word is the least distance between any two.
    assert min(code.bit_count() for code in codes) == 8
    assert max(code.bit_count() for code in codes) == 24


@pytest.mark.parametrize("distance", [2, 8, 9, 20])
def test_a_stated_distance_holds(distance):
    codes = make_codes(61, distance)
    assert min((a ^ b).bit_count() for a, b in combinations(codes, 2)) >= distance
    assert SequenceGuard(ORDER, distance=distance).distance == distance


def test_no_single_flip_turns_a_code_into_another():
    scc = SequenceGuard([f"s{number}" for number in range(10)])
    tables = scc._tables
    for code in (tables.idle, *tables.inside.values(), *tables.after.values()):
        for bit in range(32):
            positions.set({scc: (code ^ 1 << bit, None)})
            assert error_of(scc, "s0").kind == "upset"
    scc.reset()


def test_rounds_in_order_pass_with_or_without_finish():
    scc = SequenceGuard(ORDER)
    walk(scc, *ORDER, *ORDER)
    scc.finish()
    assert scc.expected == ("read",)
    assert scc not in positions.get()
    assert stats(scc).calls == 6


def test_a_wrong_jump_names_expected_and_actual():
    scc = SequenceGuard(ORDER, name="cycle")
    with testing.capture_events() as events:
        error = error_of(scc, "read", "act")
    assert (error.kind, error.expected, error.actual) == ("jump", ("compute",), "act")
    assert "entered 'act' after 'read', where 'compute' was expected" in str(error)
    assert [(e.kind, e.guard, e.detail["fault"]) for e in events] == [
        ("sequence_error", "cycle", "jump")
    ]
    assert pickle.loads(pickle.dumps(error)).expected == ("compute",)
    assert "after 'read'" in repr(scc)


def test_finishing_early_fails_and_starts_afresh():
    scc = SequenceGuard(ORDER)
    assert error_of(scc, "read").expected == ("compute",)
    assert error_of(scc).expected == ("read",)
    walk(scc, *ORDER)


def test_sections_are_checked_inside_and_on_leaving():
    scc = SequenceGuard(ORDER)
    with pytest.raises(SequenceError, match="the end of 'read'"), scc.section("read"):
        walk(scc, "compute")
    with pytest.raises(SequenceError, match="left 'read' at the start"), scc.section("read"):
        scc.reset()


def test_a_section_that_raised_may_be_tried_again_but_not_skipped():
    scc = SequenceGuard(ORDER)
    walk(scc, "read")
    with pytest.raises(KeyError), scc.section("compute"):
        raise KeyError
    assert scc.expected == ("compute",)


@given(st.lists(st.sampled_from(list(GRAPH)), min_size=1, max_size=7))
def test_a_graph_accepts_exactly_its_paths(path):
    scc = SequenceGuard(GRAPH)
    steps = zip(["act", *path], path, strict=False)
    if all(b in (GRAPH[a] or ["read"]) for a, b in steps) and path[-1] == "act":
        walk(scc, *path)
        scc.finish()
    else:
        assert error_of(scc, *path).kind == "jump"
        scc.reset()


def test_starts_and_ends():
    ring = SequenceGuard({"a": "b", "b": {"a"}})
    walk(ring, "a", "b", "a", "b")
    ring.finish()
    error_of(ring, "a")
    chosen = SequenceGuard({"a": "c", "b": "c"}, start=["a", "b"], end=["b", "c"])
    walk(chosen, "b")
    chosen.finish()


def test_a_real_jump_and_a_real_flip_are_told_apart():
    scc = SequenceGuard(ORDER)

    def cycle():
        walk(scc, "read")
        walk(scc, "compute")
        walk(scc, "act")

    skip = Jump('"act"', at=cycle, line='"compute"')
    flip = Flip("code", at=SequenceGuard._enter, line="positions.set", bits=3)
    with pytest.raises(SequenceError) as caught, scripted_upsets(skip):
        cycle()
    assert caught.value.kind == "jump"
    scc.reset()
    with scripted_upsets(flip):  # it hits the table too, which is then made again
        cycle()
        scc.finish()
        cycle()


@pytest.mark.parametrize("table", ["handles", "allowed", "ends", "inside"])
def test_damaged_tables_are_made_again(table):
    scc = SequenceGuard(ORDER)
    with scc.section("read"):
        if table == "inside":
            scc._tables.inside[scc._handles[0]] ^= 1
        else:
            getattr(scc._tables, table).clear()
    walk(scc, "compute", "act")
    scc.finish()
    assert stats(scc).events == {"repaired": 1}


def test_the_plan_outlives_a_hit_in_every_copy_but_not_two_in_one_bit():
    scc = SequenceGuard(ORDER)
    for place, plan in enumerate(scc._plans):
        plan[place] ^= 1
    scc._tables.allowed.clear()
    walk(scc, *ORDER)
    for plan in scc._plans[:2]:
        plan[5] ^= 1
    with pytest.raises(CorruptState):
        walk(scc, "act")


def test_threads_and_tasks_have_their_own_positions():
    scc, barrier, done = SequenceGuard(ORDER), threading.Barrier(3), []

    def in_thread():
        for section in ORDER:
            with scc.section(section):
                barrier.wait(60)
        done.append(scc.finish())

    threads = [threading.Thread(target=in_thread) for _ in range(3)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]

    @scc.section("act")
    async def act():
        await asyncio.sleep(0)

    async def in_task():
        for section in ORDER[:2]:
            async with scc.section(section):
                await asyncio.sleep(0)
        await act()
        done.append(scc.finish())

    async def main():
        await asyncio.gather(in_task(), in_task())

    asyncio.run(main())
    assert len(done) == 5


def test_a_decorator_checks_recurses_and_reports():
    scc = SequenceGuard(ORDER)

    @scc.section("read", name="sensor")
    def read(depth):
        return read(depth - 1) if depth else 1 / depth if depth is False else "done"

    with pytest.raises(ZeroDivisionError):
        read(False)
    assert read(3) == "done"
    with pytest.raises(SequenceError, match="sensor"):
        read(0)
    assert stats(read).events == stats(scc).events == {"sequence_error": 1}


def test_an_irregular_flow_passes_to_the_next_alternate():
    scc = SequenceGuard(ORDER)

    def careful():
        walk(scc, "compute", "act")
        return "careful"

    @recovery_block(alternates=[careful], on=OSError)
    def hasty():
        walk(scc, "compute", "compute")

    walk(scc, "read")
    assert hasty() == "careful"
    scc.finish()


def test_a_transaction_takes_the_position_back():
    scc = SequenceGuard(ORDER)
    with pytest.raises(KeyError), transaction([scc]):
        walk(scc, "read")
        raise KeyError
    assert scc.expected == ("read",)


def test_pickled_functions_still_share_their_guard():
    scc = SequenceGuard(["a", "b"], name="pair")
    first, second = (pickle.dumps(scc.section(name)(abs)) for name in "ab")
    assert copy.deepcopy(scc) is scc
    del _sequence._by_token[scc._token]  # as in another process

    def elsewhere():
        a, b = pickle.loads(first), pickle.loads(second)
        assert (a(-1), b(-2)) == (1, 2)
        with pytest.raises(SequenceError):
            b(0)

    copy_context().run(elsewhere)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SequenceGuard("read"), "write SequenceGuard"),
        (lambda: SequenceGuard({"a", "b"}), "write SequenceGuard"),
        (lambda: SequenceGuard([]), "from 1 to"),
        (lambda: SequenceGuard([1]), "names of sections"),
        (lambda: SequenceGuard(["a", "a"]), "each section once"),
        (lambda: SequenceGuard({"a": ["bb"], "b": []}), "nothing leads to 'b'"),
        (lambda: SequenceGuard(ORDER, end="nap"), "end takes some of"),
        (lambda: SequenceGuard(ORDER, distance=1), "at least 2"),
        (lambda: SequenceGuard(ORDER, name=""), "non-empty"),
        (lambda: SequenceGuard(ORDER).section("nap"), "no section"),
        (lambda: SequenceGuard(ORDER).section(walk), "name the section"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
