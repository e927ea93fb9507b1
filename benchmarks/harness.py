"""What every benchmark shares: interleaved timing, and a figure beside its target."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A ratio measured in this run. A figure without a target is there for comparison."""

    name: str
    ratio: float
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    @property
    def target(self) -> str:
        if self.at_most is not None:
            return f"<= {self.at_most:g}"
        return "" if self.at_least is None else f">= {self.at_least:g}"

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.ratio > self.at_most
        return too_high or (self.at_least is not None and self.ratio < self.at_least)


def best_times(calls: int, rounds: int = 9, **rivals: Callable[[], object]) -> dict[str, float]:
    """Seconds a call for each rival: its best round, with rounds interleaved to share noise."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, rival in rivals.items():
            start = time.perf_counter()
            for _ in range(calls):
                rival()
            best[name] = min(best[name], (time.perf_counter() - start) / calls)
    return best


def microseconds(times: dict[str, float], *names: str) -> str:
    return ", ".join(f"{name} {times[name] * 1e6:.4g} us" for name in names or times)
