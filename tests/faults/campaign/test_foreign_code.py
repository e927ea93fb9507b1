"""Campaigns on the standard library."""

import difflib
import fractions
import gc
import graphlib
import signal
import statistics
import sys
import threading
import tomllib

import pytest

from ftguard.faults import campaign

CALLS = {
    "statistics.py": (statistics.variance, ([1.5, 2.5, 4.0, 7.25],)),
    "difflib.py": (difflib.SequenceMatcher(None, "kitten on a mat", "sitting mat").ratio, ()),
    "fractions.py": (fractions.Fraction, ("3.125",)),
    "graphlib.py": (
        lambda graph: list(graphlib.TopologicalSorter(graph).static_order()),
        ({"a": {"b", "c"}, "b": {"c"}, "d": {"a"}},),
    ),
    "tomllib/_parser.py": (tomllib.loads, ('a = 1\n[t]\nb = "x"\nc = [1.5, true]\n',)),
}


def state_of_this_process():
    handler = signal.getsignal(signal.SIGPROF)
    return sys.gettrace(), gc.isenabled(), handler, threading.active_count()


@pytest.mark.parametrize("trials", [100, pytest.param(10_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("file", CALLS)
def test_the_caller_is_unharmed(file, trials):
    function, args = CALLS[file]
    before = function(*args), repr(args), state_of_this_process()
    report = campaign(function, args, trials=trials)
    print(repr(report))
    assert report.trials == trials
    assert min(report.counts[outcome] for outcome in ("masked", "silent")) > 0
    assert file in {hit for hit, _ in report.by_line}
    assert (function(*args), repr(args), state_of_this_process()) == before
