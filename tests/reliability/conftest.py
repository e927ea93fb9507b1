import json
import os
from pathlib import Path

import pytest

from ftguard.cli import main


@pytest.fixture
def reference_data():
    folder = os.environ.get("FTGUARD_REFERENCE_DATA", "")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FTGUARD_REFERENCE_DATA names no folder of public failure data")
    return Path(folder)


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def command(capsys):
    """Runs `ftguard`, checks its status, and gives what it printed, parsed if that is JSON."""

    def run(*words, status=0):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status == 2 else json.loads(out) if "--json" in words else out

    return run
