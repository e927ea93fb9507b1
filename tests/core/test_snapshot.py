import array
import asyncio
import copy
import ctypes
import dataclasses
import datetime
import decimal
import enum
import functools
import gc
import itertools
import logging
import math
import pathlib
import queue
import random
import re
import socket
import sqlite3
import threading
import typing
import uuid
import weakref
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from types import MappingProxyType, SimpleNamespace
from unittest import mock

import pytest
import wrapt
from hypothesis import given
from hypothesis import strategies as st

import ftguard
from ftguard import CorruptState, RollbackWarning, transaction
from ftguard._core.reporter import Reporter
from ftguard._core.snapshot import Snapshot
from ftguard.testing import capture_events


class Boom(Exception):
    pass


def undone(change, *objects):
    with pytest.raises(Boom), transaction(*objects):
        change()
        raise Boom


class Box:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    def method(self):
        return self


class Slotted:
    __slots__ = ("__hidden", "a", "b")

    def hide(self, value):
        self.__hidden = value

    def hidden(self):
        return self.__hidden


class MoreSlots(Slotted):
    __slots__ = ("__dict__", "c")


@dataclasses.dataclass(frozen=True)
class Frozen:
    name: str
    tags: tuple = ()


Point = namedtuple("Point", "x ys")


class Tagged(list):
    def append(self, item):
        raise AssertionError("a rollback must not run a subclass's methods")

    extend = clear = __setitem__ = append


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: [3, 1, 2], list.sort),
        (lambda: {"a": 1, "b": 2}, lambda d: d.update(a=d.pop("a") + 1, c=3)),
        (lambda: {1: "int"}, lambda d: (d.clear(), d.update({True: "bool"}))),
        (lambda: {1, 2}, lambda s: s.symmetric_difference_update({2, 3})),
        (lambda: deque([1, 2, 3], maxlen=3), lambda d: d.append(4)),
        (lambda: bytearray(b"abc"), lambda b: b.extend(b"d")),
        (lambda: array.array("d", [1.5, 2.5]), lambda a: a.pop()),
        (lambda: array.array("i"), lambda a: a.append(1)),
        (lambda: OrderedDict(a=1, b=2), lambda d: d.move_to_end("a")),
        (lambda: defaultdict(list, a=[1]), lambda d: (d["a"].append(2), d["b"])),
        (lambda: Counter("aab"), lambda c: c.update("bc")),
        (lambda: SimpleNamespace(a=[1]), lambda n: (n.a.clear(), setattr(n, "b", 2))),
        (lambda: Point(1, [2]), lambda p: p.ys.append(3)),
        (lambda: ([0.0], frozenset({1})), lambda t: t[0].__setitem__(0, -0.0)),
        (lambda: Tagged([1, 2]), lambda t: list.reverse(t)),
    ],
)
def test_each_container_is_restored_in_place_and_copied(make, change):
    value = make()
    snapshot = Snapshot(value)
    change(value)
    assert repr(value) != repr(make())
    (duplicate,) = snapshot.copy()
    snapshot.restore()
    assert repr(value) == repr(duplicate) == repr(make())
    change(duplicate)
    assert repr(value) == repr(make())


def test_aliases_and_cycles_keep_their_identity():
    inner = [1]
    box = Box(left=inner, right=inner, text="a" * 50)
    box.me, text = box, box.text
    inner.append(box)
    undone(lambda: (inner.clear(), vars(box).update(left=[], me=None, text="", new=1)), box)
    assert box.left is box.right is inner
    assert inner == [1, box]
    assert box.me is box
    assert box.text is text
    assert not hasattr(box, "new")


def test_a_copy_has_the_same_aliases_and_its_own_bound_methods():
    box = Box(left=[1])
    box.right, box.callback, box.foreign = box.left, box.method, Box().method
    (duplicate,) = Snapshot(box).copy()
    assert duplicate.left is duplicate.right is not box.left
    assert duplicate.callback() is duplicate
    assert duplicate.foreign == box.foreign


