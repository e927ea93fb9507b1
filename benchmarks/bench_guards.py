"""What a guard costs when nothing goes wrong."""

from __future__ import annotations

import copy
import dataclasses
import gc
import math
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import backoff
import numpy as np
import pandas as pd
import tenacity

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import n_version, recovery_block, redundant, retry


def work(x):
    return x


def closure(*args, **kwargs):
    return work(*args, **kwargs)


def calls() -> Iterator[Figure]:
    functions = {
        "closure": closure,
        "recovery_block": recovery_block([work])(work),
        "with accept": recovery_block([work], accept=math.isfinite)(work),
        "retry": retry(on=OSError)(work),
        "n_version": n_version([work, work])(work),
        "tenacity": tenacity.retry(stop=tenacity.stop_after_attempt(3))(work),
        "backoff": backoff.on_exception(backoff.expo, OSError, max_tries=3)(work),
    }
    rivals = {name: partial(fn, 1.5) for name, fn in functions.items()}
    times = best_times(50, 400, **rivals)
    for label, ours, peer, at_most in [
        ("recovery_block", "recovery_block", "tenacity", 0.05),
        ("recovery_block with accept", "with accept", "tenacity", 0.05),
        ("retry", "retry", "tenacity", 0.05),
        ("retry", "retry", "backoff", 1),
        ("recovery_block", "recovery_block", "closure", None),
        ("n_version of three", "n_version", "tenacity", None),
    ]:
        ratio, detail = times[ours] / times[peer], microseconds(times, ours, peer)
        yield Figure(f"{label} / {peer}", ratio, at_most=at_most, detail=detail)


def anything(result):
    return True


def anything_with_old(result, old):
    return True


# An acceptance test, however trivial, makes the guard seal the result and check the seal.
UNTESTED = recovery_block([work])(work)
TESTED = recovery_block([work], accept=anything)(work)


def small_lists() -> Iterator[Figure]:
    functions = {
        "recovery_block": UNTESTED,
        "with accept": TESTED,
        "with old": recovery_block([work], accept=anything_with_old)(work),
        "vote of three": n_version([work, work])(work),
        "redundant": redundant()(work),
        "tenacity": tenacity.retry(stop=tenacity.stop_after_attempt(3))(work),
    }
    numbers = [n / 7 for n in range(16)]
    times = best_times(20, 500, **{name: partial(fn, numbers) for name, fn in functions.items()})
    for name, at_most in zip(functions, (0.4, 0.4, 0.6, 1.2, None), strict=False):
        ratio, detail = times[name] / times["tenacity"], microseconds(times, name, "tenacity")
        yield Figure(f"list of 16: {name} / tenacity", ratio, at_most=at_most, detail=detail)


@dataclasses.dataclass
class Row:
    id: int
    tags: list[str]
    x: float
    y: int


def whole_calls(value, rounds: int, copy_of) -> dict[str, float]:
    rivals = {"copy": copy_of, "recovery_block": UNTESTED, "with accept": TESTED}
    return best_times(1, rounds, **{name: partial(fn, value) for name, fn in rivals.items()})


def many_objects() -> Iterator[Figure]:
    dicts = [{"id": n, "tags": ["a", "b"], "at": {"x": n / 2, "y": -n}} for n in range(1_500)]
    objects = [Row(n, ["a", "b"], n / 2, -n) for n in range(1_500)]
    for label, rows, at_least in [("nested dicts", dicts, 8), ("dataclasses", objects, 4)]:
        times = whole_calls(rows, 50, copy.deepcopy)
        for name in ("recovery_block", "with accept"):
            ratio, detail = times["copy"] / times[name], microseconds(times, name, "copy")
            title = f"1,500 {label}: deepcopy / {name}"
            yield Figure(title, ratio, at_least=at_least, detail=detail)


def large_buffers() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"column {n}": rng.random(500_000) for n in range(8)})
    for label, value, size in [("array", rng.random(10_000_000), 80), ("frame", frame, 32)]:
        times = whole_calls(value, 9, lambda each: each.copy())
        for name in ("recovery_block", "with accept"):
            ratio, detail = times[name] / times["copy"], microseconds(times, name, "copy")
            yield Figure(f"{size} MB {label}: {name} / a copy", ratio, at_most=2.5, detail=detail)
        tracemalloc.start()
        TESTED(value)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        title = f"{size} MB {label}: peak memory / a copy's"
        yield Figure(title, peak / size, at_most=1.1, detail=f"{peak:.1f} MB")


def import_time(statement: str) -> float:
    script = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def imports() -> Iterator[Figure]:
    statements = ["import wrapt", "import ftguard", "from ftguard import retry"]
    rounds = [[import_time(statement) for statement in statements] for _ in range(9)]
    times = dict(zip(statements, map(min, zip(*rounds, strict=True)), strict=True))
    for statement, at_most in [("import ftguard", 1.3), ("from ftguard import retry", None)]:
        ratio, detail = times[statement] / times["import wrapt"], microseconds(times, statement)
        yield Figure(f"{statement} / import wrapt", ratio, at_most=at_most, detail=detail)


def memory() -> Iterator[Figure]:
    guarded = retry(on=OSError)(recovery_block([work], accept=bool)(work))

    def held_after(count: int) -> int:
        for n in range(1, count + 1):
            guarded(n if n % 10 else [n])
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    ballast = bytearray(100_000)  # so that the ratio is not one of two tiny numbers
    early, late = held_after(10_000), held_after(990_000)
    tracemalloc.stop()
    detail = f"{late - early:+,} bytes beside {len(ballast):,} of ballast"
    yield Figure("memory after 1,000,000 / 10,000 calls", late / early, at_most=1.05, detail=detail)


def measure() -> Iterator[Figure]:
    for part in (calls, small_lists, many_objects, large_buffers, imports, memory):
        yield from part()
