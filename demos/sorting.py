"""Three sorts under a recovery block and under a vote: seeded faults first, then real bit flips.

    python demos/sorting.py [NUMBER ... | FILE] [--trials N] [--seed N] [--only sort|matrix]

The flips also hit a matrix product under a cheap check: bare, guarded, and in a worker process.
They need Linux on x86-64, and take about half a minute on an idle machine.

The three versions have one author, so they are not independently developed. That does not matter
to upsets, which strike one version at a time, but it would to design faults.
"""

from __future__ import annotations

import argparse
import functools
import logging
import math
import os
import random
import sys
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from operator import mul

from ftguard import DetectedError, FtguardError, n_version, recovery_block
from ftguard.faults import campaign, compare
from ftguard.reliability import INTELSAT_VI, estimate, read_numbers
from ftguard.reports._campaign_tables import crashes
from ftguard.reports._terminal import print_table, progress_bar
from ftguard.testing import capture_events

Numbers = list[float]
Sort = Callable[[Numbers], Numbers]
Matrix = Sequence[Sequence[int]]

DEFAULT_NUMBERS: Numbers = [3, 7, 9, 1, 11, 2, 16, 8, 6, 12, 14, 5, 13, 4, 10, 15]
OUTCOMES = ("masked", "recovered", "detected", "crash", "hang", "silent")
MOST_NUMBERS = 500
NUMBERS_TO_HIT = 200  # a sort of 16 is over before a guard has begun
MATRIX_SIZE = 40
FILE_OPTIONS = ("column", "sheet", "encoding", "decimal")


def bubble_sort(xs: Numbers) -> Numbers:
    for end in range(len(xs) - 1, 0, -1):
        for i in range(end):
            if xs[i] > xs[i + 1]:
                xs[i], xs[i + 1] = xs[i + 1], xs[i]
    return xs


def insertion_sort(xs: Numbers) -> Numbers:
    for start in range(1, len(xs)):
        i = start
        while i > 0 and xs[i - 1] > xs[i]:
            xs[i - 1], xs[i] = xs[i], xs[i - 1]
            i -= 1
    return xs


def shaker_sort(xs: Numbers) -> Numbers:
    low, high = 0, len(xs) - 1
    while low < high:
        for i in range(low, high):
            if xs[i] > xs[i + 1]:
                xs[i], xs[i + 1] = xs[i + 1], xs[i]
        for i in range(high - 1, low, -1):
            if xs[i - 1] > xs[i]:
                xs[i - 1], xs[i] = xs[i], xs[i - 1]
        low, high = low + 1, high - 1
    return xs


def in_order(result: Numbers) -> bool:
    return all(result[i] <= result[i + 1] for i in range(len(result) - 1))


def same_sum_in_order(result: Numbers, old) -> bool:
    return in_order(result) and math.isclose(math.fsum(result), math.fsum(old.xs), abs_tol=1e-9)


def permutation_in_order(result: Numbers, old) -> bool:
    return in_order(result) and Counter(result) == Counter(old.xs)


SORTS = (bubble_sort, insertion_sort, shaker_sort)


def recovering(sorts=SORTS, accept=permutation_in_order) -> Sort:
    return recovery_block(alternates=sorts[1:], accept=accept)(sorts[0])


def voting(sorts=SORTS) -> Sort:
    return n_version(versions=sorts[1:])(sorts[0])


def one_too_high(xs: Numbers) -> Numbers:
    return [x + 1 for x in xs]


def ends_pulled_apart(xs: Numbers) -> Numbers:
    """Keeps the order and the sum."""
    return [xs[0] - 1, *xs[1:-1], xs[-1] + 1]


def seeded(sort: Sort, fault: Sort | None) -> Sort:
    return sort if fault is None else functools.wraps(sort)(lambda xs: fault(sort(xs)))


CASES = {
    "no error": {},
    "bubble one too high": {bubble_sort: one_too_high},
    "shaker one too high": {shaker_sort: one_too_high},
    "both one too high": {bubble_sort: one_too_high, shaker_sort: one_too_high},
    "bubble's ends pulled apart": {bubble_sort: ends_pulled_apart},
}


def what_happens(guarded: Sort, numbers: Numbers) -> str:
    with capture_events() as events:
        try:
            verdict = "right" if guarded(list(numbers)) == sorted(numbers) else "WRONG"
        except DetectedError as error:
            return type(error).__name__
    dropped = [str(event.version).removesuffix("_sort") for event in events]
    return f"{verdict}, {' and '.join(dropped)} dropped" if dropped else verdict


def show_seeded_faults(numbers: Numbers) -> None:
    rows = []
    for case, faults in CASES.items():
        sorts = [seeded(sort, faults.get(sort)) for sort in SORTS]
        guarded = recovering(sorts, same_sum_in_order), recovering(sorts), voting(sorts)
        rows.append((case, *(what_happens(each, numbers) for each in guarded)))
    header = ("seeded fault", "recovery block, sum test", "permutation test", "voting")
    print_table("Design faults", header, rows, left=4)


def product(a: Matrix, b: Matrix) -> Matrix:
    columns = list(zip(*b, strict=True))
    return [[sum(map(mul, row, column)) for column in columns] for row in a]