def test_slots_are_set_and_emptied_again():
    obj = MoreSlots()
    obj.a, obj.c, obj.free = [1], 3, 4
    obj.hide(5)

    def change():
        obj.a.append(2)
        obj.b, obj.free = 0, 0
        obj.hide(0)
        del obj.c

    undone(change, obj)
    assert (obj.a, obj.c, obj.free, obj.hidden(), hasattr(obj, "b")) == ([1], 3, 4, 5, False)


def test_objects_that_hash_by_value_stay_findable():
    class Node:
        def __init__(self, name):
            self.name, self.neighbours = name, set()

        def __hash__(self):
            return hash(self.name)

        def __eq__(self, other):
            return self.name == other.name

    a, b = Node("a"), Node("b")
    a.neighbours.add(b)
    b.neighbours.add(a)
    index = {Frozen("k", (Frozen("j"),)): a}
    snapshot = Snapshot(index)
    a.neighbours.clear()
    b.name = "z"
    index.clear()
    snapshot.restore()
    for graph in (index, *snapshot.copy()):
        assert Node("b") in graph[Frozen("k", (Frozen("j"),))].neighbours


def test_getstate_and_setattr_are_bypassed():
    class Picky:
        def __init__(self):
            vars(self).update(kept=[1], cache={"dropped": 1})

        def __getstate__(self):
            return {"kept": self.kept}

        def __setattr__(self, name, value):
            raise AttributeError(name)

    obj = Picky()
    undone(obj.cache.clear, obj)
    assert vars(obj) == vars(Snapshot(obj).copy()[0]) == {"kept": [1], "cache": {"dropped": 1}}


def test_generic_classes_scalar_subclasses_and_attribute_dicts_are_data():
    class Stack(typing.Generic[typing.AnyStr]):
        pass

    class Metres(float):
        pass

    class Attributes(dict):
        def __init__(self):
            self.__dict__ = self

    for obj in (Stack(), Metres(2.5), Attributes()):
        obj.note = "before"
        undone(lambda obj=obj: setattr(obj, "note", "after"), obj)
        (duplicate,) = Snapshot(obj).copy()
        assert (obj.note, duplicate.note, type(duplicate)) == ("before", "before", type(obj))
    assert duplicate["note"] == "before"
    assert Snapshot(Metres(2.5)).copy() == [2.5]


def test_a_memoryview_is_restored_through_to_its_buffer():
    buffer = bytearray(b"abcdef")
    closed = memoryview(buffer)
    closed.release()
    views = [memoryview(buffer)[:2], memoryview(buffer)[3::2], memoryview(b"fixed"), closed]
    undone(lambda: buffer.__setitem__(slice(None), b"ABCDEF"), views)
    assert buffer == b"abCdEf"
    assert Snapshot(views[0]).copy()[0].tobytes() == b"ab"


def test_a_random_generator_is_rewound():
    rng, drawn = random.Random(1), []
    undone(lambda: drawn.append(rng.random()), rng)
    assert Snapshot(rng).copy()[0].random() == rng.random() == drawn[0]


def test_resources_and_constants_are_left_alone(tmp_path):
    connection, lock, jobs = sqlite3.connect(":memory:"), threading.Lock(), queue.Queue()
    with socket.socket() as sock, open(tmp_path / "log", "w") as file:
        untouched = [
            *(connection, lock, jobs, sock, file, logging.getLogger("x"), math, mock.MagicMock()),
            *(threading.Event(), threading.Thread(), Box, len, lambda: 0, object(), range(3)),
            *(decimal.Decimal(1), datetime.date.today(), re.compile("a"), uuid.UUID(int=1)),
            *(
                pathlib.Path("."),
                enum.Enum("Colour", "RED").RED,
                ValueError(),
                random.SystemRandom(),
            ),
        ]
        box = Box(count=0, untouched=untouched)
        undone(lambda: (jobs.put(1), lock.acquire(), file.write("kept"), vars(box).clear()), box)
        assert (box.count, jobs.qsize(), lock.locked(), file.tell()) == (0, 1, True, 4)
        copied = Snapshot(box).copy()[0].untouched
        assert [a for a, b in zip(copied, untouched, strict=True) if a is not b] == []
    connection.close()


