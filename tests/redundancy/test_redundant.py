import pytest

from ftguard import NoConsensus, redundant
from tests.redundancy.helpers import in_turn, kinds


def test_it_runs_until_two_in_a_row_agree(events):
    outcomes = in_turn(1, 2, 1, 1, "unused")
    assert (redundant()(outcomes)(), outcomes.left) == (1, ["unused"])
    assert kinds(events) == ["disagreement"] * 2


def test_margins():
    assert redundant(0.1)(in_turn(1.0, 1.05))() == 1.05
    assert redundant(relative=0.05)(in_turn(100, 200, 204))() == 204


def test_it_gives_up_with_the_state_as_on_entry():
    outcomes, xs = in_turn(1, KeyError(), 1), []
    with pytest.raises(NoConsensus, match="3 runs") as caught:
        redundant(max_runs=3)(lambda xs: xs.append(1) or outcomes())(xs)
    assert (xs, caught.value.results) == ([], {"run 1": 1, "run 3": 1})


def test_the_same_exception_twice_is_the_answer():
    assert redundant()(in_turn(KeyError(), 1, 1))() == 1
    with pytest.raises(KeyError):
        redundant()(in_turn(OSError(), KeyError(), KeyError()))()


@pytest.mark.parametrize("returns", [True, False])
def test_work_in_place_is_compared_and_applied_once(returns):
    outcomes, xs = in_turn("upset", "right", "right"), []

    @redundant()
    def extend(xs):
        xs.append(outcomes())
        return xs if returns else None

    assert extend(xs) is (xs if returns else None)
    assert (xs, outcomes.left) == (["right"], [])


def test_a_result_that_changes_after_the_comparison_is_computed_again(events):
    made = []

    def equal_then_hit(a, b):
        if len(made) == 2:
            made[-1][0] ^= 4
        return a == b

    assert redundant(equal=equal_then_hit)(lambda: made.append([1]) or made[-1])() == [1]
    assert kinds(events) == ["disagreement"]


def test_wrong_options():
    with pytest.raises(ValueError, match="at least 2"):
        redundant(max_runs=1)
    with pytest.raises(ValueError, match="margin"):
        redundant(-1)
