"""A watchdog against wrapt_timeout_decorator, and an isolated call against a pebble pool."""

from __future__ import annotations

import subprocess
import sys
from contextlib import contextmanager

import pebble
from wrapt_timeout_decorator import timeout

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import watchdog
from ftguard._workers.pool import retire_idle


def work():
    pass


def measure():
    yield from in_process()
    yield from isolated()


def in_process():
    def block():
        with watchdog(10):
            work()

    times = best_times(
        2000,
        decorator=watchdog(10)(work),
        block=block,
        wrapt_timeout_decorator=timeout(10, use_signals=True)(work),
    )
    for form in ("decorator", "block"):
        yield Figure(
            f"watchdog {form} / wrapt_timeout_decorator with signals",
            times[form] / times["wrapt_timeout_decorator"],
            at_most=1,
            detail=microseconds(times, form, "wrapt_timeout_decorator"),
        )


@contextmanager
def round_trips():
    """The floor: a byte to another Python process, and back."""
    script = "import os\nwhile byte := os.read(0, 1): os.write(1, byte)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as echo:
        yield lambda: echo.stdin.write(b".") and echo.stdout.read(1)


def isolated():
    # The pool ends first, since its fork holds the echo's pipe open.
    with round_trips() as pipe, pebble.ProcessPool(max_workers=1) as pool:
        times = best_times(
            100,
            rounds=60,
            pipe=pipe,
            pebble=lambda: pool.schedule(work, timeout=10).result(),
            isolated=watchdog(10, isolate=True)(work),
            by_copy=watchdog(10, isolate=True)(lambda: None),
        )
    retire_idle()
    yield Figure(
        "isolated call / pebble pool call",
        times["isolated"] / times["pebble"],
        at_most=0.5,
        detail=microseconds(times, "isolated", "pebble"),
    )
    yield Figure(
        "isolated call / a pipe's round trip",
        times["isolated"] / times["pipe"],
        detail=microseconds(times, "isolated", "pipe"),
    )
    yield Figure(
        "isolated call of a lambda / pebble pool call of a named function",
        times["by_copy"] / times["pebble"],
        detail=microseconds(times, "by_copy", "pebble"),
    )
