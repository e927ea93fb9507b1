"""Growth fits beside surpyval's, and how reading and fitting scale with a file's size.

The first part needs Musa's SYS1 as musa_sys1.csv in the folder that FTGUARD_REFERENCE_DATA names.
"""

from __future__ import annotations

import math
import os
import random
import sys
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from benchmarks.harness import Figure, best_times, microseconds
from ftguard.reliability import FailureTimes, fit, rank_models, read_failures

PEERS = {
    "goel-okumoto": "GoelOkumoto",
    "jelinski-moranda": "JelinskiMoranda",
    "musa-okumoto": "MusaOkumoto",
    "delayed-s-shaped": "YamadaDelayedS",
}


def against_surpyval(times: list[float], model: str) -> Iterator[Figure]:
    import surpyval.recurrent

    peer = getattr(surpyval.recurrent, PEERS[model])

    def ours() -> float:
        return fit(FailureTimes(times), model).log_likelihood

    def theirs() -> float:
        return float(peer.fit(times).log_likelihood)

    best = best_times(5, ftguard=ours, surpyval=theirs)
    speed = best["surpyval"] / best["ftguard"]
    yield Figure(f"{model} on SYS1: times faster", speed, at_least=2, detail=microseconds(best))
    yield Figure(
        f"{model} on SYS1: likelihood over surpyval's",
        math.exp(ours() - theirs()),
        at_least=1 - 1e-9,
        detail=f"log-likelihood {ours():.7f}, surpyval {theirs():.7f}",
    )


def write_failures(path: Path, size: int) -> Path:
    draw = random.Random(0)
    times = sorted(round(draw.expovariate(1e-5), 3) for _ in range(size))
    rows = (f"{n},{b - a:.3f},{b:.3f}\n" for n, (a, b) in enumerate(pairwise([0, *times]), 1))
    path.write_text("FN,IF,FT\n" + "".join(rows))
    return path


def scaling() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_failures(Path(folder, f"{n}.csv"), n) for n in (10_000, 100_000))
        best = best_times(
            1,
            rounds=3,
            # Equal amounts of work, so that a quiet moment favours neither.
            small=lambda: [rank_models(read_failures(small)) for _ in range(10)],
            large=lambda: rank_models(read_failures(large)),
        )
    return Figure(
        "read and fit seven models: time a failure, 100,000 over 10,000",
        best["large"] / best["small"],
        at_most=1.5,
        detail=f"10,000 in {best['small'] / 10:.3g} s, 100,000 in {best['large']:.3g} s",
    )


def measure() -> Iterator[Figure]:
    if folder := os.environ.get("FTGUARD_REFERENCE_DATA"):
        data = read_failures(Path(folder, "musa_sys1.csv"))
        assert isinstance(data, FailureTimes)
        for model in PEERS:
            yield from against_surpyval(list(data.times), model)
    else:
        print("SYS1 is left out: FTGUARD_REFERENCE_DATA is not set", file=sys.stderr)
    yield scaling()
