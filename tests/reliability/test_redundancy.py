import itertools
import math
import random
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import ftguard
from ftguard.faults._intervals import clopper_pearson
from ftguard.reliability import (
    FailureHistogram,
    FailureTable,
    cheapest_recovery_block,
    n_version_failure,
    recovery_block_failure,
)

E = (0.1, 0.05, 0.02)


def test_recovery_block_reference_values():
    found = recovery_block_failure(E, 0.01, 0.02)
    expected = (0.0010601029, 0.0003157713, 0.0013758742)
    assert (found.wrong, found.exhausted, found.total) == approx(expected, abs=5e-11)
    assert recovery_block_failure(E, [0.01] * 3, 0.02, first_order=True).total == approx(0.00139768)


def test_n_version():
    assert n_version_failure(E).total == approx(0.0078)
    assert n_version_failure(E, quorum=1).total == approx(1e-4)
    assert n_version_failure(E, voter_failure=1e-3).total == approx(0.0088)
    assert n_version_failure(E, common_mode=0.01).total == approx(0.01 + 0.99 * 0.0078)
    assert n_version_failure([1, 1], voter_failure=0.5).voter == 0
    assert n_version_failure([1e-20] * 3).total == approx(3e-40, rel=1e-9, abs=0)


@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.floats(0, 0.3), st.floats(0, 0.3), st.integers(0, 9)),
        min_size=1,
        max_size=4,
    ),
    st.floats(0.001, 0.9),
    st.booleans(),
)
def test_cheapest_block_matches_trying_every_order(versions, target, keep_primary):
    e, t1, t2, costs = zip(*versions, strict=True)
    enough = [
        sum(costs[i] for i in order)
        for size in range(1, len(e) + 1)
        for order in itertools.permutations(range(len(e)), size)
        if (order[0] == 0 or not keep_primary)
        and recovery_block_failure(*([x[i] for i in order] for x in (e, t1, t2))).total
        <= target * (1 + 1e-12)
    ]
    options = {"target": target, "costs": costs, "keep_primary": keep_primary}
    if enough:
        assert cheapest_recovery_block(e, t1, t2, **options).cost == min(enough)
    else:
        with pytest.raises(ValueError, match="no set"):
            cheapest_recovery_block(e, t1, t2, **options)


def test_knight_and_leveson():
    study = FailureHistogram([983539, 15206, 551, 343, 242, 73, 32, 12, 2], versions=27)
    triple, test = study.vote(size=3), study.independence()
    assert (f"{triple.observed:.4e}", f"{triple.independent:.3e}") == ("3.6692e-05", "1.479e-06")
    assert triple.interval[0] < triple.observed < triple.interval[1]
    assert test.observed == 1255
    assert test.z > 50
    assert test.p_value < 1e-100


def test_failure_table_agrees_with_counting_and_scipy():
    from scipy.special import bdtrc

    draw = random.Random(0)
    hard = [draw.random() < 0.1 for _ in range(200)]
    columns = {v: [draw.random() < (0.5 if h else 0.02 * v) for h in hard] for v in range(1, 6)}
    table = FailureTable(columns)
    assert table.correlations[1, 2] == approx(statistics.correlation(columns[1], columns[2]))
    teams = list(itertools.combinations(columns, 3))
    lost = [sum(columns[v][test] for v in team) >= 2 for team in teams for test in range(200)]
    apart = [n_version_failure([table.rates[v] for v in team]).total for team in teams]
    assert table.vote(size=3).observed == approx(sum(lost) / len(lost))
    assert table.vote(size=3).independent == approx(sum(apart) / len(apart))
    assert table.vote().independent == approx(n_version_failure(table.rates.values()).total)
    test = table.independence()
    assert test.p_value == approx(bdtrc(test.observed - 1, 200, test.expected / 200))


def test_versions_that_never_fail_together():
    table = FailureTable({"a": [1, 0, 0, 0], "b": [0, 1, 0, 0], "c": [0, 0, 0, 0]})
    assert table.correlations["a", "c"] is None
    assert (table.vote().observed, table.independence().p_value) == (0, 1)
    assert FailureTable({"a": [1, 1, 1, 0], "b": [1, 0, 0, 1]}).independence().p_value == approx(
        1 - 0.625**4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: recovery_block_failure([0.1, 1.2]), r"e\[1\] is a probability"),
        (lambda: recovery_block_failure(E, [0.1, 0.1]), "one number for all, or 3"),
        (lambda: n_version_failure(E, quorum=4), "only 3"),
        (lambda: cheapest_recovery_block([0.1] * 21, target=0.1), "up to 20"),
        (lambda: FailureTable([[0], [1]]), "maps each version"),
        (lambda: FailureTable({"a": [0]}), "two or more"),
        (lambda: FailureTable({"a": [0], "b": [0, 1]}), "each test"),
        (lambda: FailureTable({"a": ["pass"], "b": [math.nan]}), "True or False"),
        (lambda: FailureTable({"a": [], "b": []}), "no tests"),
        (lambda: FailureHistogram([1, 1, 1], versions=1), "goes up to 2"),
        (lambda: FailureHistogram([1], versions=2).vote(size=3), "only 2"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


RATES = (0.3, 0.2, 0.25)
SIZES = [2_000, pytest.param(100_000, marks=[pytest.mark.long, pytest.mark.timeout(900)])]


def unreliable_versions(draw):
    """The right answer is 0; wrong answers differ from version to version."""

    def version(wrong, rate):
        return lambda: wrong if draw.random() < rate else 0

    return [version(wrong, rate) for wrong, rate in enumerate(RATES, 1)]


def outcomes(guarded, calls):
    wrong = raised = 0
    for _ in range(calls):
        try:
            wrong += guarded() != 0
        except ftguard.DetectedError:
            raised += 1
    return wrong, raised


def assert_consistent(seen, calls, predicted):
    print(f"seen {seen / calls:.5f}, predicted {predicted:.5f}")
    low, high = clopper_pearson(seen, calls)
    assert low < predicted < high


@pytest.mark.parametrize("calls", SIZES)
def test_a_real_recovery_block_fails_as_predicted(calls):
    draw = random.Random(0)
    primary, *alternates = unreliable_versions(draw)
    guarded = ftguard.recovery_block(
        alternates=alternates, accept=lambda result: draw.random() < (0.15 if result else 0.9)
    )(primary)
    wrong, exhausted = outcomes(guarded, calls)
    predicted = recovery_block_failure(RATES, t1=0.15, t2=0.1)
    assert_consistent(wrong, calls, predicted.wrong)
    assert_consistent(exhausted, calls, predicted.exhausted)


@pytest.mark.parametrize("calls", SIZES)
def test_a_real_vote_fails_as_predicted(calls):
    first, *others = unreliable_versions(random.Random(0))
    failures = sum(outcomes(ftguard.n_version(versions=others)(first), calls))
    assert_consistent(failures, calls, n_version_failure(RATES).total)


def test_a_histogram_from_a_mapping():
    assert FailureHistogram({2: 1, 0: 100}, versions=3).histogram == (100, 0, 1, 0)
    with pytest.raises(ValueError, match="up to 4 failures"):
        FailureHistogram({4: 1}, versions=3)
