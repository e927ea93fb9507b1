"""The time and the randomness that guards use; `ftguard.testing` replaces them."""

from __future__ import annotations

import os
import random
import time

from ftguard._core import loops


class Clock:
    """Real time, as guards see it. To replace it, pass a subclass to `use_clock()`."""

    def now(self) -> float:
        """Monotonic seconds."""
        return time.monotonic()

    def wall(self) -> float:
        """Seconds since the epoch, for what must mean the same in another process."""
        return time.time()

    def sleep(self, seconds: float) -> None:
        """Wait in a plain function.

        Args:
            seconds: How long.
        """
        time.sleep(seconds)

    async def async_sleep(self, seconds: float) -> None:
        """Wait in async code, on asyncio or trio.

        Args:
            seconds: How long.
        """
        await loops.current().sleep(seconds)


# The last of each is in force. Process-wide, so that a test's switch reaches every thread.
clocks: list[Clock] = [Clock()]
generators: list[random.Random] = [random.Random()]

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=generators[0].seed)  # or children would jitter in step


def now() -> float:
    return clocks[-1].now()


def wall() -> float:
    return clocks[-1].wall()


def sleep(seconds: float) -> None:
    clocks[-1].sleep(seconds)


async def async_sleep(seconds: float) -> None:
    await clocks[-1].async_sleep(seconds)


def rng() -> random.Random:
    return generators[-1]


def backoff(failures: int, first: float = 0.1, cap: float = 10.0) -> float:
    """Seconds to wait after so many failures: doubling, capped, and jittered by up to half."""
    return min(cap, first * 2.0 ** min(failures - 1, 64)) * rng().uniform(0.5, 1.0)
