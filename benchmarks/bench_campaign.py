"""Campaigns: against a fork for each trial, on two workers, and their memory as they grow."""

import os
import pickle
import resource
import time

from benchmarks.harness import Figure
from ftguard._workers.worker import Worker
from ftguard.faults import campaign
from ftguard.faults._campaign.model import Settings
from ftguard.faults._campaign.profile import profile
from ftguard.faults._campaign.repeated_call import RepeatedCall
from ftguard.faults._campaign.subject import Subject
from ftguard.faults._campaign.trials import run_trial

NUMBERS = [3, 7, 9, 1, 11, 2, 16, 8, 6, 12, 14, 5, 13, 4, 10, 15]


def make_sort():
    def bubble(xs):  # a local function goes to workers as a copy, without this module's imports
        for end in range(len(xs) - 1, 0, -1):
            for i in range(end):
                if xs[i] > xs[i + 1]:
                    xs[i], xs[i + 1] = xs[i + 1], xs[i]
        return xs

    return bubble


def seconds_with_workers(trials, workers):
    """For the whole campaign, with the start of its workers."""
    began = time.perf_counter()
    campaign(make_sort(), (NUMBERS,), trials=trials, workers=workers)
    return time.perf_counter() - began


def seconds_with_forks(trials):
    """The same trials, each in a fork of a small process that is already warm."""
    call = RepeatedCall(Subject(make_sort(), (NUMBERS,), {}).packed(), Settings())
    sites = profile(call).sites
    began = time.perf_counter()
    for number in range(trials):
        reading, writing = os.pipe()
        if (pid := os.fork()) == 0:
            os.write(writing, pickle.dumps(run_trial(call, sites, number)))
            os._exit(0)
        os.close(writing)
        with open(reading, "rb") as pipe:
            pickle.load(pipe)
        os.waitpid(pid, 0)
    return time.perf_counter() - began


def peak_memory(trials):
    """Of the caller, and of the processes that run the trials."""

    def peak(*_):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    report = campaign(make_sort(), (NUMBERS[:6],), trials=trials, workers=2, classify=peak)
    return peak(), max(map(int, report.labels))


def apart(function, *args):
    with Worker() as worker:
        return worker.call(function, args)


def measure():
    trials, forks = 30_000, 500
    one, two = (seconds_with_workers(trials, workers) / trials for workers in (1, 2))
    forked = apart(seconds_with_forks, forks) / forks
    yield Figure(
        "trials a second: one worker over a fork for each",
        forked / one,
        at_least=3,
        detail=f"{one * 1e6:.0f} us and {forked * 1e6:.0f} us a trial",
    )
    yield Figure(
        "trials a second: two workers over one",
        one / two,
        at_least=1.6,
        detail=f"{two * trials:.1f} s and {one * trials:.1f} s for {trials:,} trials",
    )
    few, many = (apart(peak_memory, count) for count in (10_000, 100_000))
    for index, part in enumerate(("the caller", "a worker")):
        yield Figure(
            f"peak memory of {part}: 100,000 trials over 10,000",
            many[index] / few[index],
            at_most=1.1,
            detail=f"{many[index]:,} and {few[index]:,} KiB",
        )
