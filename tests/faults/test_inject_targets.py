"""What a fault can reach, and the errors for what it cannot."""

import copy
import functools
import gc
import importlib
import math
import os
import pickle
import socket
import sqlite3
import sys
import time
from unittest import mock

import pytest
import wrapt

import ftguard
from ftguard.faults import inject
from tests.faults import inject_targets
from tests.faults.inject_targets import Mirror, Replica, backup, calls_built_ins, double

MODULE = inject_targets.__name__


@pytest.mark.parametrize("target", [double, f"{MODULE}.double", f"{MODULE}:double"])
def test_reaches_a_from_import(target):
    with inject(target, returns=0):
        assert (double(1), inject_targets.double(1), inject_targets.calls_double(1)) == (0, 0, 0)


def test_a_guarded_function_is_hit_inside_all_its_guards():
    def logged(function):
        return functools.wraps(function)(lambda x: function(x))

    @ftguard.retry(on=OSError, wait=0)
    @logged
    @ftguard.recovery_block(alternates=[backup])
    def primary(x):
        return -1

    with inject(primary, raises=OSError) as fault:
        assert primary(2) == 4
        with inject(backup, raises=OSError), pytest.raises(ftguard.RecoveryFailed):
            primary(2)
    assert (fault.fired, primary(2)) == (2, -1)


@pytest.mark.parametrize("run", ["sequential", "threads"])
def test_reaches_a_version(run):
    vote = ftguard.n_version(versions=[backup, lambda x: x * 2], run=run)(double)
    with ftguard.testing.capture_events() as events, inject(backup, corrupt="bitflip"):
        assert vote(3) == 6
    assert [(event.kind, event.version) for event in events] == [("dissent", "backup")]


def test_reaches_built_ins_that_a_guard_holds():
    total = ftguard.recovery_block(alternates=[math.prod])(math.fsum)
    with inject(total, raises=OSError) as first:
        assert total([2, 3]) == 6
        assert pickle.loads(pickle.dumps(total))([2, 3]) == 6
        with inject("math.prod", returns=0) as second:
            assert total([2, 3]) == 0
    assert (first.fired, second.fired, total([2, 3])) == (3, 1, 5)
    assert total.__wrapped__ is math.fsum


def test_reaches_the_body_of_a_transaction():
    with ftguard.Journal("j", store=ftguard.durable.MemoryStore()) as journal:

        @journal.transaction
        def put(state):
            state["x"] = 1

        with inject(put, raises=OSError, after=True), pytest.raises(OSError):
            put()
        assert journal.state == {}


def test_a_built_in_is_replaced_wherever_it_is_kept_and_then_put_back():
    class Slotted:
        __slots__ = ("empty", "function")
        plain, static = math.hypot, staticmethod(math.hypot)

    class Plain:
        def __init__(self):
            self.function = math.hypot

    def defaults(first=math.hypot, *, second=math.hypot):
        return first, second

    slotted, plain, bound = Slotted(), Plain(), functools.partial(math.hypot)
    slotted.function = math.hypot
    table, closure = {"a": [(math.hypot, 1)]}, (lambda f: lambda: f)(math.hypot)

    def references():
        attributes = slotted.function, slotted.plain, slotted.static, plain.function
        return [*attributes, *defaults(), table["a"][0][0], closure(), bound.func]

    for _ in range(50):  # so that the interpreter has cached its look-ups
        assert all(each(3, 4) == 5 for each in references())
    with inject("math.hypot", returns=0):
        assert calls_built_ins(1) == (0, 0)
        assert [each(3, 4) for each in references()] == [0] * 9
    assert {type(each) for each in [*references(), math.hypot]} == {type(len)}


def test_a_stand_in_passes_for_the_original():
    with inject("os.stat", raises=OSError, on_call=99):
        assert os.stat in os.supports_fd
        assert (os.stat.__name__, os.stat.__module__) == ("stat", "posix")
        assert repr(os.stat) == "<built-in function stat>"
        assert copy.copy(os.stat) is copy.deepcopy(os.stat) is pickle.loads(pickle.dumps(os.stat))
        with inject(os.stat, returns=0):
            assert os.stat(".") == 0


def test_an_import_made_meanwhile_is_neither_hit_nor_left_patched(tmp_path, monkeypatch):
    (tmp_path / "imported_meanwhile.py").write_text("from os import stat")
    monkeypatch.syspath_prepend(tmp_path)
    with inject("os.stat", raises=OSError) as fault:
        module = importlib.import_module("imported_meanwhile")
    del sys.modules["imported_meanwhile"]
    assert (fault.calls, type(module.stat)) == (0, type(len))


