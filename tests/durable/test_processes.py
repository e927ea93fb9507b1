import pytest

from tests.durable.support import python, scenario


def soak(place, *options):
    return python("-m", "tests.durable.soak", "--store", place, *options)


def test_kills_lose_nothing_and_repeat_nothing(place):
    assert soak(place, "--kills", 8).count("8 kills") == 3


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_500_kills_on_sqlite(tmp_path):
    assert soak(tmp_path / "store.db", "--kills", 500, "--seed", 2).count("500 kills") == 3


@pytest.mark.long
@pytest.mark.postgres
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("way", ["postgres", "pgbouncer"])
def test_100_kills_with_server_restarts(way, postgres_admin):
    assert soak(way, "--kills", 100, "--seed", 2).count("100 kills") == 3


@pytest.mark.parametrize("packs", [4, pytest.param(1, marks=pytest.mark.long)])
def test_16_processes_racing_on_100_keys_run_each_once(packs, place):
    assert scenario("race", place, packs) == ""


def test_slow_dead_and_forked_owners(place):
    assert scenario("fork_while_open,owners", place) == ""


def test_a_read_only_folder():
    assert scenario("read_only_folder") == ""


SCRIPT = """
import dataclasses, os, sys
import ftguard

@dataclasses.dataclass
class Point:
    x: int

@ftguard.idempotent_section(key="point")
def moved(point):
    print("ran")
    return Point(point.x + 1)

@ftguard.checkpointed()
def walk(start):
    state = Point(start.x)
    for step in ftguard.checkpoints(range(4), state, every=1):
        if step == int(os.environ["DIE_AT"]):
            sys.stdout.flush()
            os._exit(0)
        print(step)
        state.x += step
    return state

def main():
    assert moved(Point(1)) == Point(2)
    assert walk(Point(10)) == Point(16)

if __name__ == "__main__":
    ftguard.supervised(max_restarts=0)(main)() if sys.argv[1:] else main()
"""


def test_a_script_its_import_and_its_worker_share_records_and_classes(tmp_path):
    (tmp_path / "tool.py").write_text(SCRIPT)
    assert python("tool.py", cwd=tmp_path, DIE_AT="1").split() == ["ran", "0"]
    assert python("-c", "import tool; tool.main()", cwd=tmp_path, DIE_AT="2").split() == ["1"]
    assert python("tool.py", "supervised", cwd=tmp_path, DIE_AT="9").split() == ["2", "3"]
