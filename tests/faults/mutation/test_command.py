import json
from pathlib import Path

import pytest

from ftguard.cli import main

HERE = "tests.faults.mutation.subjects"
GUARDED = "tests.faults.mutation.guarded"
FIXTURE = Path(__file__).with_name("report-1.json")


@pytest.fixture
def mutate(capsys):
    return lambda *words: (main(["mutate", *map(str, words)]), *capsys.readouterr())


def test_it_lists_mutants_without_running_them(mutate):
    status, output, _ = mutate(f"{HERE}:dies_or_stalls", "--list", "--operators", "boundary")
    assert (status, len(output.splitlines())) == (0, 2)
    assert "if x < 0:  ->  if x <= 0:" in output


def test_it_grades_a_recovery_block_and_writes_every_format(mutate, tmp_path):
    page, tests = tmp_path / "report.html", tmp_path / "test_it.py"
    words = "--input=0", "--input=3", "--no-generate", "--json", "--html", page, "--export", tests
    status, output, _ = mutate(f"{GUARDED}:guarded_square", *words)
    document = json.loads(output)
    assert (status, document["version"], document["score"]) == (0, 1, 1)
    assert document["grade"]["t2"] == 0.5
    assert "Mutants that the acceptance test let through" in page.read_text()
    assert "result &gt; 0" in page.read_text()
    assert "def test_1" in tests.read_text()


def test_it_generates_inputs_and_compares_versions(mutate):
    status, output, _ = mutate(f"{GUARDED}:voted", "--input=-3", "--examples", 5, "--solver", 0)
    assert status == 0
    assert ["square_wrong_below_zero", "1", "1"] in [line.split() for line in output.splitlines()]


@pytest.mark.parametrize("name", ["guarded_square", "voted"])
def test_a_saved_report_keeps_its_grade(mutate, name, tmp_path):
    words = "--input=0", "--input=-3", "--no-generate", "--json"
    saved = mutate(f"{GUARDED}:{name}", *words)[1]
    (tmp_path / "r.JSON").write_text(saved)
    assert json.loads(saved)["grade"] and mutate(tmp_path / "r.JSON", "--json")[1] == saved


def test_a_saved_report_is_shown_again_and_a_low_score_fails(mutate, tmp_path):
    status, output, errors = mutate(FIXTURE, "--min-score", 0.9, "--html", tmp_path / "r.html")
    assert status == 1 and "50.0%, and 90.0% is wanted" in errors
    assert "if x < low:  ->  if x <= low:" in output
    assert "if x <mark>&lt;=</mark> low:" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ([FIXTURE, "--export", "test_it.py"], "needs the function"),
        (["math:sqrt"], "written in Python"),
        ([f"{HERE}:square"], "no type hint"),
        ([f"{HERE}:square", "--input", "[1"], "Python literals"),
        ([f"{HERE}:square", "--inputs-from", f"{HERE}:square"], "gives no inputs"),
        ([f"{HERE}:square", "--no-generate"], "needs inputs"),
        ([f"{HERE}:square", "--min-score", 95], "write 0.95"),
        ([f"{HERE}:square", "--html", FIXTURE.parent], "cannot write"),
        ([f"{HERE}:square", "--export", FIXTURE], "choose another name"),
    ],
)
def test_bad_input_gives_one_line(mutate, words, text):
    status, output, errors = mutate(*words)
    assert (status, output, len(errors.splitlines())) == (2, "", 1)
    assert text in errors
