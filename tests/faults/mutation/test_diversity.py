import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard import Rejected, retry
from ftguard.faults import KillMap, along_gradient, mutants, perturb
from ftguard.testing import seeded
from tests.faults.mutation import subjects

# The score is 0.1 + 0.03 x + 0.04 y.
SLOPE = KillMap({"x": [0, 5, 10], "y": [0, 10]}, [0.1, 0.5, 0.25, 0.65, 0.4, 0.8])


def tried(reexpress, x, y=None, attempts=3):
    seen = []

    @retry(accept=lambda result: False, attempts=attempts, wait=0, reexpress=reexpress)
    def never_right(x, y):
        seen.append((x, y))

    with pytest.raises(Rejected):
        never_right(x, y)
    return seen[1:]


@given(st.floats(allow_nan=False, allow_infinity=False), st.floats(1e-300, 1e300), st.booleans())
def test_no_attempt_drifts_past_the_tolerance(x, limit, is_relative):
    strategy = perturb(relative=limit) if is_relative else perturb(limit)
    for attempt in range(2, 12):
        moved = strategy._propose({"x": 0.0}, {"x": x}, attempt)["x"]
        assert math.isfinite(moved)
        assert abs(moved - x) <= (limit * abs(x) if is_relative else limit)


def test_many_retries_spread_over_the_tolerance_and_no_further():
    with seeded(0):
        xs = [x for x, _ in tried(perturb(0.5), 10.0, attempts=100)]
    assert len(set(xs)) == 99 and 9.5 <= min(xs) < 9.6 and 10.4 < max(xs) <= 10.5


def test_randomness_follows_the_seed_or_else_the_test_switch():
    with seeded(1):
        first = tried(perturb(0.5), 1.0)
    with seeded(1):
        assert tried(perturb(0.5), 1.0) == first != tried(perturb(0.5), 1.0)
    strategy = perturb(0.5, seed=3)
    assert tried(strategy, 1.0) == tried(pickle.loads(pickle.dumps(strategy)), 1.0)


def test_floats_move_inside_data_and_the_rest_stays():
    data = {"p": subjects.Point(1.0, math.inf), "q": [subjects.Pair(2.0, 7), "text"]}
    other = [1, 2]
    [(moved, same)] = tried(perturb(0.1, seed=0), data, other, attempts=2)
    assert 0 < abs(moved["p"].x - 1) <= 0.1 and 0 < abs(moved["q"][0].a - 2) <= 0.1
    assert (moved["p"].y, moved["q"][0].b, moved["q"][1]) == (math.inf, 7, "text")
    assert same is other and data["p"].x == 1


def test_arrays_keep_their_type_and_their_tolerance():
    xs = np.array([1, 1e6, np.nan], dtype=np.float32)
    for moved, scalar in tried(perturb(0.04, seed=0), xs, np.float64(2), attempts=10):
        assert moved.dtype == xs.dtype and type(scalar) is np.float64
        assert 0 < abs(moved[0] - 1) <= 0.04 and moved[1] == 1e6 and np.isnan(moved[2])


def test_whole_numbers_move_only_when_named():
    assert {x for x, _ in tried(perturb({"x": 1}, seed=0), 5, 1.0, attempts=12)} == {4, 6}
    assert {y for _, y in tried(perturb({"x": 0.5}), 5, 1.0)} == {1.0}
    with pytest.warns(RuntimeWarning, match="no float to move"):
        assert tried(perturb(0.5), 5, attempts=2) == [(5, None)]


def test_the_gradient_step_goes_down_then_up_then_anywhere():
    down, up, *rest = tried(along_gradient(SLOPE, 0.5, seed=0), 4.0, 4.0, attempts=5)
    assert (down, up) == (pytest.approx((3.7, 3.6)), pytest.approx((4.3, 4.4)))
    assert [math.dist(each, (4, 4)) for each in rest] == pytest.approx([0.5, 0.5])
    assert rest[0] != rest[1]
    assert tried(along_gradient(SLOPE, 0.5, uphill=True), 4, 4)[0] == up


def test_the_gradient_step_stays_on_the_map_and_leaves_nan_alone():
    assert tried(along_gradient(SLOPE, 1), 0.1, -3.0)[0] == (0, -3)
    assert tried(along_gradient(SLOPE, 1), math.inf, 1.0)[0] == (math.inf, 1)


def test_the_kill_map_is_the_share_that_each_point_kills(tmp_path):
    found = mutants(subjects.ramp)
    kill_map = found.kill_map((0.0, 3.0), {"x": (-2, 2)}, points=2)
    made = [found.function(each) for each in found]
    shares = [sum(f(x, 3.0) != subjects.ramp(x, 3.0) for f in made) / len(made) for x in (-2, 2)]
    assert list(kill_map.scores) == shares
    assert kill_map.gradient({"x": 0}) == {"x": pytest.approx((shares[1] - shares[0]) / 4)}
    kill_map.save(tmp_path / "map.json")
    assert KillMap.load(tmp_path / "map.json") == kill_map


def test_the_first_format_of_a_map_still_loads():
    assert KillMap.load(Path(__file__).with_name("kill-map-1.json")) == SLOPE


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (perturb, "give one limit"),
        (lambda: perturb(0), "above zero"),
        (lambda: perturb({}), "takes a number"),
        (lambda: tried(perturb({"z": 1}), 1.0), "no parameter"),
        (lambda: retry(on=OSError, reexpress=perturb(1))(lambda: 0), "takes none"),
        (lambda: along_gradient("map.json", 1), "KillMap.load"),
        (lambda: along_gradient(SLOPE, {"x": 1}), "each axis: x, y"),
        (lambda: retry(on=OSError, reexpress=along_gradient(SLOPE, 1))(abs), "no parameter"),
        (lambda: KillMap({"x": [0, 1]}, [0.5]), "a score for each point"),
        (lambda: KillMap({"x": [0, 1]}, [0.5, 2]), "from 0 to 1"),
        (lambda: mutants(subjects.ramp).kill_map((1, 1), {"x": (2, 1)}), "rising order"),
        (lambda: mutants(subjects.ramp).kill_map((1, 1), {"x": 2}), "takes ranges"),
        (lambda: mutants(subjects.ramp).kill_map((1, 1), {"x": (0, 1)}, points=10**6), "too many"),
    ],
)
def test_bad_options_are_refused(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        make()


def test_the_strategies_import_none_of_the_analysis():
    code = "from ftguard.faults import KillMap, perturb; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("hypothesis", "crosshair", "numpy", "ftguard._workers", "ftguard.faults._campaign")
    assert [name for name in loaded if name.startswith(heavy)] == []
