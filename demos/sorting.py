"""Three sorts under a recovery block and under a vote: seeded faults first, then random upsets.

    python demos/sorting.py [NUMBER ... | FILE] [--trials N] [--seed N]

The three versions have one author, so they are not independently developed. That does not matter
to upsets, which strike one version at a time, but it would to design faults.
"""

from __future__ import annotations

import argparse
import functools
import logging
import math
import os
import sys
from collections import Counter
from collections.abc import Callable

from ftguard import DetectedError, FtguardError, n_version, recovery_block
from ftguard.faults import campaign, compare
from ftguard.reliability import INTELSAT_VI, estimate, read_numbers
from ftguard.reports._terminal import print_table, progress_bar
from ftguard.testing import capture_events

Numbers = list[float]
Sort = Callable[[Numbers], Numbers]

DEFAULT_NUMBERS: Numbers = [3, 7, 9, 1, 11, 2, 16, 8, 6, 12, 14, 5, 13, 4, 10, 15]
OUTCOMES = ("masked", "recovered", "detected", "crash", "hang", "silent")
# The more a program is exposed, the more trials it takes to see its rare failures.
TRIALS = {"bare": 1_000, "recovery block": 5_000, "voting": 10_000}
MOST_NUMBERS = 100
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


def show_upsets(numbers: Numbers, trials: int | None, seed: int) -> None:
    programs = {"bare": bubble_sort, "recovery block": recovering(), "voting": voting()}
    reports = {}
    for name, program in programs.items():
        # A trial's cost grows with the square of the length.
        affordable = TRIALS[name] * len(DEFAULT_NUMBERS) ** 2 // len(numbers) ** 2
        count = min(TRIALS[name], affordable) if trials is None else trials
        with progress_bar(name) as progress:
            reports[name] = campaign(
                program, args=(numbers,), trials=count, seed=seed, progress=progress
            )
    bare, rows = reports["bare"], []
    for name, report in reports.items():
        gain = "1" if report is bare else compare(bare, report)
        days = estimate(report, INTELSAT_VI, baseline=bare).unrecovered
        counts = (*(report.counts[each] for each in OUTCOMES), report.trials)
        rows.append((name, *(f"{count:,}" for count in counts), gain, days))
    title = "One upset in each trial, the guards' own memory included"
    print_table(title, ("program", *OUTCOMES, "trials", "gain", "days"), rows)
    print("gain: how many times fewer silent wrong results a run, with its 95% interval.")
    print("days: mean time to catastrophe, which is any unrecovered upset, on Intelsat VI.")
    print("This is a model on the level of Python statements and values.")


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
    parser.add_argument("--trials", type=int, help="for each program (default: about 10 s in all)")
    parser.add_argument("--seed", type=int, default=0)
    for name in FILE_OPTIONS:
        parser.add_argument(f"--{name}", help="for a file that needs it")
    options = parser.parse_args()
    logging.getLogger("ftguard").setLevel(logging.ERROR)  # the tables tell the same
    try:
        numbers = numbers_from(options.numbers, **{n: getattr(options, n) for n in FILE_OPTIONS})
        print("Sorting", *numbers, end="\n\n")
        show_seeded_faults(numbers)
        show_upsets(numbers, options.trials, options.seed)
    except (FtguardError, ValueError, OSError, ImportError) as error:
        print(f"sorting: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
