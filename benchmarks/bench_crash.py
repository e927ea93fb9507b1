"""Crash tests: a trial with a power cut or a full disk, against one with a kill."""

import os
import time

from benchmarks.harness import Figure
from ftguard.faults import crash_test


def ten_writes(folder):
    with open(folder / "log", "wb", buffering=0) as file:
        for number in range(10):
            file.write(bytes([number]) * 1000)
    os.replace(folder / "log", folder / "done")


def seconds_a_trial(fault):
    """For the whole test, with its start, its run with no fault and its planning."""
    began = time.perf_counter()
    report = crash_test(ten_writes, after_kill=lambda: True, fault=fault, sample=21)
    return (time.perf_counter() - began) / report.runs


def measure():
    faults = ("kill", "power", "disk-full")
    rounds = [{fault: seconds_a_trial(fault) for fault in faults} for _ in range(3)]
    best = {fault: min(times[fault] for times in rounds) for fault in faults}
    for fault in faults[1:]:
        yield Figure(
            f'a trial of a ten-write job: fault="{fault}" over a kill',
            best[fault] / best["kill"],
            at_most=3,
            detail=f"{best[fault] * 1e3:.1f} ms and {best['kill'] * 1e3:.1f} ms",
        )
