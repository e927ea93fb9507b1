"""What every command does about deep files, closed pipes and names that look like markup."""

import os
import subprocess
import sys
from itertools import pairwise

import pytest

from ftguard._core.documents import load_json, load_toml
from ftguard.faults import campaign

TARGET = "def double(x: int) -> int:\n    return x + x\n"


def total(xs):
    found = 0
    for x in xs:
        found += x
    return found


@pytest.mark.parametrize("words", ["mttc --campaign", "campaign", "mutate"])
def test_deep_json_is_refused(command, saved, words):
    path = saved('{"a":' * 50_000 + "1" + "}" * 50_000, "deep.json")
    assert "nested 50,000 levels" in command(*words.split(), path, status=2)


@pytest.mark.parametrize(
    "text",
    ["a." * 20_000 + "a = 1", "[" + '"a" . ' * 20_000 + "a]", "a = " + "[" * 9000 + "]" * 9000],
    ids=["key", "table", "array"],
)
def test_deep_toml_is_refused(command, saved, text):
    assert "levels deep" in command("mttc", saved(text, "deep.toml"), status=2)


def test_brackets_and_dots_in_text_are_no_nesting():
    marks = "[{." * 500
    assert load_json(f'["\\"{marks}"]'.encode("utf-16")) == [f'"{marks}']
    text = f'a = \'{marks}\' # {marks}\nb = """\n"{marks}"""\nc = [{"0.5, " * 99}]'
    assert load_toml(text) == {"a": marks, "b": f'"{marks}', "c": [0.5] * 99}


@pytest.mark.parametrize(
    "words",
    ["mttc --plot out.svg", "mutate job.py:double --input 3 --no-generate --html out.html"],
)
def test_files_are_written_after_the_reader_has_gone(tmp_path, words):
    (tmp_path / "job.py").write_text(TARGET)
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as gone:
        line = [sys.executable, "-u", "-m", "ftguard", *words.split()]
        done = subprocess.run(line, cwd=tmp_path, stdout=gone, stderr=gone)
    assert done.returncode == 141
    assert (tmp_path / words.split()[-1]).stat().st_size


def test_names_stay_text(command, saved, tmp_path):
    path = saved('base = "future"\nname = "$x_$ \\u001b[2J\\u009b [bold]"', "own.toml")
    text = command("mttc", path, "--plot", tmp_path / "own.svg")
    assert "$x_$ \\x1b[2J\\x9b [bold]" in text
    assert "\x1b" not in (tmp_path / "own.svg").read_text()
    report = campaign(total, args=([1, 2],), trials=5, workers=1, name="a\x1b]0;b")
    report.save(tmp_path / "r.json")
    assert "a\\x1b]0;b" in command("campaign", tmp_path / "r.json")


def test_campaigns_are_drawn_with_intervals_and_legible_names(command, tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    pages = []
    monkeypatch.setattr(Figure, "savefig", lambda page, *_, **__: pages.append(page))
    monkeypatch.chdir(tmp_path)
    names = [f"_{n}_$recovery_block_$_with_a_permutation_test.json" for n in range(7)]
    report = campaign(total, args=([1, 2],), trials=20, workers=1)
    for name in names:
        report.save(name)
    words = ("mttc", "--baseline", names[0], "--campaign", *names[1:], "--plot")
    command(*words)
    command(*words, "--sweep", "blocks=1,2")
    for page in pages:
        page.draw_without_rendering()
    bars, sweep = pages
    boxes = [label.get_window_extent() for label in bars.axes[0].get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert len(bars.axes[0].lines) == len(bars.axes[0].patches) == 14
    assert len(sweep.legends[0].texts) == len(sweep.axes[0].collections) == 7
