"""An HTTP client against a flaky server on loopback: bare, with retries alone, and fully guarded.

The server gives integer square roots. Now and then it answers 503 with Retry-After, hangs or is
wrong, and for the middle third of each run it is down. Its backup is sound, but slow,
and only the guarded client falls back to it.

    python demos/service.py        # needs httpx
"""

from __future__ import annotations

import argparse
import asyncio
import logging
import math
import random
import statistics
import sys
import threading
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from ftguard import (
    CircuitBreaker,
    CircuitOpen,
    Rejected,
    WatchdogTimeout,
    recovery_block,
    retry,
    retry_after,
    watchdog,
)
from ftguard.reports._terminal import print_table

try:
    import httpx
except ImportError:
    sys.exit("this demo needs httpx: pip install httpx")

FAULTS = {"none": 0.88, "busy": 0.03, "hang": 0.04, "wrong": 0.05}
HANG_TIME = 2.0
BACKUP_TIME = 0.1
CALLS_A_SECOND = 40

Ask = Callable[[int], Awaitable[int]]


def bare(primary: Ask, backup: Ask) -> Ask:
    return primary


def retries_alone(primary: Ask, backup: Ask) -> Ask:
    return retry(on=httpx.HTTPError)(primary)


def guarded(primary: Ask, backup: Ask) -> Ask:
    failures = (httpx.HTTPError, WatchdogTimeout)
    breaker = CircuitBreaker(after=5, cooldown=0.4, on=failures)

    @recovery_block([backup], accept=is_root, on=(*failures, Rejected, CircuitOpen))
    @retry(on=failures, accept=is_root, wait=retry_after(), within=1.5)
    @breaker
    @watchdog(0.25)
    async def ask(n: int) -> int:
        return await primary(n)

    return ask


def is_root(root: int, n: int) -> bool:
    return root**2 <= n < (root + 1) ** 2


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, seconds: float, seed: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.seconds, self.seed = seconds, seed
        self.began = time.monotonic()
        self.closing = threading.Event()
        self.requests: list[str] = []  # what each met: a fault, "down" or "backup"
        self._tries: Counter[int] = Counter()

    def fault_for(self, n: int) -> str:
        """Outside the outage, each client meets the same faults."""
        if 1 / 3 <= (time.monotonic() - self.began) / self.seconds < 2 / 3:
            return "down"
        self._tries[n] += 1
        draw = random.Random(f"{self.seed} {n} {self._tries[n]}")
        return draw.choices(list(FAULTS), list(FAULTS.values()))[0]


class Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        _, replica, number = self.path.split("/")
        fault = "backup" if replica == "backup" else self.server.fault_for(int(number))
        self.server.requests.append(fault)
        self.server.closing.wait({"hang": HANG_TIME, "backup": BACKUP_TIME}.get(fault, 0))
        if fault == "hang":
            return
        is_refused = fault in ("busy", "down")
        body = b"" if is_refused else b"%d" % (math.isqrt(int(number)) + (fault == "wrong"))
        with suppress(ConnectionError):  # the client may have left
            self.send_response_only(503 if is_refused else 200)
            if is_refused:
                self.send_header("Retry-After", "1")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)


@dataclass
class Run:
    outcomes: Counter[str]
    latencies: list[float]
    requests: Counter[str]


async def call_steadily(server: Server, build: Callable[[Ask, Ask], Ask]) -> Run:
    """Calls arrive at a steady rate, however the earlier ones fare."""
    run = Run(Counter(), [], Counter())

    def replica(name: str) -> Ask:
        async def ask(n: int) -> int:
            response = await client.get(f"http://127.0.0.1:{server.server_port}/{name}/{n}")
            return int(response.raise_for_status().text)

        return ask

    async def call(number: int) -> None:
        await asyncio.sleep(number / CALLS_A_SECOND)
        n, began = 1_000_003 * (number + 1), time.monotonic()
        try:
            outcome = "right" if await ask(n) == math.isqrt(n) else "wrong"
        except Exception:
            outcome = "error"
        run.outcomes[outcome] += 1
        run.latencies.append(time.monotonic() - began)

    ask = build(replica("primary"), replica("backup"))
    async with httpx.AsyncClient(trust_env=False, timeout=30) as client:
        await replica("backup")(0)  # the first request pays for imports
        server.requests.clear()
        server.began = time.monotonic()
        await asyncio.gather(*map(call, range(round(server.seconds * CALLS_A_SECOND))))
    run.requests.update(server.requests)
    return run


def measure(build: Callable[[Ask, Ask], Ask], seconds: float, seed: int = 0) -> Run:
    with Server(seconds, seed) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            return asyncio.run(call_steadily(server, build))
        finally:
            server.closing.set()
            server.shutdown()


def column(run: Run) -> dict[str, str]:
    cuts = statistics.quantiles(run.latencies, n=100, method="inclusive")
    return {
        "right answers": str(run.outcomes["right"]),
        "wrong answers": str(run.outcomes["wrong"]),
        "errors": str(run.outcomes["error"]),
        "median latency, ms": f"{cuts[49] * 1000:.0f}",
        "90th percentile, ms": f"{cuts[89] * 1000:.0f}",
        "slowest, ms": f"{max(run.latencies) * 1000:.0f}",
        "requests to the server": str(run.requests.total() - run.requests["backup"]),
        "of those, while it was down": str(run.requests["down"]),
        "requests to the backup": str(run.requests["backup"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=4.5, help="the length of each run")
    parser.add_argument("--seed", type=int, default=0, help="chooses the faults")
    options = parser.parse_args()
    if not 0.1 <= options.seconds <= 600:
        parser.error("--seconds must be from 0.1 to 600")
    logging.getLogger("ftguard").setLevel(logging.ERROR)
    clients = {"bare": bare, "retries alone": retries_alone, "guarded": guarded}
    columns = [column(measure(each, options.seconds, options.seed)) for each in clients.values()]
    rows = [(label, *(each[label] for each in columns)) for label in columns[0]]
    calls = round(options.seconds * CALLS_A_SECOND)
    print_table(f"{calls} calls of a flaky service", ("", *clients), rows)


if __name__ == "__main__":
    main()
