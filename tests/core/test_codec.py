"""Stored pickles load, also after what they name has moved."""

import copyreg
import importlib
import json
import subprocess
from fractions import Fraction

import pytest

from ftguard._core import codec


@pytest.mark.parametrize("old", codec.MOVED)
def test_every_moved_name_leads_somewhere(old):
    module, _, name = old.partition(":")
    module, name = codec.current_name(module, name or "__name__")
    assert codec.lookup(importlib.import_module(module), name) is not None


@pytest.mark.parametrize("beside", [None, lambda: 1], ids=["pickle", "dill"])
@pytest.mark.parametrize(
    "rows",
    [
        {"long.gone:Quotient": "fractions:Fraction"},
        {"long.gone:Quotient": "also.gone:Fraction", "also.gone": "fractions"},
    ],
)
def test_a_moved_class_loads_under_its_old_name(monkeypatch, rows, beside):
    name, payload = codec.encode([Fraction(1, 3), beside])
    payload = payload.replace(b"fractions", b"long.gone").replace(b"Fraction", b"Quotient")
    with pytest.raises(codec.Undecodable):
        codec.decode(name, payload)
    monkeypatch.setattr(codec, "MOVED", rows)
    assert codec.decode(name, payload)[0] == Fraction(1, 3)


class Refused(OSError):
    def __init__(self, host, *, after):
        super().__init__(111, f"{host} refused", "socket")
        self.after = after


class Greeting(Exception):
    def __init__(self, name):
        super().__init__(f"hello {name}")


class Several(ExceptionGroup):
    def __new__(cls, errors):
        return super().__new__(cls, "several", errors)


@pytest.mark.parametrize(
    "error",
    [
        Refused("db", after=3),
        Greeting("you"),
        Several([Greeting("me")]),
        json.JSONDecodeError("bad", "{", 1),
        subprocess.CalledProcessError(returncode=2, cmd="ls"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_an_exception_comes_back_whatever_its_constructor_takes(error):
    copy = codec.decode(*codec.encode(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def test_an_exception_comes_back_after_dask_has_had_tblib_register_it(monkeypatch):
    tblib = pytest.importorskip("tblib.pickling_support")
    monkeypatch.setitem(copyreg.dispatch_table, Several, tblib.pickle_exception)
    copy = codec.decode(*codec.encode(Several([Greeting("me")])))
    assert str(copy.exceptions[0]) == "hello me"


class Point(tuple):
    def __new__(cls, x, y):
        return super().__new__(cls, (x, y))


class Scratch:
    removed = 0

    def __del__(self):
        Scratch.removed += 1


@pytest.mark.parametrize("beside", [None, lambda: 1, bytes(10**5)], ids=["small", "dill", "large"])
def test_what_would_not_load_is_refused(beside):
    with pytest.raises(codec.Unencodable, match="not loaded again"):
        codec.encode([Point(1, 2), beside])


def test_no_copy_is_made_of_what_has_a_finalizer():
    scratch, before = Scratch(), Scratch.removed
    codec.encode(scratch)
    assert Scratch.removed == before
