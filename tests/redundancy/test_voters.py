import dataclasses
import random
from collections import Counter, OrderedDict, namedtuple
from decimal import Decimal
from math import inf, nan
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import NoConsensus, at_least, majority, mean, median, plurality, unanimous
from ftguard._core.agreement import Agreement
from tests.redundancy.test_n_version import vote

Pair = namedtuple("Pair", "x y")


@dataclasses.dataclass
class Fit:
    values: object
    seconds: float = dataclasses.field(default=0.0, compare=False)


class Plain:
    def __init__(self, value):
        self.value = value


class Empty:
    pass


@dataclasses.dataclass
class Strict(Fit):
    def __eq__(self, other):
        return vars(self) == vars(other)


def cycle(x):
    items = [x]
    items.append(items)
    return items


SHAPES = [
    lambda x: x,
    lambda x: complex(x, 1),
    lambda x: {"a": [(x, "text")], "b": {1}},
    lambda x: np.array([[x, 1.0]]),
    lambda x: [np.array([x, 2.0]), np.float64(x)],
    lambda x: np.array([x, "text"], dtype=object),
    lambda x: np.ma.array([x, id(x)], mask=[0, 1]),
    lambda x: Fit(np.array([x, 1.0]), seconds=id(x)),
    lambda x: pd.DataFrame({"x": [x], "text": ["a"]}),
    lambda x: Plain([x]),
    lambda x: SimpleNamespace(x=x),
    cycle,
]


@pytest.mark.parametrize("shape", SHAPES)
def test_agreement_sees_through_structure(shape):
    exact, loose = Agreement(), Agreement(0.01)
    for same in ("1.5", "nan", "inf"):
        assert exact(shape(float(same)), shape(float(same)))
        assert loose(shape(float(same)), shape(float(same)))
    assert not exact(shape(1.0), shape(1.001))
    assert loose(shape(1.0), shape(1.001))
    assert Agreement(relative=0.01)(shape(1000.0), shape(1001.0))
    for a, b in [(1.0, 1.1), (1000.0, 1001.0), (1.0, nan), (inf, -inf), (inf, 1.0)]:
        assert not loose(shape(a), shape(b))
    assert not Agreement(relative=0.5)(shape(inf), shape(1.0))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([1], (1,)),
        ([1], [1, 1]),
        ({"a": 1}, {"b": 1}),
        (True, False),
        (None, 0),
        (object(), object()),
        (10**400, 10**400 + 2),
        (10**400, 1.0),
        (np.ones(2), np.ones((1, 2))),
        (np.ones(1), [1.0]),
        (np.array([0], "u1"), np.array([255], "u1")),
        (pd.Series([1], index=["a"]), pd.Series([1], index=["b"])),
        (pd.Series([1]), pd.Series([1, 2])),
        (iter([1]), iter([2])),
    ],
)
def test_what_never_agrees(a, b):
    assert not Agreement(1)(a, b)
    assert not Agreement(1)(b, a)


def test_the_counting_voters():
    assert majority()([[1], [2], [1]]) == [1]
    assert majority(0.15)([1.0, 1.1, 1.2, 9, 9]) == 1.1
    assert majority(equal=lambda a, b: a.lower() == b.lower())(["A", "b", "a"]) == "A"
    assert majority(0.01)([Decimal("1.001"), Decimal(1), 5]) == Decimal("1.001")
    assert plurality()([1, 2, 3, 3, 4]) == at_least(2)([1, 2, 3, 3, 4]) == 3
    for voter, results in [
        (majority(), [1, 1, 2, 3]),
        (majority(), []),
        (plurality(), [1, 1, 2, 2, 3]),
        (at_least(2), [1, 1, 2, 2]),
        (unanimous(), [1, 1, 2]),
    ]:
        with pytest.raises(NoConsensus):
            voter(results)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=7))
def test_majority_matches_a_plain_count(results):
    ((leader, votes),) = Counter(results).most_common(1)
    if 2 * votes > len(results):
        assert majority()(results) == leader
    else:
        with pytest.raises(NoConsensus):
            majority()(results)


def test_median_and_mean_work_element_by_element():
    assert median()([1, 100, 2]) == mean()([1, 3, 2]) == 2
    assert median()([Pair(1, 9), Pair(2, 8), Pair(50, 7)]) == Pair(2, 8)
    assert mean()([{"v": [1], "unit": "m"}, {"v": [3], "unit": "m"}]) == {"v": [2], "unit": "m"}
    assert median()([Fit(1), Fit(2), Fit(9)]) == Fit(2)
    assert median()([np.array([1, 9]), np.array([2, 8]), np.array([50, 7])]).tolist() == [2, 8]
    assert mean()([pd.Series({"a": 1.0}), pd.Series({"a": 3.0})]).to_dict() == {"a": 2.0}
    with pytest.raises(NoConsensus):
        median()(["a", "b", "c"])


def test_averaging_keeps_labels_masks_text_and_digits():
    series = pd.Series({"x": 1.0, "y": 100.0})
    assert median()([series, series[::-1], series[::-1]]).to_dict() == series.to_dict()
    frames = [pd.DataFrame({"n": [n], "unit": ["m"]}) for n in (1, 2, 9)]
    assert median()(frames).to_dict("list") == {"n": [2], "unit": ["m"]}
    assert median()([np.ma.array([1, 999], mask=[0, 1])] * 3).tolist() == [1, None]
    assert median()([np.array([2**53 + 1])] * 3).tolist() == [2**53 + 1]
    assert mean()([np.int64(1), np.int64(2)]) == 1.5
    assert median()([(1, "m"), (3, "m"), (2, "ft")]) == (2, "m")


@pytest.mark.parametrize(
    "make",
    [
        random.Random,
        np.random.default_rng,
        ValueError,
        lambda n: {Plain(n), Plain(5), "text"},
        lambda n: {"key": n}.values(),
        lambda n: pd.Categorical([n]),
        lambda n: pd.Series([2**53 + n, None], dtype="Int64"),
        lambda n: [np.datetime64("NaT", "D"), n, Empty()],
        lambda n: OrderedDict.fromkeys([n, 1 - n]),
        lambda n: Strict(1, seconds=n),
    ],
)
def test_awkward_results_agree_only_with_their_like(make):
    assert Agreement()(make(0), make(0))
    assert not Agreement()(make(0), make(1))


@pytest.mark.parametrize("odd", [nan, None, [1.0], ValueError()])
def test_a_result_that_cannot_be_averaged_loses_its_vote(odd, events):
    assert vote(odd, 1.0, 3.0, voter=mean) == 2.0
    assert len(events) == 1
    with pytest.raises(NoConsensus):
        vote(odd, 1.0, KeyError(), voter=median)


def test_a_tolerance_says_what_dissents_from_a_median(events):
    assert vote(1.0, 1.01, 50.0, voter=median(0.1)) == 1.01
    assert [event.version for event in events] == ["<lambda>#3"]


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": -1},
        {"tolerance": nan},
        {"relative": "1"},
        {"equal": 1},
        {"equal": max, "tolerance": 1},
    ],
)
def test_wrong_options(options):
    with pytest.raises((TypeError, ValueError)):
        majority(**options)
