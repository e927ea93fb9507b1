import random
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest

from ftguard._core.agreement import Agreement


@pytest.fixture
def lander(monkeypatch, caplog):
    caplog.set_level("WARNING", "ftguard")  # undoes, afterwards, the level that the demo sets
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "demos")
    return import_module("lander")


def run(lander, monkeypatch, capsys, *words):
    monkeypatch.setattr(sys, "argv", ["lander.py", *map(str, words)])
    assert lander.main() == 0
    return capsys.readouterr().out


def test_the_module_replaces_an_outlier_by_the_mean(lander):
    identity = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    healthy = ((True,) * 3, (True,) * 3, (True, True, False))
    # The gain is 0.5 + 1 x 0.5 + 4 x 0.25 = 2, and the limit is 3 x 0.816 around a mean of 2.
    values, statuses = lander.process(
        (1, 2, 2), 0.5, (0.5,) * 3, 1, 4, (1, 1, 1), identity, 3, ((1, 2, 3),) * 3, healthy
    )
    assert values == [[3, 1, 2], [2, 1, 2], [5, 1, 2]]
    assert statuses == [[True] * 3, [False, True, True], [True] * 3]


def test_the_versions_have_no_faults_but_the_seeded_ones(lander):
    generator, agree = random.Random(0), Agreement(lander.TOLERANCE)
    for arguments in (lander.uniform_input(generator) for _ in range(50)):
        expected = lander.process(**arguments)
        assert all(agree(expected, f(**arguments)) for f in lander.five_versions(()).values())


def test_the_verdicts_follow_the_measurements(lander):
    def verdicts(at_random, down, up):
        left = {"random direction": [at_random], "downhill": [down], "uphill": [up]}
        return [verdict for _, _, verdict in lander.retry_findings(1000, left)]

    assert verdicts(100, 20, 25) == ["agrees"] * 3
    assert verdicts(500, 700, 900) == ["DISAGREES"] * 3
    assert verdicts(500, 490, 490)[1] == "undecided"


def test_a_quick_run_prints_what_it_measured(lander, monkeypatch, capsys):
    output = run(lander, monkeypatch, capsys, "--quick")
    assert re.search(r"process: score \d", output)
    assert len(re.findall(r"^(before|after) +(mutation|random) ", output, re.MULTILINE)) == 16
    assert len(re.findall(r"^(.*) (agrees|DISAGREES|undecided) *$", output, re.MULTILINE)) >= 3
    assert "Every fault is seeded" in output


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_full_run_draws_its_figures(lander, monkeypatch, capsys, tmp_path):
    output = run(lander, monkeypatch, capsys, "--plots", tmp_path)
    assert len(re.findall(r"(agrees|DISAGREES|undecided) *$", output, re.MULTILINE)) == 6
    assert len(list(tmp_path.glob("*.png"))) == 5
