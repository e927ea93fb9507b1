import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults import MutationReport, mutants
from ftguard.faults._mutation import workers
from ftguard.faults._mutation.search import cover
from tests.faults.mutation import subjects

FIXTURE = Path(__file__).with_name("report-1.json")


def fates(report):
    return {mutant.after: fate for mutant, fate in report.fates.items()}


def test_the_score_counts_survivors_until_the_user_excuses_them(tmp_path):
    [harmless] = [each for each in mutants(subjects.clamp) if each.after == "if x <= low:"]
    found, seen = mutants(subjects.clamp, equivalent=[harmless.id], workers=2), []
    report = found.run([-5, -6, (5,), {"x": 0}], progress=lambda *both: seen.append(both))
    assert report.equivalent == (harmless,)
    assert fates(report)["if x >= high:"] == "survived"
    assert {report.fates[each] for each in found if each.before == "return high"} == {"unreached"}
    assert report.score == len(report.dead) / (len(found) - 1) < 1
    assert {name for case in report.tests for name in case.kills} == {m.id for m in report.dead}
    assert [case.call for case in report.tests] == ["clamp(x=-5)", "clamp(x=5)"]
    assert [case.returns for case in report.tests] == [0, 5]
    assert "unreached" in str(report)
    assert seen[-1][0] == seen[-1][1] >= len(found) - 1
    report.save(tmp_path / "report.json")
    assert MutationReport.load(tmp_path / "report.json") == report


def test_the_same_bytecode_is_equivalent_and_changed_arguments_kill():
    report = mutants(subjects.needless_return).run([[0]])
    assert [(each.before, report.fates[each]) for each in report.equivalent] == [
        ("return None", "same bytecode")
    ]
    assert report.score == 1


def test_a_loop_without_end_is_dead_even_if_it_catches_everything():
    report = mutants(subjects.stubborn, operators=["arithmetic", "constant"]).run([3])
    assert fates(report)["n += 1"] == fates(report)["n -= 0"] == "hung"


def test_a_loop_that_runs_no_statement_is_stopped_by_the_clock():
    found = mutants(subjects.spins_in_c, operators="boundary")
    assert fates(found.run([0])) == {"if x <= 0:": "hung"}


def test_a_mutant_that_ends_its_process_or_sleeps_is_dead(monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 1.0)
    found = mutants(subjects.dies_or_stalls, operators="boundary", timeout=0.1)
    assert fates(found.run([5, 0, 100])) == {"if x <= 0:": "crashed", "if x >= 100:": "hung"}


def test_a_closure_is_judged_by_its_state_and_left_as_it_was(tmp_path):
    add = subjects.make_counter(3)
    report = mutants(add).run([2, 5])
    assert {"total += step + times", "pass"} <= {each.after for each in report.dead}
    assert [cell.cell_contents for cell in add.__closure__] == [3, 0]
    with pytest.raises(ValueError, match="no name that a test could import"):
        report.export_pytest(tmp_path / "test_it.py")
    with pytest.raises(ValueError, match="changes its closure"):
        report.export_pytest(tmp_path / "test_it.py", target="counters:add")


def test_a_class_that_travels_as_a_copy_comes_back_untouched():
    class Box:
        def filled(self, x):
            self.x = x + 1
            return self

    method = Box.filled
    report = mutants(Box().filled, operators="arithmetic").run([3])
    assert (report.score, type(report.tests[0].returns), Box.filled) == (1, Box, method)


@pytest.mark.parametrize("fn", [subjects.remembered, subjects.factorial])
def test_no_cache_hides_a_mutant(fn):
    assert mutants(fn, operators="arithmetic").run([3, 4]).score == 1


def test_each_run_gets_all_the_items_of_an_iterator():
    report = mutants(lambda xs: sum(xs) + 1, operators="constant").run([iter([1, 2])])
    assert (report.score, report.tests[0].returns) == (1, 4)


def test_a_tick_of_the_clock_kills_no_mutant(tmp_path):
    report = mutants(subjects.stamped, operators="arithmetic").run([(str(tmp_path / "clock"), 5)])
    assert fates(report) == {
        "return (clock(path), x - 0)": "survived",
        "return (clock(path), x * 0)": "wrong",
    }


def test_it_says_when_no_input_gives_a_result():
    found = mutants(subjects.square, operators="deletion")
    assert "raises on every input (TypeError)" in str(found.run(["3"]))
    assert not found.run(["3", 3]).notes


def test_an_equal_that_raises_is_named_as_the_cause():
    with pytest.raises(ValueError, match="equal= raises TypeError: 'int' object is not iterable"):
        mutants(subjects.square, equal=subjects.same_items).run([3])


def test_a_tolerance_spares_small_differences():
    found = mutants(subjects.third, operators="arithmetic", tolerance=1e-9)
    assert [each.after for each in found.run([1.0]).survivors] == ["return x / 3 - 1e-12"]


def test_what_mutants_print_is_dropped(capfd):
    assert len(mutants(subjects.chatty).run([1]).survivors) == 3
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("fn", "inputs", "error", "text"),
    [
        (subjects.unrepeatable, [1], ValueError, r"unrepeatable\(x=1\) gives another answer"),
        (subjects.square_stuck_at_three, [3], ValueError, "larger timeout="),
        (subjects.clamp, [], ValueError, "at least one input"),
        (subjects.square, [(1, 2)], TypeError, r"write \(\(1, 2\),\)"),
        (subjects.clamp, 5, TypeError, "takes a list"),
        (subjects.clamp, [(1, 2, 3, 4)], TypeError, r"does not fit clamp\(x, low, high\)"),
    ],
)
def test_unfit_inputs_are_refused(fn, inputs, error, text):
    with pytest.raises(error, match=text):
        mutants(fn, timeout=0.05).run(inputs)


@given(st.dictionaries(st.integers(0, 9), st.sets(st.integers(0, 12), min_size=1)))
def test_the_reduced_set_kills_as_many_and_has_nothing_to_spare(kills):
    def killed(indexes):
        return set().union(*map(kills.get, indexes))

    kept = cover(kills)
    assert killed(kept) == killed(kills)
    assert all(killed(set(kept) - {index}) != killed(kills) for index in kept)


def test_the_first_format_still_loads_but_holds_no_values(tmp_path):
    report = MutationReport.load(FIXTURE)
    assert (report.name, len(report.dead), len(report.survivors)) == ("clamp", 1, 1)
    with pytest.raises(ValueError, match="text only"):
        report.export_pytest(tmp_path / "test_it.py")
    with pytest.raises(ValueError, match="text only"):
        mutants(subjects.clamp).run(report.tests)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"version": 2}, "upgrade ftguard"),
        ({"format": "other"}, "not a file in the format"),
        ({"mutants": [{"fate": "lost"}]}, "damaged"),
    ],
)
def test_newer_and_damaged_files_are_refused(change, text, tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=text):
        MutationReport.load(tmp_path / "r.json")
