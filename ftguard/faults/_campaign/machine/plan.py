"""How a campaign's trials are shared among the strata."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from ftguard.faults._campaign.model import GOLDEN_RATIO, SHARES
from ftguard.faults._campaign.profile import Span
from ftguard.faults._campaign.strata import KIND_OF, UNCHANGED

_LEAST_FOR_MEMORY = 0.4
_LEAST_IN_KIND = 0.1


class Plan(NamedTuple):
    shares: dict[str, float]  # of the trials, by stratum
    flips: int  # in each trial of the unchanged memory

    @classmethod
    def of(cls, sizes: Mapping[str, float], flips: int) -> Plan:
        """A stratum gets trials by the root of what one of them stands for."""
        shares: dict[str, float] = {}
        for kind, share in SHARES.items():
            members = {name: size for name, size in sizes.items() if KIND_OF[name] == kind and size}
            total = sum(members.values())
            # A trial of the unchanged memory stands for less, and costs more.
            roots = {
                name: math.sqrt(share * size / total / (3 * flips if name == UNCHANGED else 1))
                for name, size in members.items()
            }
            least = _LEAST_IN_KIND * sum(roots.values())
            shares |= {name: max(root, least) for name, root in roots.items()}
        memory = sum(share for name, share in shares.items() if KIND_OF[name] == "memory")
        wanted = (sum(shares.values()) - memory) * _LEAST_FOR_MEMORY / (1 - _LEAST_FOR_MEMORY)
        for name in shares:
            if KIND_OF[name] == "memory":
                shares[name] *= max(1, wanted / memory)
        total = sum(shares.values())
        return cls({name: share / total for name, share in shares.items()}, flips)

    def stratum_of(self, number: int) -> str:
        """Each gets one trial first. Then they are evenly mixed, wherever a campaign stops."""
        names = list(self.shares)
        if number < len(names):
            return names[number]
        cuts = list(accumulate(self.shares.values()))
        return names[bisect_right(cuts, number * GOLDEN_RATIO % 1 * cuts[-1])]

    def flips_in(self, stratum: str) -> int:
        return self.flips if stratum == UNCHANGED else 1


class MachineProfile(NamedTuple):
    plan: Plan
    sizes: dict[str, float]
    durations: list[float]  # of fault-free calls
    answer: str
    identity: str
    seconds: float  # that a trial takes, about
    spans: list[Span]
    notes: list[str]
