"""Calls for machine-level tests. Each takes long enough for the timer to hit it at once."""

import asyncio
import os
import random
import signal
import threading
import time
from array import array

_random = random.Random(0)
NUMBERS = [_random.random() for _ in range(60)]
DATA = array("d", (_random.random() for _ in range(20_000)))


def hold(data):
    """Every bit of the data matters, all the time."""
    for _ in range(8000):
        pass
    return data


def block_signals_when_hit(zeros):
    if any(hold(zeros)):
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    return "the same answer"


def hold_a_copy(data):
    return hold(data[:])


async def hold_in_a_task(data):
    await asyncio.sleep(0)
    return hold(data)


def hold_in_a_thread(data):
    thread = threading.Thread(target=lambda: [hold(data) for _ in range(10)])
    thread.start()
    thread.join()
    return data


def hold_in_a_file(data):
    if not os.path.exists("data"):
        open("data", "wb").close()
    return hold(data)


def spin(count):
    return sum(number * number for number in range(count))


def sleep():
    time.sleep(0.001)
    return 1
