import importlib
from pathlib import Path

import pytest

from ftguard import testing
from ftguard.faults import Trial, Upset, compare


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "demos")
    return importlib.import_module("spacecraft")


def test_without_upsets_every_design_is_right(demo):
    designs = [design() for design in demo.benchmark.DESIGNS.values()]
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


def test_the_demo_prints_its_tables_and_plots(demo, tmp_path, capsys):
    sizes = ["--trials=25", "--flights=1", "--seconds=1", "--only=single"]
    demo.main([*sizes, f"--plot={tmp_path / 'pointing.png'}"])
    printed = capsys.readouterr().out
    for words in ("Recovery profile", "thesis's classes", "future spacecraft", "lost pointing"):
        assert words in printed
    (coverage,) = (line for line in printed.splitlines() if line.startswith("coverage"))
    bare, _, full = (float(share.rstrip("%")) for share in coverage.split()[-3:])
    assert bare < 50 and full > 95
    assert (tmp_path / "pointing.png").read_bytes().startswith(b"\x89PNG")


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
def test_the_full_method_meets_the_thesiss_claim(demo):
    """With no silent failure the gain is a lower limit; 20,000 trials cannot lift it to 100."""
    bare, full = (
        demo.benchmark.measure(design(), trials=25_000)
        for design in (demo.benchmark.Unprotected, demo.benchmark.FullMethod)
    )
    assert compare(bare, full, outcome=demo.UNRECOVERED).gain >= 16
    assert compare(bare, full).gain >= 100