def product_by_rows(a: Matrix, b: Matrix) -> Matrix:
    result = []
    for row in a:
        total = [0] * len(b[0])
        for factor, other in zip(row, b, strict=True):
            total = [x + factor * y for x, y in zip(total, other, strict=True)]
        result.append(total)
    return result


def freivalds(result: Matrix, old) -> bool:
    """Freivalds' check: C v = A (B v) for a random v, in n squared steps instead of n cubed."""

    def times(matrix: Matrix, vector: Sequence[int]) -> list[int]:
        return [sum(map(mul, row, vector)) for row in matrix]

    probe = [random.randrange(1, 1 << 20) for _ in old.b[0]]
    return times(result, probe) == times(old.a, times(old.b, probe))


def checked_product(isolate: bool = False) -> Callable[[Matrix, Matrix], Matrix]:
    return recovery_block([product_by_rows], accept=freivalds, isolate=isolate)(product)


def show_flips(title: str, programs: dict, args: tuple, kind: str, options) -> None:
    """`programs` has each one's function and trials, the bare one's first."""
    reports = {}
    for name, (program, trials) in programs.items():
        with progress_bar(f"{title}: {name}") as progress:
            reports[name] = campaign(
                program,
                args,
                trials=trials if options.trials is None else options.trials,
                seed=options.seed,
                kinds=kind,
                progress=progress,
                level="machine",
            )
    bare, rows = reports["bare"], []
    for name, report in reports.items():
        counts = (f"{report.counts[each]:,}" for each in OUTCOMES)
        versus = ("1", "1") if report is bare else (compare(bare, report), crashes(bare, report))
        days = estimate(report, INTELSAT_VI, baseline=bare).silent
        rows.append((name, *counts, f"{report.seconds * 1e3:.2g} ms", *versus, days))
    print_table(title, ("program", *OUTCOMES, "time", "gain", "crashes", "days"), rows)


def show_flipped_sorts(numbers: Numbers, options) -> None:
    # A guarded program fails more rarely, so it needs more trials. Long sorts can afford fewer.
    scale = min(1, NUMBERS_TO_HIT**2 / len(numbers) ** 2)
    programs = {
        "bare": (bubble_sort, round(600 * scale)),
        "recovery block": (recovering(), round(2500 * scale)),
        "voting": (voting(), round(1500 * scale)),
    }
    title = f"Sorting {len(numbers)} numbers, with real bit flips in memory"
    show_flips(title, programs, (numbers,), "memory", options)


def show_flipped_products(generator: random.Random, options) -> None:
    def matrix() -> Matrix:
        size = MATRIX_SIZE
        return [array("q", generator.choices(range(1000), k=size)) for _ in range(size)]

    args = matrix(), matrix()
    for kind, place in (("memory", "memory"), ("processor", "registers")):
        programs = {
            "bare": (product, 300),
            "guarded": (checked_product(), 500),
            "isolated": (checked_product(isolate=True), 120),
        }
        title = f"A {MATRIX_SIZE} x {MATRIX_SIZE} matrix product, with real bit flips in {place}"
        show_flips(title, programs, args, kind, options)


def show_upsets(given: Numbers | None, options) -> None:
    generator = random.Random(options.seed)
    if options.only != "matrix":
        show_flipped_sorts(given or [generator.random() for _ in range(NUMBERS_TO_HIT)], options)
    if options.only != "sort":
        show_flipped_products(generator, options)
    print("gain: how many times fewer silent wrong results a run, with its 95% interval.")
    print('  "at least" means that none was seen; more --trials raise that bound.')
    print("crashes: crashes and hangs a run, as a multiple of the bare program's.")
    print("days: mean time to a silent wrong result from that kind of upset, on a model of")
    print("  Intelsat VI. These calls use little of their process, so upsets that no software can")
    print("  cover decide it, and those grow with the time that a program takes.")


def numbers_from(words: list[str], **how: str | None) -> Numbers:
    if len(words) == 1 and os.path.exists(words[0]):
        numbers = read_numbers(words[0], **how)
    else:
        numbers = [number_from(word) for word in words] or DEFAULT_NUMBERS
    if not 2 <= len(numbers) <= MOST_NUMBERS:
        raise ValueError(f"give from 2 to {MOST_NUMBERS} numbers, not {len(numbers)}")
    return numbers


def number_from(word: str) -> float:
    for kind in (int, float):
        try:
            if math.isfinite(number := kind(word)):
                return number
        except (ValueError, OverflowError):
            pass
    raise ValueError(f"{word!r} is neither a finite number nor a file")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", help="the numbers to sort, or a file of them")
    parser.add_argument("--trials", type=int, help="for each program (default: about 30 s in all)")
    parser.add_argument("--only", choices=("sort", "matrix"), help="flip bits in this work alone")
    parser.add_argument("--seed", type=int, default=0)
    for name in FILE_OPTIONS:
        parser.add_argument(f"--{name}", help="for a file that needs it")
    options = parser.parse_args()
    logging.getLogger("ftguard").setLevel(logging.ERROR)  # the tables tell the same
    try:
        numbers = numbers_from(options.numbers, **{n: getattr(options, n) for n in FILE_OPTIONS})
        print("Sorting", *numbers, end="\n\n")
        show_seeded_faults(numbers)
        show_upsets(numbers if options.numbers else None, options)
    except (FtguardError, ValueError, OSError, ImportError) as error:
        print(f"sorting: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
