import datetime
import sys
from fractions import Fraction
from typing import Annotated

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults import mutants
from ftguard.faults._mutation import api
from ftguard.faults._mutation.domains import domain_of
from tests.faults.mutation import hinted, subjects


def test_the_solver_finds_the_one_value_that_random_search_misses():
    report = mutants(subjects.needle).generate(examples=20, solver=20)
    [solved] = [case for case in report.tests if case.arguments == {"x": 73219}]
    assert solved.found_by == "solver"
    assert {each.id for each in report.fates if each.before == "return x + 5"} <= set(solved.kills)
    assert report.score == 1


def test_the_solver_keeps_to_the_strategies_and_the_precondition():
    strategies = {"x": st.integers(400, 10**6), "y": st.floats(0, 10**6)}
    found = mutants(
        subjects.shifted, strategies=strategies, where=lambda y: y > 5000, operators="deletion"
    )
    report = found.generate(examples=3, solver=20)
    [solved] = [case.arguments for case in report.tests if case.returns == 1]
    assert 400 <= solved["x"] <= 10**6 and 5000 < solved["y"] <= 10**6
    assert report.score == 1


def test_inputs_on_which_the_original_is_too_slow_are_left_out():
    strategies = {"n": st.sampled_from([2, 3, 10**12])}
    report = mutants(subjects.countdown, strategies=strategies).generate(examples=10)
    assert report.inputs_tried == 2
    assert "hung" in report.fates.values()
    assert "countdown(n=1000000000000) does not finish" in report.notes[0]
    assert "solver was not used" in report.notes[1]


def test_a_mutant_that_sleeps_does_not_meet_every_input():
    found = mutants(subjects.pauses, operators="constant")
    report = found.generate(examples=100, solver=0)
    [sleeper] = report.survivors
    assert (sleeper.after, report.fates[sleeper]) == ("time.sleep(1)", "survived")
    assert sleeper.id in report.notes[0]


def test_samples_follow_hints_examples_and_the_seed():
    def subject(a: Annotated[int, st.integers(3, 4)], b, c, *rest: bool, d=1, **more: int):
        return a

    def sample(seed):
        return mutants(subject, seed=seed).sample(10, like=[(3, [1, 2.5], subjects.Colour.RED)])

    assert sample(1) == sample(1) != sample(2)
    for each in sample(1):
        assert list(each) == ["a", "b", "c", "rest"]
        assert each["a"] in (3, 4) and each["c"] is subjects.Colour.RED
        assert {*map(type, each["b"])} <= {float} and {*map(type, each["rest"])} <= {bool}


@pytest.mark.parametrize(
    ("fn", "options", "error", "text"),
    [
        (hinted.suffix, {}, TypeError, r"for want of 'StrPath' .*_typeshed.*strategies="),
        (subjects.square, {}, TypeError, r"strategies=\{'x': int\}"),
        (subjects.square, {"strategies": {"x": 5}}, TypeError, "no values can be made"),
        (subjects.needle, {"where": lambda x: x[0]}, ValueError, r"where= raised .* needle\(x="),
        (subjects.Account.withdraw, {"where": lambda: False}, (TypeError, ValueError), "withdraw"),
    ],
)
def test_it_says_why_no_input_can_be_made(fn, options, error, text):
    with pytest.raises(error, match=text):
        mutants(fn, **options).sample(1)


def test_hints_that_are_imported_for_type_checkers_are_read():
    samples = mutants(hinted.weigh).sample(20)
    assert {type(day) for each in samples for day in each["days"]} == {datetime.date}
    assert {type(each["weight"]) for each in samples} == {Fraction}
    assert not hasattr(hinted, "dt")


def test_a_parameter_whose_hint_cannot_be_read_keeps_its_default_with_a_note():
    report = mutants(hinted.padded, operators="deletion").generate(examples=5, solver=0)
    assert "path keeps its default" in report.notes[0] and "StrPath" in report.notes[0]


def test_a_constructor_that_rejects_drawn_values_leads_to_advice():
    with pytest.raises(TypeError, match=r"ends before it starts.*strategies=\{'span'"):
        mutants(hinted.length).sample(50)
    spans = st.builds(hinted.Span, st.just(0), st.integers(0, 9))
    assert len(mutants(hinted.length, strategies={"span": spans}).sample(50)) == 50


def test_a_solver_that_explored_no_path_says_so():
    report = mutants(subjects.needle).generate(examples=20, solver=1e-9)
    assert any("explored no path" in note for note in report.notes)


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setattr(api, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "crosshair", None)
    with pytest.raises(ModuleNotFoundError, match=r"ftguard\[mutation\]"):
        mutants(subjects.needle).generate()


@pytest.mark.parametrize(
    ("strategy", "outside"),
    [
        (st.integers(-3, 9), 10),
        (st.floats(allow_nan=False, allow_infinity=False), float("inf")),
        (st.floats(allow_nan=False), float("nan")),
        (st.text("ab", max_size=3), "c"),
        (st.lists(st.tuples(st.booleans(), st.floats(0, 1)), min_size=1), [(True, 2.0)]),
    ],
)
@given(data=st.data())
def test_a_domain_holds_what_its_strategy_makes(strategy, outside, data):
    domain = domain_of(strategy)
    assert all(domain.conditions(data.draw(strategy)))
    assert not all(domain.conditions(outside))


def test_a_strategy_that_is_not_understood_has_no_domain():
    strategies = st.integers().map(abs), st.lists(st.integers(), unique=True), st.just(1)
    assert [domain_of(each) for each in strategies] == [None] * 3


def test_a_field_hinted_for_type_checkers_is_read_or_named():
    assert len(mutants(hinted.year_of).sample(5)) == 5
    with pytest.raises(TypeError, match="for want of 'StrPath'"):
        mutants(hinted.name_of).sample(5)
