"""What the guards of a service cost when nothing goes wrong, beside the libraries they replace."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import pybreaker
import tenacity

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import CircuitBreaker, retry, watchdog


def work(x):
    return x


async def async_work(x):
    return x


async def under_timeout(x):
    async with asyncio.timeout(10):
        return await async_work(x)


async def under_watchdog(x):
    async with watchdog(10):
        return await async_work(x)


async def best_async_times(
    calls: int, rounds: int, **rivals: Callable[[float], Awaitable[object]]
) -> dict[str, float]:
    """As `best_times`, within one task."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, rival in rivals.items():
            start = time.perf_counter()
            for _ in range(calls):
                await rival(1.5)
            await asyncio.sleep(0)  # the loop clears away the timers that were cancelled
            best[name] = min(best[name], (time.perf_counter() - start) / calls)
    return best


def measure() -> Iterator[Figure]:
    times = best_times(
        1_000,
        rounds=25,
        breaker=partial(CircuitBreaker()(work), 1.5),
        rate=partial(CircuitBreaker(rate=0.5)(work), 1.5),
        keyed=partial(CircuitBreaker(key="x")(work), 1.5),
        pybreaker=partial(pybreaker.CircuitBreaker()(work), 1.5),
    )
    times |= asyncio.run(
        best_async_times(
            300,
            rounds=25,
            retry=retry(on=OSError)(async_work),
            tenacity=tenacity.retry(stop=tenacity.stop_after_attempt(3))(async_work),
            decorator=watchdog(10)(async_work),
            block=under_watchdog,
            timeout=under_timeout,
        )
    )
    for label, ours, peer, at_most in [
        ("closed breaker / pybreaker", "breaker", "pybreaker", 0.5),
        ("closed breaker with a rate / pybreaker", "rate", "pybreaker", None),
        ("closed breaker with a key / pybreaker", "keyed", "pybreaker", None),
        ("async retry / tenacity", "retry", "tenacity", 0.05),
        ("async watchdog decorator / asyncio.timeout", "decorator", "timeout", 1.5),
        ("async watchdog block / asyncio.timeout", "block", "timeout", 1.5),
    ]:
        ratio, detail = times[ours] / times[peer], microseconds(times, ours, peer)
        yield Figure(label, ratio, at_most=at_most, detail=detail)
