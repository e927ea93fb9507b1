"""Machine-level campaigns: their speed, and that they see no gain where there is none."""

import random
import time

from benchmarks.bench_campaign import make_sort
from benchmarks.harness import Figure
from ftguard.faults import campaign, compare

TRIALS = 1000


def make_programs():
    """Local functions go to workers as copies, without this module's imports."""
    bubble = make_sort()

    def padded(xs):
        for _ in range(1000):
            pass
        return bubble(xs)

    def with_dead_data(xs, _dead=b"\1" * 5_000_000):
        return bubble(xs)

    joined = {}
    exec(
        "def bubble(xs):\n"
        " for end in range(len(xs) - 1, 0, -1):\n"
        "  for i in range(end):\n"
        "   if xs[i] > xs[i + 1]: xs[i], xs[i + 1] = xs[i + 1], xs[i]\n"
        " return xs",
        joined,
    )
    return bubble, {
        "a wrapper that does nothing": lambda xs: bubble(xs),
        "idle padding": padded,
        "dead data": with_dead_data,
        "joined lines": joined["bubble"],
    }


def numbers(count):
    generator = random.Random(0)
    return [generator.random() for _ in range(count)]


def count_for_a_millisecond(sort):
    """The time of a bubble sort grows with the square of the count."""
    times = []
    for _ in range(20):
        xs, began = numbers(200), time.perf_counter()
        sort(xs)
        times.append(time.perf_counter() - began)
    return round(200 * (1e-3 / min(times)) ** 0.5)


def speed(sort, **options):
    """From the first finished batch on, so without the worker's start."""
    marks = []
    report = campaign(
        sort,
        (numbers(count_for_a_millisecond(sort)),),
        trials=TRIALS,
        level="machine",
        workers=1,
        progress=lambda done, _: marks.append((done, time.perf_counter())),
        **options,
    )
    (first, began), (last, ended) = marks[0], marks[-1]
    return (last - first) / (ended - began), f"a call of {report.seconds * 1e3:.2f} ms"


def measure():
    bubble, changed = make_programs()
    for label, options in (("all kinds", {}), ("memory", {"kinds": "memory"})):
        rate, detail = speed(bubble, **options)
        name = f"machine-level trials a second from one worker, {label}"
        yield Figure(name, rate, at_least=300, detail=detail)

    def flipped(sort, seed):
        options = {"level": "machine", "kinds": "memory", "workers": 1}
        return campaign(sort, (numbers(100),), trials=TRIALS, seed=seed, **options)

    bare = flipped(bubble, 0)
    for seed, (label, sort) in enumerate(changed.items(), 1):
        comparison = compare(bare, flipped(sort, seed))
        low, high = comparison.interval
        # At most 1 exactly when the interval includes 1.
        name = f"{label}: how far the gain's interval lies from 1"
        yield Figure(name, max(low, 1 / high), at_most=1, detail=f"gain {comparison}")
