import pytest

from tests.durable.support import python, scenario

VICTIMS = ["kill_journal", "kill_checkpoints", "kill_sections"]


@pytest.mark.parametrize("victim", VICTIMS)
def test_kills_lose_nothing_and_repeat_nothing(victim, place):
    assert "10 kills" in scenario(victim, place, 10, 1)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("victim", VICTIMS)
def test_200_kills(victim, place):
    print(report := scenario(victim, place, 200, 2))
    assert "200 kills" in report


@pytest.mark.parametrize("name", ["race", "owners", "fork_while_open"])
def test_across_processes(name, place):
    assert scenario(name, place) == ""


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
