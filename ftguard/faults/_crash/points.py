"""The points of a job, as a run with no fault shows them, and a sample of them."""

from __future__ import annotations

import random
from array import array
from bisect import bisect_right
from collections.abc import Sequence

from ftguard.faults._crash.job import Lines
from ftguard.faults._crash.monitor import SeenCall, Trigger
from ftguard.faults._crash.places import AFTER_JOB, Place


class Points:
    """The lines and the file calls in one order, numbered from 1. The last is the job's end."""

    def __init__(self, lines: Lines, calls: Sequence[SeenCall]) -> None:
        known = {place: index for index, place in enumerate(lines.places)}
        self.calls: dict[int, SeenCall] = {}
        self.kinds = array("I")  # points at the same place have the same number here
        for call in calls:
            self.kinds += lines.points[len(self.kinds) - len(self.calls) : call.lines]
            self.kinds.append(known.setdefault(call.place, len(known)))
            self.calls[len(self.kinds)] = call
        self.kinds += lines.points[len(self.kinds) - len(self.calls) :]
        self.places = list(known)
        self.end = len(self.kinds) + 1
        self._call_numbers = list(self.calls)

    def place(self, number: int) -> Place:
        if number == self.end:
            return self.place(number - 1)._replace(moment=AFTER_JOB)
        return self.places[self.kinds[number - 1]]

    def trigger(self, number: int) -> Trigger:
        """Lines and calls are counted apart, so that a thread's calls do not race with lines."""
        calls = bisect_right(self._call_numbers, number)
        if number in self.calls:
            return Trigger("call", calls)
        return Trigger("end") if number == self.end else Trigger("line", number - calls)

    def changes_by(self, number: int) -> int | None:
        """The length of the history at this point; None for all of it."""
        if number == self.end:
            return None
        calls = bisect_right(self._call_numbers, number)
        return self.calls[self._call_numbers[calls - 1]].changes if calls else 0


def choose(kinds: Sequence[object], sample: int | None, seed: int) -> list[int]:
    """Numbers from 1. The first of each kind comes before any last one, and those before others."""
    everything = range(1, len(kinds) + 1)
    if sample is None or len(everything) <= sample:
        return list(everything)
    dice = random.Random(seed)
    first: dict[object, int] = {}
    last: dict[object, int] = {}
    for number, kind in enumerate(kinds, 1):
        first.setdefault(kind, number)
        last[kind] = number
    chosen: set[int] = set()
    for tier in (first.values(), last.values(), dice.sample(everything, sample)):
        rest = [number for number in tier if number not in chosen]
        chosen.update(dice.sample(rest, min(len(rest), sample - len(chosen))))
    return sorted(chosen)
