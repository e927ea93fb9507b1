"""`ControlLoop`: blocks in priority order, at a fixed period, under a watchdog."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Any

from ftguard._core import options
from ftguard.control._block import Block, plain_function
from ftguard.control._copies import triple
from ftguard.control._critical import Critical
from ftguard.control._ecc import EccBuffer
from ftguard.control._loop_run import LoopParts, LoopRun
from ftguard.control._scrubber import Scrubber, checked_items, scrub_all
from ftguard.control._self_test import self_test as run_self_test
from ftguard.monitors._options import checked_name


class ControlLoop(LoopParts):
    """Runs `blocks` once each `period`, those of the highest priority first.

    When a block cannot recover, the loop drops the rest of the cycle, calls `on_restart`, and
    goes on with the next.

    Args:
        blocks: The blocks of one cycle.
        period: Cycle n starts at n times this, so nothing drifts. Seconds or a `timedelta`.
        timeout: The watchdog's limit for one cycle, in real time. The default is 10 periods, and
            at least a second.
        on_restart: Sets the variables afresh. Without it, a restart keeps them.
        hold: For how long after a restart each block with `average=` sends the average of its
            earlier outputs in place of its own.
        max_restarts: With more restarts than this in `within`, `run` gives up.
        within: The time over which restarts are counted.
        scrub: `Critical`s and `EccBuffer`s to scrub in each cycle, or a `Scrubber` to poll.
        self_test: Run `self_test()` at the start of each cycle.
        name: Its name in events and errors; by default "ControlLoop".

    Raises:
        TypeError: `blocks` is not a list of blocks, or an option has the wrong type.
        ValueError: An option is out of range, or `hold` is given and no block has `average`.

    Example:
        >>> count = Critical(0)
        >>> ControlLoop([Block(lambda n: n + 1, reads=count, writes=count)], period=0.01).run(3)
        >>> count.get()
        3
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
        policy = hold, restarts, options.seconds("within", within)

        super().__init__(name, period, timeout, policy)
        self._blocks = [*sorted(found, key=lambda block: -block._priority)]
        # The count of cycles is computed and committed like any other critical variable.
        self._tick = Block(_successor, reads=self._count, writes=self._count, name=name)
        # Read only when things go wrong, by which time upsets could have piled up in them.
        seldom_read = (self._policy, self._timeout, *(block._tuned for block in self._blocks))
        self._seldom_read = [each._copies for each in seldom_read if each is not None]
        self._on_restart = on_restart
        if on_restart is not None:
            plain_function("on_restart", on_restart, 0, "that a restart has")
        self._before = [run_self_test] * options.flag("self_test", self_test)
        self._after = []
        if isinstance(scrub, Scrubber):
            self._after.append(scrub.poll)
        elif items := checked_items("scrub", scrub):
            self._after.append(partial(scrub_all, items))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_flying", None)  # what 0.1.0 called `_running`
        self._running = {}

    @property
    def cycle(self) -> int:
        """How many cycles have ended, which is the number of the one that is running."""
        return self._count.get()

    @property
    def holding(self) -> bool:
        """Whether averages of earlier outputs stand in for the blocks' own."""
        return self._is_holding()

    def run(self, cycles: int | None = None) -> None:
        """Run cycles until there have been enough, or until `stop`. The first starts at once.

        Args:
            cycles: How many; None for no end.

        Raises:
            GaveUp: There were more than `max_restarts` restarts. Its `history` has their causes.
            RuntimeError: The loop is running already.
            TypeError: A block is written wrongly, in a way that no restart would mend.
        """
        LoopRun(self, triple(_limit(cycles))).run()

    def stop(self) -> None:
        """Make `run` return at the end of this cycle. Safe in any thread or signal handler.

        If nothing is running, it ends the next `run` before its first cycle.
        """
        self._stops.append(None)

    def __repr__(self) -> str:
        return f"<ControlLoop {self._reporter.name} of {len(self._blocks)} blocks>"


def _limit(cycles: object) -> float:
    return inf if cycles is None else options.count("cycles", cycles, least=0)


def _successor(count: int) -> int:
    return count + 1
