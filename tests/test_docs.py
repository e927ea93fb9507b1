"""Runs the examples of each page, in order, in an empty folder.

- `python` blocks join into one script; a page that defines tests runs under pytest.
- A block of any language with title="name" is written to that file instead.
- A page with the comment <!-- The examples need: one other --> is skipped without those libraries.
- In `console` blocks, each line that starts with "$ " is run. `sh` and `text` blocks are not.
"""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def has_examples(page):
    return any(kind in ("python", "console") for kind, _, _ in BLOCK.findall(page.read_text()))


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path}
    environment.pop("FTGUARD_STORE")
    done = subprocess.run(
        command, shell=True, cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path):
    needs = re.findall(r"<!-- The examples need: (.*) -->", page.read_text())
    for library in " ".join(needs).split():
        if find_spec(library) is None:
            pytest.skip(f"could not import {library!r}")
    script, commands = "", []
    for kind, title, text in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).write_text(text)
        elif kind == "python":
            script += text + "\n"
        elif kind == "console":
            commands += re.findall(r"^\$ (.*)$", text.replace("\\\n", " "), re.MULTILINE)
    if script:
        (tmp_path / "examples.py").write_text(script)
        runner = "-m pytest -q" if re.search(r"^def test_", script, re.MULTILINE) else ""
        run(f"python -W error {runner} examples.py", tmp_path)
    for command in commands:
        run(command, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [link for link in links if not (page.parent / link).exists()] == []
