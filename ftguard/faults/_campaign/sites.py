"""Where upsets can land in a fault-free run, and which site each trial gets."""

from __future__ import annotations

import math
import random
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from ftguard.faults._campaign.model import GOLDEN_RATIO, SHARES, Settings


class Site(NamedTuple):
    step: int
    choice: int | None  # which word or which jump; None leaves it to be drawn at that line
    bit: int | None = None


class Sites:
    """The run as stretches of lines, from `starts`, with the words or jumps that each line offers.

    Each line is a stretch of its own, unless the run is too long to look at every line.
    """

    def __init__(
        self, settings: Settings, starts: Sequence[int], offers: Mapping[str, Sequence[int]]
    ) -> None:
        self._settings = settings
        self._starts = starts
        self._offers = offers
        spans = [end - start for start, end in pairwise(starts)]
        self.complete = all(span == 1 for span in spans)
        self._totals: dict[str, list[int]] = {}
        self.exposure: dict[str, int] = {}
        for kind in settings.kinds:
            # A line is exposed to one sequence upset, however many lines it could jump to.
            exposed = [min(n, 1) for n in offers[kind]] if kind == "sequence" else offers[kind]
            self.exposure[kind] = sum(map(math.prod, zip(spans, exposed, strict=True)))
            drawn = offers[kind] if settings.exhaustive else exposed
            self._totals[kind] = [0, *accumulate(map(math.prod, zip(spans, drawn, strict=True)))]
        self._kinds = [kind for kind in settings.kinds if self.exposure[kind]]
        # Trials in proportion to the root of a kind's share give the weighted sum of the kinds
        # its tightest upper limit, and leave the rare kinds enough to be read on their own.
        self._cuts = list(accumulate(math.sqrt(SHARES[kind]) for kind in self._kinds))
        self._ends = list(accumulate(self._totals[k][-1] * self._bits(k) for k in self._kinds))

    def __len__(self) -> int:
        """How many single upsets an exhaustive campaign tries."""
        return self._ends[-1] if self._ends else 0

    def kind_of(self, number: int) -> str:
        if self._settings.exhaustive:
            return self._kinds[bisect_right(self._ends, number)]
        # Evenly spread, so that a campaign has the right mix wherever it stops.
        return self._kinds[bisect_right(self._cuts, number * GOLDEN_RATIO % 1 * self._cuts[-1])]

    def draw(self, kind: str, rng: random.Random) -> Site:
        totals = self._totals[kind]
        stretch, offset = self._locate(kind, rng.randrange(totals[-1]))
        start = self._starts[stretch]
        if kind == "sequence":
            return Site(start + offset, None)
        lines, word = divmod(offset, self._offers[kind][stretch])
        return Site(start + lines, word if self._starts[stretch + 1] == start + 1 else None)

    def numbered(self, number: int) -> Site:
        """The site of an exhaustive campaign's trial."""
        index = bisect_right(self._ends, number)
        kind = self._kinds[index]
        position, bit = divmod(number - (index and self._ends[index - 1]), self._bits(kind))
        stretch, choice = self._locate(kind, position)
        return Site(self._starts[stretch], choice, bit)

    def unit_of(self, number: int) -> list[object]:
        """The unit of exposure that an exhaustive campaign's trial belongs to."""
        kind, site = self.kind_of(number), self.numbered(number)
        return [kind, site.step, None if kind == "sequence" else site.choice]

    def _locate(self, kind: str, position: int) -> tuple[int, int]:
        totals = self._totals[kind]
        stretch = bisect_right(totals, position) - 1
        return stretch, position - totals[stretch]

    def _bits(self, kind: str) -> int:
        return 1 if kind == "sequence" else self._settings.word_size