def test_a_thread_subclass_has_its_own_data_restored():
    class Counting(threading.Thread):
        done = 0

        def run(self):
            self.done += 1

    thread = Counting()
    undone(lambda: (thread.start(), thread.join()), thread)
    assert thread.done == 0
    assert Snapshot(thread).copy()[0].ident == thread.ident is not None


def test_a_copy_does_not_finalize_what_it_shares():
    closed = []

    class Owner:
        def __del__(self):
            closed.append(True)

    owner = Owner()
    assert isinstance(Snapshot(owner).copy()[0], Owner)
    ftguard.n_version([lambda o: 1])(lambda o: 1)(owner)
    gc.collect()
    assert closed == []


def test_what_cannot_be_restored_is_named_in_one_warning():
    box = Box(rows=(n for n in range(3)), nested={"ids": [itertools.count()]}, total=0)
    box.cell = ctypes.c_int(1)
    with pytest.warns(RollbackWarning) as caught:
        undone(lambda: setattr(box, "total", 1), box)
    (warning,) = caught
    assert "objects[0].rows (generator)" in str(warning.message)
    assert "objects[0].nested['ids'][0] (count)" in str(warning.message)
    assert "objects[0].cell (c_int)" in str(warning.message)
    assert warning.filename == __file__
    assert box.total == 0


def test_a_registered_type_is_restored_and_copied():
    class Register(ctypes.c_int):
        pass

    ftguard.register_type(
        Register,
        lambda cell: cell.value,
        lambda cell, value: setattr(cell, "value", value),
        copy=lambda cell: Register(),
    )
    cell = Register(7)
    undone(lambda: setattr(cell, "value", 8), [cell])
    assert cell.value == Snapshot(cell).copy()[0].value == 7


def test_a_registered_save_may_return_the_live_container():
    class Bag(Box):
        pass

    def refill(bag, saved):
        bag.items.clear()
        bag.items.extend(saved)

    ftguard.register_type(Bag, lambda bag: bag.items, refill)
    bag = Bag(items=[1, 2])
    undone(bag.items.pop, bag)
    assert bag.items == [1, 2]


def test_a_registered_resource_is_left_alone():
    @ftguard.register_resource
    class Metrics(Box):
        pass

    box = Box(metrics=Metrics(hits=0))
    undone(lambda: setattr(box.metrics, "hits", 1), box)
    assert box.metrics.hits == 1
    with pytest.raises(TypeError, match="other than the built-in"):
        ftguard.register_resource(list)
    with pytest.raises(TypeError, match="write register_type"):
        ftguard.register_type(Metrics, None, None)


@pytest.mark.parametrize(
    ("link", "follow"),
    [
        (lambda rest: Box(rest=rest), lambda node: node.rest),
        (lambda rest: [rest], lambda node: node[0]),
        (lambda rest: {"rest": rest}, lambda node: node["rest"]),
        (lambda rest: (rest,), lambda node: node[0]),
        (lambda rest: Point(rest, {1}), lambda node: node.x),
    ],
)
def test_a_chain_ten_thousand_deep(link, follow):
    head = tail = ["end"]
    for _ in range(10_000):
        head = link(head)

    def end_of(chain):
        for _ in range(10_000):
            chain = follow(chain)
        return chain

    def spoil(chain):
        end_of(chain).clear()
        raise Boom

    assert ftguard.recovery_block([end_of])(spoil)(head) is tail
    assert tail == ["end"]
    duplicate = end_of(Snapshot(head).copy()[0])
    assert duplicate == ["end"]
    assert duplicate is not tail


