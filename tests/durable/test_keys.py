import collections
import dataclasses
import datetime as dt
import enum
import functools
import inspect
import ipaddress
import re
import threading
import types
import uuid
from array import array
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard._core.keys import Sampler, Unstable, bind, digest, fingerprint
from tests.durable.support import python


@dataclasses.dataclass
class Order:
    id: int
    note: str = dataclasses.field(default="", compare=False)


class Plain:
    def __init__(self, value):
        self.value = value

    @functools.cached_property
    def double(self):
        return self.value * 2


class Keyed(Plain):
    def __ftguard_key__(self):
        return self.value


class Text(str):
    pass


Colour = enum.Enum("Colour", "RED GREEN")
Mode = enum.Flag("Mode", "READ WRITE")
Pair = collections.namedtuple("Pair", "a b")


def different_values():
    noon = dt.datetime(2020, 1, 1, 12)
    return [
        *(1, 1.0, True, "1", b"1", 1j, None, 0.0, -0.0, float("nan"), 10**5000, "\ud800", ...),
        *(Decimal(1), Decimal("1.0"), Fraction(1), bytearray(b"1"), memoryview(b"1"), Text("1")),
        *([1], (1,), {1}, frozenset({1}), {1: 1}, [[1], 2], [[1, 2]], ["a", "b"], ["ab"]),
        *(collections.deque([1]), collections.Counter([1]), collections.UserDict({1: 1})),
        *(collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=2, a=1), Pair(1, 2)),
        *(noon, noon.date(), noon.time(), noon.replace(tzinfo=dt.UTC), dt.timedelta(1), dt.UTC),
        *(Path("1"), uuid.UUID(int=1), range(1), slice(1), re.compile("1"), array("i", [1])),
        *(Colour.RED, Colour.GREEN, Mode.READ, Mode.READ | Mode.WRITE, Order(1), Order(2)),
        *(ipaddress.ip_address(1), ipaddress.ip_address(2), types.SimpleNamespace(a=1)),
        *(Keyed(1), Keyed(2), int, len, digest, "a".upper, "b".upper, functools.partial(len, "")),
    ]


def test_different_values_differ_and_equal_ones_agree():
    first, second = ([digest(value) for value in different_values()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)
    assert digest(Order(1, "a")) == digest(Order(1, "b"))


def test_arrays_and_frames_count_by_content():
    import numpy as np
    import pandas as pd

    grid = np.arange(6).reshape(2, 3)
    assert digest(grid) == digest(np.asfortranarray(grid))
    others = [grid, grid.T, grid + 1, grid.astype(float), grid.astype(object), np.array(1), 1]
    others += [pd.DataFrame(grid), pd.DataFrame(grid + 1), pd.Series(["a"]), pd.Series(["b"])]
    assert digest(pd.DataFrame(grid)) == digest(pd.DataFrame(grid.copy()))
    assert len(set(map(digest, others))) == len(others)


def test_the_same_under_any_hash_seed():
    value = "{'a': {'x', 'y', 'z', 1.5}, frozenset('pqr'): [None, b'', (True, 2)]}"
    code = f"from ftguard._core.keys import digest; print(digest({value}))"
    assert python("-c", code, PYTHONHASHSEED="7").strip() == digest(eval(value))


DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("ab:1"),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text("ab"), inner),
    max_leaves=6,
)


def reordered(value, reverse):
    if isinstance(value, dict):
        return {key: reordered(value[key], reverse) for key in sorted(value, reverse=reverse)}
    if isinstance(value, list | tuple):
        return type(value)(reordered(item, reverse) for item in value)
    return value


@given(DATA, DATA)
def test_digests_are_equal_just_when_the_values_are(one, other):
    assert digest(reordered(one, False)) == digest(reordered(one, True))
    same = repr(reordered(one, False)) == repr(reordered(other, False))
    assert (digest(one) == digest(other)) == same


def test_spelling_of_a_call_does_not_matter():
    signature = inspect.signature(lambda x, y=1000, log=threading.Lock(), **more: None)  # noqa: B008
    calls = [((1,), {}), ((), {"x": 1}), ((1, int("1000")), {})]
    assert [bind(signature, *call) for call in calls] == [{"x": 1}] * 3
    assert bind(signature, (1, 1000.0, threading.Lock()), {}).keys() == {"x", "y", "log"}


def cycle():
    loop = [1]
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    "value",
    [
        object(),
        Plain(1),
        lambda: 0,
        iter([]),
        cycle(),
        functools.reduce(lambda inner, _: [inner], range(5000), []),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_has_no_stable_encoding_is_refused(value):
    with pytest.raises(Unstable):
        digest([value])


def test_fingerprints_see_into_objects_but_not_resources():
    read = Plain(1)
    assert read.double == 2
    assert fingerprint(read) == fingerprint(Plain(1)) != fingerprint(Plain(2))
    assert fingerprint(Plain(threading.Lock())) == fingerprint(Plain(threading.Lock()))
    assert fingerprint(cycle()) == fingerprint(cycle()) != fingerprint([1])
    assert fingerprint(list(range(1000)), limit=10)[0] is None
    table = collections.defaultdict(lambda: collections.defaultdict(int))
    empty = fingerprint(table)[0]
    assert table["a"]["b"] == 0 and fingerprint(table)[0] == empty
    table["a"]["b"] += 1
    assert fingerprint(table)[0] != empty
    tangled = Plain(None)
    tangled.value = {tangled}
    assert fingerprint(tangled)[0] is None


def test_a_sample_of_a_tree_whose_children_know_their_parent():
    def sample(leaf):
        root = Plain([])
        root.value += [Plain((root, leaf)) for _ in range(3)]
        return Sampler().fingerprint(root)[0]

    assert sample(1) == sample(1) != sample(2)


def stored_values(library):
    if library.__name__ == "numpy":
        return library.arange(3, dtype="<i8"), library.array(["a"], object), library.float32(0.5)
    if library.__name__ == "torch":
        return library.arange(3)
    if library.__name__ == "builtins":
        return [value for value in different_values() if value is not digest]
    return (getattr(library, "DataFrame", None) or library.table)({"a": [1, 2], "b": [0.5, 1.5]})


PINNED = {
    "builtins": ("3f3fb3b79247", "f63895837ba3"),
    "numpy": ("7cdbf7e8999b", "7cdbf7e8999b"),
    "pandas": ("5c13d1f931ba", "5c13d1f931ba"),
    "polars": ("17946026a8cd", "17946026a8cd"),
    "pyarrow": ("476854a4ddd1", "476854a4ddd1"),
    "torch": ("bdfca2599b6e", "bdfca2599b6e"),
}


@pytest.mark.parametrize("name", ["builtins", "numpy", "pandas", "polars", "pyarrow", "torch"])
def test_digests_never_change_since_stores_hold_them(name):
    value = stored_values(pytest.importorskip(name))
    assert (digest(value)[:12], fingerprint(value)[0][:12]) == PINNED[name]
