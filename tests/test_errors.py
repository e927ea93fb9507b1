import pickle
import threading

import pytest

import ftguard
from ftguard import errors

ERRORS = [getattr(errors, name) for name in errors.__all__ if name != "RollbackWarning"]


class NeedsTwo(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


class Formats(Exception):
    def __init__(self, what):
        super().__init__(f"bad {what}")


@pytest.mark.parametrize("kind", ERRORS)
def test_an_error_survives_pickle_when_its_cause_and_data_cannot(kind):
    error = kind("it broke", guard="job", data={"lock": threading.Lock(), "errors": [Formats("x")]})
    error.__cause__ = NeedsTwo(1, 2)
    error.add_note("a note")
    clone = pickle.loads(pickle.dumps(error))
    assert (type(clone), str(clone), clone.guard) == (kind, "job: it broke", "job")
    assert clone.__notes__ == ["a note"]
    assert "lock" in clone.data["lock"]
    assert clone.data["errors"][0].message == "bad x"
    assert (clone.__cause__.type_name, clone.__cause__.message) == ("NeedsTwo", "1 and 2")
    assert getattr(ftguard, kind.__name__) is kind


def test_the_families():
    detected = {kind.__name__ for kind in ERRORS if issubclass(kind, ftguard.DetectedError)}
    assert detected == {
        *("DetectedError", "RecoveryFailed", "Rejected", "NoConsensus", "Unreasonable"),
        *("SequenceError", "CorruptState", "WatchdogTimeout", "WorkerDied", "CircuitOpen"),
    }
    assert issubclass(ftguard.WatchdogTimeout, TimeoutError)
