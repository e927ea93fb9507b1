import ast
import functools
import json
import math
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from demos import sorting
from ftguard import recovery_block
from ftguard.faults import mutants
from ftguard.faults._intervals import clopper_pearson
from ftguard.faults._mutation.grading import clustered_interval
from ftguard.reliability import FailureTable, recovery_block_failure, simulate_net
from tests.faults.mutation import guarded, subjects

LISTS = [random.Random(seed).sample(range(30), 2 + seed % 4) for seed in range(8)]


def test_an_order_test_lets_through_mutants_that_lose_elements():
    grade = mutants(sorting.recovering(accept=sorting.in_order)).grade(LISTS)
    assert len(grade.let_through) >= 4
    for escape in grade.let_through:
        expected, got = map(ast.literal_eval, (escape.expected, escape.got))
        assert got == sorted(got) and Counter(expected) - Counter(got)
    assert 0 < grade.t1_interval[0] < grade.t1 < grade.t1_interval[1] < 1
    assert grade.t1 == sum(each.accepted for each in grade.let_through) / grade.wrong_results
    block = recovery_block_failure([0.1, 0.05], t1=grade.t1, t2=grade.t2)
    assert block.wrong > 0.1 * grade.t1
    assert f"gave {grade.let_through[0].got}" in str(grade)
    assert json.loads(json.dumps(grade.to_dict()))["let_through"][0]["mutant"]["line"]


def test_the_permutation_test_lets_none_through():
    grade = mutants(sorting.recovering(accept=sorting.permutation_in_order)).grade(LISTS)
    assert (grade.let_through, grade.t1, grade.t2) == ((), 0, 0)
    assert grade.counts["recovered"] >= grade.wrong_results > 50
    assert grade.t1_interval == clopper_pearson(0, grade.wrong_mutants)


@pytest.mark.long
def test_the_figures_in_the_manual():
    lists = [random.Random(seed).sample(range(30), 2 + seed % 7) for seed in range(50)]
    tests = sorting.in_order, sorting.same_sum_in_order, sorting.permutation_in_order
    grades = [mutants(sorting.recovering(accept=test)).grade(lists) for test in tests]
    print(*(grade.summary for grade in grades), sep="\n")
    assert [len(grade.let_through) for grade in grades] == [8, 2, 0]


def test_the_rates_are_those_counted_by_hand_whatever_the_lockout():
    found = mutants(guarded.guarded_square, operators="arithmetic")  # x + x, and x / x
    grade = found.grade([-3, 0, 2, 3])
    assert (grade.t2, grade.false_alarms) == (1 / 4, ("guarded_square(x=0)",))
    assert "rejected the original's result of guarded_square(x=0)" in str(grade)
    assert (grade.t1, grade.wrong_results) == (4 / 5, 5)
    assert +Counter(grade.counts) == {"right": 2, "recovered": 1, "let through": 4, "failed": 1}


def test_a_block_with_no_alternate_sees_changes_to_arguments():
    block = recovery_block(accept=lambda result, xs: len(xs) == 2)(subjects.needless_return)
    grade = mutants(block, operators=["constant", "deletion"]).grade([[5]])
    assert {each.got for each in grade.let_through} == {"the state [[5, 2]]", "the state [[5, 0]]"}
    assert grade.counts["failed"] == 1


def test_only_a_recovery_block_can_be_graded():
    with pytest.raises(TypeError, match="no @recovery_block"):
        mutants(subjects.square).grade([1])
    block = recovery_block(accept=bool)(functools.partial(subjects.shifted, 1))
    with pytest.raises(TypeError, match="on the definition of shifted"):
        mutants(block).grade([1])


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9)).map(sorted), max_size=6))
def test_the_clustered_interval_is_never_narrower_than_the_plain_one(tallies):
    low, high = clustered_interval(tallies, 0.95)
    plain = clopper_pearson(sum(t[0] for t in tallies), sum(t[1] for t in tallies))
    assert 0 <= low <= plain[0] + 1e-9 and plain[1] - 1e-9 <= high <= 1


def test_versions_give_the_tables_that_the_calculators_take():
    versions = [
        subjects.square_by_power,
        subjects.square_wrong_below_zero,
        subjects.square_stuck_at_three,
    ]
    found = mutants(subjects.square, timeout=0.05)
    grade = found.grade_versions(versions, tests=[-1, 3], random=[1, 2, 4])
    assert grade.mutation.failed == {
        "square_by_power": (False, False),
        "square_wrong_below_zero": (True, False),
        "square_stuck_at_three": (False, True),
    }
    assert all(0 < each < math.inf for times in grade.random.times.values() for each in times)
    assert FailureTable(grade.mutation.failed).histogram == (0, 2, 0, 0)
    net = simulate_net(grade.mutation.times, deadlines=[100], runs=10)
    assert net.independent == (400,)
    assert grade.to_dict()["mutation"]["times"]["square_wrong_below_zero"][0] is None


def test_a_difference_that_the_voter_allows_is_no_failure():
    inputs = [[1, 4, 2]]
    for tolerance, failures in ((None, 0), (0, 1)):
        found = mutants(guarded.voted_mean, tolerance=tolerance)
        grade = found.grade_versions(tests=inputs, random=inputs, repeats=1)
        assert f"mean_of_shares: fails {failures} of 1 generated tests" in str(grade)


@pytest.mark.parametrize("versions", [None, [], [5]])
def test_versions_must_be_functions(versions):
    with pytest.raises((TypeError, ValueError), match=r"grade_versions|list of functions"):
        mutants(subjects.square).grade_versions(versions, tests=[1])