@pytest.mark.parametrize("hit", ["data", "spare"])
def test_a_hit_on_one_saved_copy_is_survived_and_reported(hit):
    data = [1, 2, 3]
    snapshot = Snapshot(data, reporter=Reporter("job", "test"))
    damaged = bytearray(getattr(snapshot._image, hit))
    damaged[-5] ^= 1
    setattr(snapshot._image, hit, bytes(damaged))
    data.clear()
    with capture_events() as events:
        snapshot.restore()
        snapshot.restore()
    assert data == [1, 2, 3]
    assert [event.kind for event in events] == ["repaired"]


def test_a_hit_on_both_saved_copies_is_an_error():
    snapshot = Snapshot([1])
    snapshot._image.data, snapshot._image.spare = b"a", bytearray(b"b")
    with pytest.raises(CorruptState, match="beyond repair"):
        snapshot.copy()


def test_ctrl_c_in_mid_rollback_still_finishes_it():
    class Fragile(Box):
        pass

    interrupts = [KeyboardInterrupt()]

    def restore(obj, value):
        if interrupts:
            raise interrupts.pop()
        obj.value = value

    ftguard.register_type(Fragile, lambda obj: obj.value, restore)
    obj = Fragile(value=1)
    with pytest.raises(KeyboardInterrupt), transaction(obj):
        obj.value = 2
        raise Boom
    assert obj.value == 1


def test_transactions_commit_nest_and_refuse_what_they_cannot_protect():
    data = []
    with transaction(data):
        data.append("kept")
        undone(lambda: data.append("undone"), data)
    assert data == ["kept"]
    for objects in [(), (5,), (threading.Lock(),)]:
        with pytest.raises(TypeError, match="roll back"):
            transaction(*objects)


leaves = st.none() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3) | st.binary()
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=2), inner)
        | st.builds(deque, st.lists(inner))
        | st.builds(SimpleNamespace, a=inner, b=inner)
        | st.sets(st.integers())
    ),
    max_leaves=20,
)


def containers(value):
    if isinstance(value, SimpleNamespace):
        value = vars(value)
    if isinstance(value, (list, dict, deque, set, tuple)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from containers(item)
        if not isinstance(value, tuple):
            yield value


@given(st.lists(trees), st.randoms(use_true_random=False))
def test_any_damage_to_any_tree_is_undone(tree, rng):
    expected, parts = copy.deepcopy(tree), list(containers(tree))
    snapshot = Snapshot(tree)
    for part in rng.sample(parts, rng.randint(1, len(parts))):
        part.clear()
    assert snapshot.copy() == [expected]
    snapshot.restore()
    assert tree == expected
    assert sorted(map(id, containers(tree))) == sorted(map(id, parts))


def test_a_copys_callbacks_and_views_lead_to_the_copy():
    box = Box(items=[], index={})
    box.add, box.parent = box.items.append, weakref.ref(box)
    box.later, box.unrelated = functools.partial(box.items.append, 2), functools.partial(len, "a")
    box.keys, box.view = box.index.keys(), MappingProxyType(box.index)
    (duplicate,) = Snapshot(box).copy()
    duplicate.add(1)
    duplicate.later()
    duplicate.index["k"] = 1
    assert (box.items, duplicate.items, duplicate.parent()) == ([], [1, 2], duplicate)
    assert list(duplicate.keys) == list(duplicate.view) == ["k"]
    assert duplicate.unrelated is box.unrelated


def test_lookalikes_of_resources_are_data():
    class Editor(Box):
        cursor = 0
        commit = close = Box.method

    class Handler(Box, asyncio.Protocol):
        pass

    for obj in (Editor(log=[]), Handler(log=[])):
        undone(lambda obj=obj: obj.log.append(1), obj)
        assert obj.log == []


def test_a_proxy_is_named_without_being_opened():
    with pytest.warns(RollbackWarning, match="ObjectProxy"):
        undone(lambda: None, [wrapt.ObjectProxy([1])])
