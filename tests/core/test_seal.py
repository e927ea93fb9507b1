import dataclasses
import threading
from collections import OrderedDict, namedtuple

import numpy as np
import pytest
from hypothesis import given

from ftguard._core.seal import Sealed
from tests.core.test_snapshot import Box, trees


@dataclasses.dataclass
class Result:
    values: list


@given(trees)
def test_an_untouched_result_is_intact(tree):
    assert Sealed(tree).is_intact()


@pytest.mark.parametrize("size", [1, 30_000])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda xs: xs,
        lambda xs: [xs, b"x" * 100_000, threading.Lock()],
        lambda xs: OrderedDict(key=xs),
        namedtuple("One", "xs"),
        Result,
    ],
)
def test_any_change_breaks_the_seal(wrap, size):
    xs = list(range(size))
    sealed = Sealed(wrap(xs))
    assert sealed.is_intact()
    xs[-1] ^= 1
    assert not sealed.is_intact()


def test_arrays_are_sealed():
    sealed = Sealed(values := np.zeros(4))
    assert sealed.is_intact()
    values[2] = 1e-300
    assert not sealed.is_intact()


def test_large_results_and_other_objects_go_unsealed():
    xs, box = list(range(200_000)), Box(cache=None)
    seals = [Sealed(xs), Sealed(box), Sealed([Result([]) for _ in range(300)] + [xs])]
    xs[0] = box.cache = 1
    assert all(seal.is_intact() for seal in seals)
