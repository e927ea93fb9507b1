import dataclasses
import threading
from collections import OrderedDict, namedtuple
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given

from ftguard._core.seal import Seal
from tests.core.test_snapshot import Box, trees
from tests.objects.kinds import KINDS


@dataclasses.dataclass
class Result:
    values: list


@given(trees)
def test_an_untouched_result_is_intact(tree):
    assert Seal(tree).is_intact()


@pytest.mark.parametrize("size", [1, 200_000])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda xs: xs,
        lambda xs: [xs, b"x" * 100_000, threading.Lock()],
        lambda xs: OrderedDict(key=xs),
        namedtuple("One", "xs"),
        Result,
        lambda xs: Box(xs=xs),
        lambda xs: [*(Result([]) for _ in range(300)), Result(xs)],
    ],
)
def test_any_change_breaks_the_seal(wrap, size):
    xs = list(range(size))
    sealed = Seal(wrap(xs))
    assert sealed.is_intact()
    xs[-1] ^= 1
    assert not sealed.is_intact()


@pytest.mark.parametrize("size", [4, 400_000])
@pytest.mark.parametrize("view", [lambda a: a, lambda a: a[::2], lambda a: a.reshape(2, -1).T])
def test_arrays_are_sealed(size, view):
    values = np.zeros(size)
    seal = Seal(view(values))
    assert seal.is_intact()
    values[2] = 1e-300
    assert not seal.is_intact()


def test_a_chain_of_any_depth_is_sealed():
    head = tail = [0]
    for _ in range(10_000):
        head = [head]
    seal = Seal(head)
    assert seal.is_intact()
    tail[0] = 1
    assert not seal.is_intact()


def test_numbers_of_other_types_are_sealed_by_value():
    values = [Decimal(1), np.float32(2), Decimal("sNaN"), np.float32("nan")]
    seal = Seal(values)
    values[0] = Decimal(1)
    assert seal.is_intact()
    values[1] = np.float32(3)
    assert not seal.is_intact()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_seal_outlasts_reading_and_sees_what_rollback_sees(kind):
    pytest.importorskip(kind.library)
    value = kind(1.5)
    seal = Seal(value)
    kind.read(value)
    assert seal.is_intact()
    if kind.change and "rollback" not in kind.otherwise:
        kind.change(value, 2.5)
        assert not seal.is_intact()
