import subprocess
import sys
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "training.py"


@pytest.mark.long
def test_a_killed_run_ends_with_the_weights_of_an_unbroken_one():
    pytest.importorskip("torch")
    command = [sys.executable, DEMO, "--epochs", "3", "--kills", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("killed at step") == 2
    assert done.stdout.count("21 steps taken, 3 undone for NaN") == 2
    assert "the same, bit for bit" in done.stdout