def test_frozen_modules_are_reached():
    gc.freeze()
    try:
        with inject("math.hypot", returns=0):
            assert calls_built_ins(1) == (0, 0)
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("name", ["len", "isinstance", "getattr", "time.sleep", "time.monotonic"])
def test_what_the_machinery_itself_calls_can_be_a_target(name):
    with inject(name, delay=0.001) as fault:
        results = len("a"), isinstance(1, int), getattr(1, "x", 2), time.sleep(0), time.monotonic()
    assert (results[:3], fault.fired) == ((1, True, 2), 1)


def test_a_built_in_in_a_local_variable_is_out_of_reach_and_says_so():
    root = math.sqrt
    with pytest.warns(RuntimeWarning, match="local variable `root`"), inject(root, returns=0):
        assert root(4) == 2


def test_methods_of_a_class_a_subclass_and_one_object():
    first, second, mirror = Replica("a"), Replica("a"), Mirror("m")
    held = first.read

    def reads(target):
        with inject(target, returns=None):
            return [held(), second.read(), mirror.read()]

    assert reads(Replica.read) == reads(f"{MODULE}.Replica.read") == [None, None, None]
    assert reads(f"{MODULE}.Mirror.read") == ["a", "a", None]
    assert reads(first.read) == [None, "a", "m"]


def test_a_bound_method_is_hit_on_the_copy_that_a_vote_runs_on():
    class Sensor:
        def __init__(self, value):
            self.value = value

        @ftguard.n_version(versions=[lambda self: self.value, lambda self: self.value + 0])
        def read(self):
            return self.value

    first, second = Sensor(1), Sensor(2)
    with inject(first.read, returns=0) as fault:
        assert (first.read(), second.read()) == (1, 2)
    assert (fault.calls, fault.fired) == (1, 1)


class Shape(Replica):
    def read(self):
        return super().read().upper()

    @classmethod
    def make(cls):
        return cls.__name__

    @staticmethod
    def zero():
        return 0

    @property
    def size(self):
        return 1

    @functools.cached_property
    def area(self):
        return 2

    @functools.lru_cache  # noqa: B019
    def cached(self):
        return 3

    @wrapt.decorator(lambda wrapped, instance, args, kwargs: wrapped(*args, **kwargs))
    def proxied(self):
        return 5

    def __call__(self):
        return 4


class Square(Shape):
    pass


@pytest.mark.parametrize(
    "use",
    ["read()", "make()", "zero()", "size", "area", "cached()", "proxied()", "__call__()"],
)
def test_kinds_of_attribute(use):
    with inject(f"{__name__}.Shape.{use.strip('()')}", corrupt=lambda value: [value]):
        hit = eval(f"Shape('a').{use}")
    assert hit == [eval(f"Shape('a').{use}")]


def test_a_class_method_of_a_subclass_and_a_property_object():
    with inject(Square.make, returns=None), inject(Shape.size, returns=None):
        assert (Shape.make(), Square.make(), Shape("a").size) == ("Shape", None, None)


def test_callable_objects_mocks_and_partials_are_hit_alone():
    pairs = [Shape("a"), Shape("a")], [mock.Mock(return_value=4) for _ in range(2)]
    for first, second in (*pairs, [functools.partial(double, 2) for _ in range(2)]):
        with inject(first, returns=0):
            assert (first(), second()) == (0, 4)
        assert first() == 4


def test_a_class_fails_in_its_constructor():
    with inject(Mirror, raises=OSError):
        assert Replica("a").name == "a"
        with pytest.raises(OSError):
            Mirror("a")


def test_a_built_in_method_that_a_python_class_inherits():
    first, second = socket.socketpair()
    with first, second:
        with inject("socket.socket.send", returns=0), inject("socket.socket.send", delay=0) as slow:
            assert first.send(b"a") == 0
        assert (first.send(b"b"), second.recv(9), slow.fired) == (1, b"b", 1)
    assert "send" not in vars(socket.socket)


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        ("os.replcae", ValueError, "did you mean 'replace'"),
        ("no_such_module.f", ValueError, "No module named 'no_such_module'"),
        ("double", ValueError, "dotted name"),
        ("os.sep", TypeError, "cannot be called"),
        (None, TypeError, "cannot be called"),
        ("sqlite3.Connection.execute", TypeError, "built-in type"),
        (sqlite3.Connection.execute, TypeError, "built-in type"),
        ("datetime.datetime.now", TypeError, "built-in type"),
        (dict, TypeError, "no constructor written in Python"),
        (Replica, TypeError, "result cannot be replaced"),
    ],
)
def test_what_cannot_be_reached_is_an_error(target, error, message):
    with pytest.raises(error, match=message), inject(target, returns=1):
        pass


def test_a_built_in_method_that_nothing_holds_is_an_error():
    with pytest.raises(TypeError, match="cannot be reached"), inject([].append, returns=1):
        pass
