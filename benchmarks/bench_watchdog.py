"""A watchdog against wrapt_timeout_decorator, and an isolated call against a pebble pool."""

from __future__ import annotations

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


def isolated():
    with pebble.ProcessPool(max_workers=1) as pool:
        times = best_times(
            200,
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
        "isolated call of a lambda / pebble pool call of a named function",
        times["by_copy"] / times["pebble"],
        detail=microseconds(times, "by_copy", "pebble"),
    )
