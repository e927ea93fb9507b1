import re
import sys

import pytest

from demos import sorting
from ftguard.faults import campaign, compare, inject

ARGS = (sorting.DEFAULT_NUMBERS,)
GUARDED = pytest.mark.parametrize("guard", [sorting.recovering, sorting.voting])


@pytest.fixture
def demo(monkeypatch, capsys, caplog):
    caplog.set_level("WARNING", "ftguard")  # undoes, afterwards, the level that the demo sets

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["sorting.py", *map(str, words)])
        return sorting.main(), *capsys.readouterr()

    return run


def test_it_prints_both_tables_for_a_file_of_numbers(demo, tmp_path):
    (tmp_path / "numbers.txt").write_text("5\n-2.5\n9\n1\n")
    status, output, _ = demo(tmp_path / "numbers.txt", "--trials", 6, "--only", "sort")
    assert status == 0
    assert "Sorting 5 -2.5 9 1" in output
    assert re.search(r"shaker one too high +right +right +right, shaker dropped", output)
    assert re.search(r"both one too high +(right, bubble dropped +){2}WRONG", output)
    assert re.search(r"pulled apart +WRONG +right, bubble dropped", output)
    for program in ("bare", "recovery block", "voting"):
        counts = re.search(rf"^{program}((?: +\d+){{6}})", output, re.MULTILINE)[1]
        assert sum(map(int, counts.split())) == 6


@pytest.mark.long
def test_the_whole_demo_shows_real_gains(demo):
    status, output, _ = demo()
    assert status == 0
    rows = re.findall(r"^(?:recovery block|guarded) .* ms +(?:at least )?([\d.]+)", output, re.M)
    assert float(rows[0]) > 1.5 and float(rows[1]) > 3
    assert re.search(r"in registers(.*\n)+isolated +\d+ +[1-9]", output)


def test_the_cheap_check_catches_a_wrong_product():
    a, b = [[1, 2], [3, 4], [5, 6]], [[7, 8, 9], [10, 11, 12]]
    right = [[27, 30, 33], [61, 68, 75], [95, 106, 117]]
    guarded = sorting.checked_product()
    assert guarded(a, b) == right
    with inject(guarded, corrupt=lambda c: [*c[:2], [95, 106, 116]]):
        assert guarded(a, b) == right


@pytest.mark.parametrize("words", [["1"], ["1", "two"], ["1", "nan"], ["missing.txt"]])
def test_bad_numbers_get_a_message(demo, words):
    status, _, error = demo(*words)
    assert (status, error.startswith("sorting: ")) == (2, True)


@GUARDED
@pytest.mark.parametrize("trials", [600, pytest.param(20_000, marks=pytest.mark.long)])
def test_no_upset_in_the_users_code_gets_past_a_guard(guard, trials):
    report = campaign(guard(), ARGS, trials=trials, scope="user")
    assert report.counts["silent"] == 0
    assert report.counts["recovered"] > trials / 3


@GUARDED
@pytest.mark.long
def test_a_guard_gains_tenfold_in_the_line_model_with_its_own_memory_exposed(guard):
    bare, guarded = (campaign(fn, ARGS, trials=20_000) for fn in (sorting.bubble_sort, guard()))
    assert compare(bare, guarded).gain >= 10
    assert not any(
        re.search(r"\.(data|spare)\b", upset.variable)
        for trial in guarded.failures
        for upset in trial.upsets
        if upset.variable and trial.outcome == "silent"
    )
