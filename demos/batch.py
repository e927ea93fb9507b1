"""A batch job that is killed three times, and still finishes with the right answer.

python demos/batch.py
"""

import os
import signal
import tempfile
from pathlib import Path

from ftguard import checkpointed, checkpoints, stats, supervised

LIMIT = 6_000
KILL_AT = (1_500, 3_200, 5_700)


def collatz_steps(number):
    steps = 0
    while number != 1:
        number = 3 * number + 1 if number % 2 else number // 2
        steps += 1
    return steps


def die_once(folder, number):
    """Stands in for the out-of-memory killer."""
    marker = Path(folder, f"killed-{number}")
    if not marker.exists():
        marker.touch()
        print(f"kill -9 at {number:,}", flush=True)
        os.kill(os.getpid(), signal.SIGKILL)


def total_steps(limit, folder):
    state, fresh = {"total": 0}, True
    for number in checkpoints(range(1, limit + 1), state, every=1_000):
        if fresh:
            print(f"process {os.getpid()} starts at {number:,}", flush=True)
            fresh = False
        state["total"] += collatz_steps(number)
        if number in KILL_AT:
            die_once(folder, number)
    return state["total"]


def main():
    with tempfile.TemporaryDirectory() as folder:
        job = supervised(max_restarts=5)(checkpointed(store=Path(folder, "store.db"))(total_steps))
        answer = job(LIMIT, folder)
    expected = sum(map(collatz_steps, range(1, LIMIT + 1)))
    print(f"{answer:,} steps after {stats(job).events['restart']} restarts")
    print(f"{expected:,} steps in a run that nothing disturbed")
    return int(answer != expected)


if __name__ == "__main__":
    raise SystemExit(main())
