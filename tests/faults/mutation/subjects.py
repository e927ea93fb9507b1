"""Functions to mutate. Workers import this, so it imports neither pytest nor Hypothesis."""

import enum
import functools
import os
import random
import time
from dataclasses import dataclass
from typing import NamedTuple


def clamp(x: int, low: int = 0, high: int = 10) -> int:
    """The nearest number in the range."""
    if x < low:
        return low
    if x > high:
        return high
    return x


def everything(xs, n):
    total = 0
    for i in range(n):
        if xs[i] and not xs[i] > 2:
            total += -xs[i]
    if total is None:
        raise ValueError(f"never {n + 1}")
    return total, "a", b"b", True, xs[:n]


def needle(x: int) -> int:
    if x == 73219:
        return x + 5
    return 0


def shifted(x, y):
    if x * 3 == y + 1000:
        return 1
    return 0


def countdown(n: int) -> int:
    steps = 0
    while n > 0:
        n -= 1
        steps += 1
    return steps


def stubborn(n):
    while n > 0:
        try:
            n -= 1
        except BaseException:
            continue
    return n


def dies_or_stalls(x):
    if x < 0:
        os._exit(3)
    if x > 100:
        time.sleep(600)
    return x


def spins_in_c(x):
    if x < 0:
        sum(_ for _ in iter(int, 1))
    return x


def needless_return(xs):
    xs.append(1)
    return None


def make_counter(step):
    total = 0

    def add(times):
        nonlocal total
        total += step * times

    return add


def make_scaler(factor):
    return lambda x: x * factor


triple = make_scaler(3)
first, second = (lambda x: x + 1), (lambda x: x - 2)


class Base:
    def fee(self):
        return 2


class Account(Base):
    def __init__(self, balance):
        self.__balance = balance

    def withdraw(self, amount: int):
        if amount > self.__balance:
            raise ValueError("too much")
        self.__balance -= amount + super().fee()

    def __call__(self, x):
        return x + self.__balance

    @property
    def doubled(self):
        return self.__balance * 2

    @classmethod
    def opened(cls, x):
        return Account(x + 1)


MEMO = {}


def remembered(n):
    if n not in MEMO:
        MEMO[n] = n * 2
    return MEMO[n]


@functools.cache
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def naturals(start):
    while True:
        yield start
        start += 1


async def later(x):
    return x + 1


async def stream(x):
    yield x + 1


def unrepeatable(x):
    return x + time.perf_counter_ns()


def chatty(x):
    print("noise")
    return x + 1


def third(x):
    return x / 3 + 1e-12


class Colour(enum.Enum):
    RED = 1


@dataclass
class Point:
    x: float
    y: float


class Pair(NamedTuple):
    a: object
    b: object


def echo(value, *, flag=True):
    return value if flag else None


def square(x):
    return x * x


def square_by_power(x):
    return x**2


def square_wrong_below_zero(x):
    return x * abs(x)


def square_stuck_at_three(x):
    while x == 3:
        pass
    return x * x


def mean(xs):
    return sum(xs) / len(xs)


def mean_of_shares(xs):
    return sum(x / len(xs) for x in xs)


def jittered(x):
    return x + random.random()


def distinct(words):
    return list(set(words))


def same_items(a, b):
    return sorted(a) == sorted(b)


def take_out(items, item):
    items.remove(item)
    return len(items) + 1


def problem(x):
    return {ValueError(x + 1)}


class Node:
    def __init__(self, value, parent=None):
        self.value, self.parent, self.children = value, parent, []

    def grow(self, x):
        self.children.append(Node(x + 1, self))


def chain(n):
    node = None
    for value in range(n):
        node = Node(value + 1, node)
    return node


def clock(path):
    """Ticks once, when the original has been screened."""
    with open(path, "a") as file:
        file.write(".")
        return int(file.tell() > 3)


def stamped(path, x):
    return clock(path), x + 0


def pauses(x: int):
    time.sleep(0)


def ramp(x, y):
    if x > 0:
        return x * y + 1
    return 0
