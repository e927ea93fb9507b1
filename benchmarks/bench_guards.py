"""What a guard costs when nothing goes wrong."""

from __future__ import annotations

import copy
import gc
import math
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import backoff
import tenacity

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import n_version, recovery_block, retry
from ftguard._core.snapshot import Snapshot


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
    rivals["with a list"] = partial(functions["recovery_block"], [1, 2, 3])
    times = best_times(5_000, **rivals)
    for label, ours, peer, at_most in [
        ("recovery_block", "recovery_block", "tenacity", 0.05),
        ("recovery_block with accept", "with accept", "tenacity", 0.05),
        ("retry", "retry", "tenacity", 0.05),
        ("retry", "retry", "backoff", 1),
        ("recovery_block", "recovery_block", "closure", None),
        ("recovery_block saving a list", "with a list", "tenacity", None),
        ("n_version of three", "n_version", "tenacity", None),
    ]:
        ratio, detail = times[ours] / times[peer], microseconds(times, ours, peer)
        yield Figure(f"{label} / {peer}", ratio, at_most=at_most, detail=detail)


def snapshots() -> Iterator[Figure]:
    rows = [{"id": n, "tags": ["a", "b"], "at": {"x": n / 2, "y": -n}} for n in range(1_000)]
    times = best_times(10, snapshot=partial(Snapshot, rows), deepcopy=partial(copy.deepcopy, rows))
    ratio = times["deepcopy"] / times["snapshot"]
    yield Figure("deepcopy / snapshot, 1,000 dicts", ratio, at_least=10, detail=microseconds(times))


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
    for part in (calls, snapshots, imports, memory):
        yield from part()
