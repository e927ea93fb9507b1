"""Functions to bombard. Workers import this module, so it imports little."""

import os
import posix
import sys
import time

NUMBERS = [3, 7, 9, 1, 11, 2, 16, 8, 6, 12, 14, 5, 13, 4, 10, 15]
FEW = NUMBERS[:6]


def bubble(xs):
    for end in range(len(xs) - 1, 0, -1):
        for i in range(end):
            if xs[i] > xs[i + 1]:
                xs[i], xs[i + 1] = xs[i + 1], xs[i]
    return xs


def padded_before(xs):
    for _ in range(60):
        pass
    return bubble(xs)


def padded_with_dead_data(xs):
    ballast = [0] * 100  # noqa: F841
    return bubble(xs)


def idle_decorator(function):
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


def is_the_sorted_input(result, old):
    return result == sorted(old.xs)


def add(a, b):
    total = a + b
    return total


def count_up(n):
    i = 0
    while i != n:
        i += 1
    return i


def wild(fate):
    """Any flip of `key` leads to the fate."""
    key = 0
    if key:
        if fate == "exit":
            posix._exit(3)  # coverage replaces os._exit with Python code
        if fate == "abort":
            os.kill(os.getpid(), 9)
        if fate == "spin":
            sum(range(10**12))
        if fate == "block":
            time.sleep(1000)
        if fate == "allocate":
            bytearray(2**30)
        if fate == "interrupt":
            raise KeyboardInterrupt
    return "fine"


CALLS = []
SCALE = 3
LIMITS = (10, 20)


class Tariff:
    uses = 0


def make_stateful():
    seen = {}

    def stateful(x, weights=[1, 2]):  # noqa: B006
        """Leaves what an upset did in a global, a default, a closure, a class and the process."""
        global SCALE
        assert sys.getswitchinterval() < 1
        CALLS.append(x)
        seen.setdefault("first", x)
        total = x * SCALE + weights[0] + LIMITS[1] + seen["first"] + CALLS[-1] + Tariff.uses
        if x & 2:
            SCALE = weights[0] = seen["first"] = 99
        if x & 4:
            Tariff.uses += 1
        if x & 8:
            sys.setswitchinterval(2)
        return total

    return stateful
