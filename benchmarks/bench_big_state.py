"""A 2 GB checkpoint beside a plain write: its time, and the memory that it takes beyond the state.

FTGUARD_BENCH_MB sets another size, and FTGUARD_BENCH_STORE another store.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from benchmarks.harness import Figure
from ftguard import checkpointed, restore_checkpoint, save_checkpoint

SIZE = int(os.environ.get("FTGUARD_BENCH_MB", "2000")) * 10**6


def state_of(kind: str, size: int) -> Any:
    import numpy

    if kind == "bytes":
        return b"x" * size
    if kind == "torch":
        import torch

        return torch.ones(size // 4)
    array = numpy.arange(size // 8, dtype=float)
    if kind == "pandas":
        import pandas

        return pandas.DataFrame(array.reshape(-1, 10), copy=False)
    return array


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def one_run(store: str, kind: str, size: int) -> None:
    """Save the state, or resume it if it has been saved. A process for each has its own peak."""

    @checkpointed(store, name=f"big {kind} {os.getppid()}")
    def job() -> None:
        entering = time.perf_counter() - called  # checkpoints are verified before the body begins
        state = {"data": state_of(kind, size)}
        before, start = peak_bytes(), time.perf_counter()
        if restore_checkpoint(state):
            seconds = entering + time.perf_counter() - start
            print(json.dumps([seconds, peak_bytes() - before]))
            return
        save_checkpoint(state)
        print(json.dumps([time.perf_counter() - start, peak_bytes() - before]), flush=True)
        os._exit(0)

    called = time.perf_counter()
    job()


def plain_write(folder: str, size: int) -> float:
    data = state_of("numpy", size)
    with tempfile.TemporaryFile(dir=folder) as file:
        start = time.perf_counter()
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
        return time.perf_counter() - start


def in_a_process(*arguments: object) -> Any:
    command = [sys.executable, "-m", __spec__.name, *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


def measure() -> Iterator[Figure]:
    kinds = [kind for kind in ("torch", "pandas") if find_spec(kind)]
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder:
        store = os.environ.get("FTGUARD_BENCH_STORE") or os.path.join(folder, "store.db")
        for kind in ("numpy", "bytes", *kinds):
            size = SIZE if kind == "numpy" else SIZE // 8
            plain = in_a_process(folder, "plain", size)
            for step in ("saved", "resumed"):
                seconds, extra = in_a_process(store, kind, size)
                name = f"{size / 1e9:g} GB of {kind}, {step}"
                yield Figure(
                    f"{name}: extra memory", extra / size, 0.25, detail=f"{extra / 1e6:.0f} MB"
                )
                detail = f"{seconds:.2f} s, plain write {plain:.2f} s"
                yield Figure(
                    f"{name}: time", seconds / plain, 3 if kind == "numpy" else None, detail=detail
                )


if __name__ == "__main__":
    where, what, amount = sys.argv[1:]
    if what == "plain":
        print(plain_write(where, int(amount)))
    else:
        one_run(where, what, int(amount))
