import importlib
import platform
import sys
from pathlib import Path

import pytest

from ftguard import testing
from ftguard.faults import Trial, Upset, compare


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "demos")
    return importlib.import_module("spacecraft")


def test_without_upsets_every_design_is_right(demo):
    designs = [
        design(compute)
        for design in demo.benchmark.DESIGNS.values()
        for compute in demo.benchmark.WORK.values()
    ]
    with testing.skip_waits():
        for design in (*designs, demo.benchmark.WithOutputs(read_back=True)):
            design.run(2)
            assert design.is_right(2) and not design.is_right(3)
    for design in demo.attitude.DESIGNS.values():
        flown = demo.attitude.fly(design, 5)
        assert flown.worst < demo.attitude.LIMIT / 10 and not flown.crashed


def test_a_craft_left_alone_loses_its_pointing(demo):
    class Dead(demo.attitude.Unprotected):
        cycle = None

    flown = demo.attitude.fly(Dead, 10)
    assert flown.crashed and flown.worst > demo.attitude.LIMIT


def test_the_demo_prints_the_line_models_tables_and_no_gain(demo, tmp_path, capsys):
    sizes = ["--line-trials=25", "--flights=1", "--seconds=1", "--only=single", "--level=line"]
    demo.main([*sizes, f"--plot={tmp_path / 'pointing.png'}"])
    printed = capsys.readouterr().out
    for words in ("Recovery profile", "thesis's classes", "lost pointing"):
        assert words in printed
    assert "times fewer" not in printed
    assert (tmp_path / "pointing.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs the machine level"
)
def test_gains_come_from_real_flips_with_measured_time_and_crashes(demo, capsys):
    demo.report_gains("the thesis's blocks", "single upsets", trials=20, seed=0)
    lines = capsys.readouterr().out.splitlines()

    def numbers(label):
        (line,) = (line for line in lines if line.startswith(label))
        return [float(word) for word in line.split()[-3:]]

    outcomes = ("trials that ended right", "detected", "crashed or hung", "silently wrong")
    assert [sum(column) for column in zip(*map(numbers, outcomes), strict=True)] == [20] * 3
    bare, _, full = numbers("times as long")
    assert bare == 1 < full
    assert any(line.startswith("times as many crashes a run") for line in lines)


def test_the_loop_makes_progress_while_upsets_keep_coming(demo):
    assert demo.bursts.outcomes(0.01, 5)["right"] >= 3


@pytest.mark.parametrize(
    ("kind", "variable", "told", "label"),
    [
        ("memory", "self.state[0][1]", "", "-"),
        ("processor", "cycles", "", "3"),
        ("sequence", None, "", "4"),
        ("memory", "x", "b [block]: gave_up (error=SequenceError, case=4)", "6"),
        ("memory", "x", "gain [critical]: gave_up (copies=3)", "7"),
    ],
)
def test_catastrophes_are_classed_by_their_story(demo, kind, variable, told, label):
    event = type("Told", (), {"text": told})
    upset = Upset(kind, 0, "run", "benchmark.py", 1, variable)
    assert demo.benchmark.classify(Trial(0, kind, "silent", (upset,), (event,))).split()[0] == label


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_full_method_recovers_from_nearly_every_upset_of_the_line_model(demo):
    bare, full = (
        demo.benchmark.explain(design(), trials=5_000)
        for design in (demo.benchmark.Unprotected, demo.benchmark.FullMethod)
    )
    assert bare.counts["silent"] > bare.trials / 2
    assert full.counts["masked"] + full.counts["recovered"] > 0.99 * full.trials
    assert compare(bare, full).gain >= 5
