import math
import random
from datetime import timedelta

import pytest
from pytest import approx

from ftguard.reliability import measure_times, simulate_net

TIMES = [1, 2, 3, 4, 5, 6, 7, 8, math.inf, math.inf]
SAME = dict.fromkeys("abc", TIMES)
STRICT = {"runs": 200_000, "confidence": 0.999}  # five intervals must all cover


def assert_covers(result, factor, exact):
    for low, value, high in zip(result.low[factor], exact, result.high[factor], strict=True):
        assert low < value < high
    assert result.mttf[factor] == approx(exact, rel=0.02)


def test_independent_versions_meet_the_closed_form():
    times = {"a": TIMES, "b": [2, 4, 6, math.inf], "c": [1, 9]}
    result = simulate_net(times, deadlines=[4, 8], correlations=[0], **STRICT)
    late = [(0.6, 0.5, 0.5), (0.2, 0.25, 0.5)]
    exact = [
        d / (a * b + a * c + b * c - 2 * a * b * c)
        for d, (a, b, c) in zip((4, 8), late, strict=True)
    ]
    assert result.independent == approx(exact)
    assert_covers(result, 0, exact)


def test_fully_correlated_copies_equal_one_version():
    result = simulate_net(SAME, deadlines=[timedelta(seconds=4), 8], correlations=[1], **STRICT)
    assert_covers(result, 1, [4 / 0.6, 8 / 0.2])


def test_partial_correlation_of_a_pair():
    result = simulate_net(
        {"a": TIMES, "b": TIMES}, deadlines=[8], correlations=[0.3], quorum=1, **STRICT
    )
    assert_covers(result, 0.3, [8 / (0.3 * 0.2 + 0.7 * 0.2**2)])


def test_one_seed_gives_one_result():
    results = [simulate_net(SAME, runs=500, seed=seed) for seed in (1, 1, 2)]
    assert results[0] == results[1] != results[2]
    assert (results[0].deadlines[0], results[0].deadlines[-1]) == (1, 8)


def test_no_failure_gives_a_lower_limit_and_no_estimate():
    result = simulate_net({"a": [1, 100]}, correlations=[0], runs=1000)
    assert (result.mttf[0][-1], result.high[0][-1]) == (None, math.inf)
    assert result.low[0][-1] == approx(100 / (1 - 0.025 ** (1 / 1000)))


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([TIMES], {}, "maps each version"),
        ({"a": [math.nan]}, {}, "finite"),
        ({"a": [math.inf]}, {}, "give deadlines"),
        (SAME, {"correlations": [1.2]}, "probability"),
        (SAME, {"confidence": 1}, "below 1"),
    ],
)
def test_refusals(times, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate_net(times, **options)


def in_place(xs):
    xs.sort()
    return xs


def wrong_answers(times):
    return {name: [time == math.inf for time in each] for name, each in times.items()}


def test_measuring_marks_what_the_majority_outvotes():
    inputs = [[2, 1], [1, 1], []]
    times = measure_times([in_place, sorted, lambda xs: sorted(set(xs)) or 1 / 0], inputs)
    assert wrong_answers(times) == {
        "in_place": [False] * 3,
        "sorted": [False] * 3,
        "<lambda>": [False, True, True],
    }
    assert inputs[0] == [2, 1]


def test_measuring_with_a_check():
    times = measure_times([max, max], [(1, 2), (2, 0)], check=lambda top, a, b: top / b == 1)
    assert wrong_answers(times) == {"max 1": [False, True], "max 2": [False, True]}


def test_measuring_refuses_what_it_cannot_time():
    async def later(x):
        return x

    for versions, inputs, check, message in [
        ([later], [1], max, "returns before"),
        ([abs, abs], [1], None, "give check"),
        ([abs], [1], lambda result: True, "is called as"),
        ([abs] * 3, [], None, "empty"),
        (abs, [1], None, "list of functions"),
        ({"a": 1}, [1], None, "not a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            measure_times(versions, inputs, check=check)


def test_late_answers_and_wrong_ones_are_counted_apart():
    result = simulate_net({"a": TIMES}, deadlines=[4, 8], correlations=[0])
    assert result.wrong_answers[0] / result.runs == approx(0.2, abs=0.005)
    assert [late / result.runs for late in result.timing_failures[0]] == approx([0.4, 0], abs=0.005)


def test_success_is_correlated_test_by_test():
    times = {"a": [1, 1, 9, 9], "b": [1, 2, math.inf, 9], "c": [1, 9, 1, 9]}
    result = simulate_net(times, deadlines=[5, 9], runs=10)
    expected = {("a", "b"): (1, None), ("a", "c"): (0, None), ("b", "c"): (0, None)}
    assert result.success_correlations == expected
    assert result.matching_correlation[1] is None
    assert simulate_net({"a": [1, 2], "b": [1, 2, 3]}, runs=10).success_correlations == {}


@pytest.mark.parametrize("factor", [0, 0.3, 1])
def test_the_matching_correlation_is_the_one_behind_the_times(factor):
    draw, rows = random.Random(0), []
    for _ in range(10_000):
        row = []
        for _ in range(4):
            row.append(draw.choice(row) if row and draw.random() < factor else draw.random())
        rows.append(draw.sample(row, 4))
    times = {f"v{n}": [row[n] * (1 + n / 4) for row in rows] for n in range(4)}
    result = simulate_net(times, deadlines=[0.7], runs=10)
    assert result.matching_correlation[0] == approx(factor, abs=0.02)
