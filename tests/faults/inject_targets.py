"""Targets that a worker process can import without pytest."""

import math
import os
from functools import partial
from math import hypot

import ftguard


def double(x):
    return 2 * x


def backup(x):
    return x + x


def calls_double(x):
    return double(x)


def calls_built_ins(x):
    return hypot(x, 0), math.hypot(x, 0)


def make_adder(amount):
    def add(x):
        return x + amount

    return add


add_one = make_adder(1)
halve = partial(math.ldexp, 0.5)


TABLE = [lambda: 1, lambda: 2]


def calls_table():
    return [each() for each in TABLE]


def calls_globals(x):
    return add_one(x), halve(x)


@ftguard.recovery_block(alternates=[backup], isolate=True, timeout=60)
def isolated(x):
    return 2 * x


@ftguard.supervised(max_restarts=5)
def service(x):
    return double(x), os.getpid()


@ftguard.watchdog(60, isolate=True)
def nested(x):
    return isolated(x)


@ftguard.watchdog(60, isolate=True)
async def isolated_async(x):
    return x


class Replica:
    def __init__(self, name):
        self.name = name

    def read(self):
        return self.name


class Mirror(Replica):
    pass


main_replica = Replica("main")


def reads_replicas():
    return Replica("other").read(), main_replica.read()


class Picky(Exception):
    def __init__(self, code, place):
        super().__init__(f"{code} at {place}")
        self.code = code
