"""What was written against a release keeps working, and what it stored still opens."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_public_api import LISTED

HERE = Path(__file__).parent


@pytest.mark.parametrize("task", ["use", "read"])
def test_a_program_of_0_1_runs_unchanged(task, tmp_path):
    folder = shutil.copytree(HERE / "0.1.0", tmp_path / "files")
    command = [sys.executable, "-Werror", "-m", "tests.releases.program_0_1", task, folder]
    done = subprocess.run(command, cwd=HERE.parent.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def signatures(listing):
    """The parameters of each name in a list of the API, or None for what is not called."""
    found, owner = {}, ""
    for line in listing.read_text().splitlines():
        name, parameters = re.match(r"(?:class )? *([\w.]+)(\(.*\))?", line).groups()
        if name.startswith("."):
            name = owner + name
        else:
            owner = name
        found[name] = parameters and ast.parse(f"def f{parameters}: pass").body[0].args
    return found


def by_name(parameters):
    """Each parameter's position or None, and its default's text or None."""
    positional = [*parameters.posonlyargs, *parameters.args]
    defaults = [None] * (len(positional) - len(parameters.defaults)) + parameters.defaults
    places = [*range(len(positional)), *[None] * len(parameters.kwonlyargs)]
    every = zip(
        [*positional, *parameters.kwonlyargs],
        places,
        defaults + parameters.kw_defaults,
        strict=True,
    )
    return {each.arg: (place, default and ast.unparse(default)) for each, place, default in every}


def test_every_call_that_0_1_accepted_is_accepted_with_the_same_defaults():
    released, current = signatures(HERE / "api-0.1.0.txt"), signatures(LISTED)
    assert released.keys() - current.keys() == set()
    broken = []
    for name, parameters in released.items():
        if parameters is None:
            continue
        old, new = by_name(parameters), by_name(current[name])
        for parameter, (place, default) in old.items():
            new_place, new_default = new.get(parameter, ("gone", "gone"))
            if new_place == "gone" or place not in (None, new_place):
                broken.append(f"{name}: {parameter} has gone or moved")
            elif default not in (None, new_default):
                broken.append(f"{name}: {parameter} has another default")
        broken += [f"{name}: {each} is required" for each in new.keys() - old if not new[each][1]]
    assert broken == []
