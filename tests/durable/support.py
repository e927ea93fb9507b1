import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


class Boom(Exception):
    pass


def raised(kind, fn, *args, **kwargs):
    with pytest.raises(kind) as caught:
        fn(*args, **kwargs)
    return caught.value


def no_postgres(reason):
    (pytest.fail if os.environ.get("FTGUARD_REQUIRE_POSTGRES") == "1" else pytest.skip)(reason)


def python(*arguments, cwd=ROOT, status=0, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def scenario(name, *arguments):
    """Run one of scenarios.py's functions in a process with one thread, which may fork."""
    return python("-m", "tests.durable.scenarios", name, *arguments)


def sql(store, statement, *values):
    store._run(lambda: store._execute(statement, values))


def damage(store, where="1 = 1"):
    sql(store, f"UPDATE ftguard_records SET payload = ? WHERE {where}", b"garbage")


def addresses(store):
    return store._query("SELECT part, seq FROM ftguard_records ORDER BY part, seq")


def kinds(events):
    return [event.kind for event in events]
