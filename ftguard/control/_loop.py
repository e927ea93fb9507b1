"""`ControlLoop`: blocks in priority order, at a fixed period, under a watchdog."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Any

from ftguard._core import clock, options
from ftguard._core.reporter import Reporter
from ftguard.control._block import Block, plain_function
from ftguard.control._copies import triple
from ftguard.control._critical import Critical, own
from ftguard.control._ecc import EccBuffer
from ftguard.control._flight import Flight
from ftguard.control._scrubber import Scrubber, checked_items, scrub_all
from ftguard.control._self_test import self_test as run_self_test
from ftguard.monitors._options import checked_name


class ControlLoop:
    """Runs `blocks` once each `period`, those of the highest priority first.

    When a block cannot recover, the loop drops the rest of the cycle, calls `on_restart`, and
    goes on with the next. After `max_restarts` in `within` seconds it raises `GaveUp`.
    """

    def __init__(
        self,
        blocks: Iterable[Block],
        *,
        period: options.Duration,
        timeout: options.Duration | None = None,
        on_restart: Callable[[], object] | None = None,
        hold: options.Duration | None = None,
        max_restarts: int = 3,
        within: options.Duration = 60,
        scrub: Scrubber | Iterable[Critical[Any] | EccBuffer] = (),
        self_test: bool = False,
        name: str | None = None,
    ) -> None:
        found = list(blocks) if isinstance(blocks, Iterable) else []
        if not found or not all(isinstance(each, Block) for each in found):
            raise TypeError(
                "ControlLoop takes a list of blocks, as in "
                f"ControlLoop([Block(compute, reads=[x], writes=[y])], period=0.1); got {blocks!r}"
            )
        period = options.seconds("period", period)
        timeout = options.optional_seconds("timeout", timeout) or max(10 * period, 1.0)
        hold = options.optional_seconds("hold", hold)
        if hold is not None and all(each._recent is None for each in found):
            raise ValueError("hold= needs an output to hold: give a block average=, such as 10")
        restarts = options.count("max_restarts", max_restarts, least=0)
        name = checked_name(name) or "ControlLoop"

        self._reporter = Reporter(name, "control_loop")
        self._count = own(0, self._reporter)
        self._period = own(period, self._reporter)
        self._timeout = own(timeout, self._reporter)
        self._policy = own((hold, restarts, options.seconds("within", within)), self._reporter)
        self._blocks = sorted(found, key=lambda block: -block._priority)
        # The count of cycles is computed and committed like any other critical variable.
        self._tick = Block(_successor, reads=self._count, writes=self._count, name=name)
        # Read only when things go wrong, by which time upsets could have piled up in them.
        seldom_read = (self._policy, self._timeout, *(block._tuned for block in self._blocks))
        self._seldom_read = [each._copies for each in seldom_read if each is not None]
        self._on_restart = on_restart
        if on_restart is not None:
            plain_function("on_restart", on_restart, 0, "that a restart has")
        self._before = [run_self_test] * options.flag("self_test", self_test)
        self._after: list[Callable[[], object]] = []
        if isinstance(scrub, Scrubber):
            self._after.append(scrub.poll)
        elif items := checked_items("scrub", scrub):
            self._after.append(partial(scrub_all, items))
        self._restarts: list[tuple[float, Exception]] = []
        self._held_until: Critical[float] | None = None
        self._stops: list[None] = []  # a list, since a flipped flag would stop the loop
        self._flying: dict[None, Flight] = {}  # claimed in one step, with setdefault

    @property
    def cycle(self) -> int:
        """How many cycles have ended, which is the number of the one that is running."""
        return self._count.get()

    @property
    def holding(self) -> bool:
        """Whether averages of earlier outputs stand in for the blocks' own."""
        return self._held_until is not None and clock.now() < self._held_until.get()

    def run(self, cycles: int | None = None) -> None:
        """Run so many cycles, or until `stop`. The first starts at once."""
        # One statement, since `cycles` is a single copy until it has been stored.
        Flight(self, triple(cycles if type(cycles) is int and cycles >= 0 else _limit(cycles))).fly()  # noqa: E501  # fmt: skip

    def stop(self) -> None:
        """Make `run` return at the end of this cycle. Safe in any thread or signal handler."""
        self._stops.append(None)

    def __repr__(self) -> str:
        return f"<ControlLoop {self._reporter.name} of {len(self._blocks)} blocks>"


def _limit(cycles: object) -> float:
    return inf if cycles is None else options.count("cycles", cycles, least=0)


def _successor(count: int) -> int:
    return count + 1
