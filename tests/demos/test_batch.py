from tests.durable.support import python


def test_it_is_killed_and_finishes_with_the_right_answer():
    lines = python("demos/batch.py").splitlines()
    starts = [line.split()[-1] for line in lines if "starts at" in line]
    assert starts == ["1", "1,001", "3,001", "5,001"]
    assert lines[-2] == f"{lines[-1].split()[0]} steps after 3 restarts"
