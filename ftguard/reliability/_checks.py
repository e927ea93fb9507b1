"""Checks of the numbers that the calculators take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from numbers import Real


def finite(option: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{option} takes a number; got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{option} must be finite; got {number}")
    return number


def positive(option: str, value: object) -> float:
    number = finite(option, value)
    if number <= 0:
        raise ValueError(f"{option} must be above zero; got {number:g}")
    return number


def non_negative(option: str, value: object) -> float:
    number = finite(option, value)
    if number < 0:
        raise ValueError(f"{option} must be zero or more; got {number:g}")
    return number


def probability(option: str, value: object) -> float:
    number = finite(option, value)
    if not 0 <= number <= 1:
        hint = f" (for {number:g}%, write {number / 100:g})" if 1 < number <= 100 else ""
        raise ValueError(f"{option} is a probability, from 0 to 1; got {number:g}{hint}")
    return number


def open_probability(option: str, value: object) -> float:
    number = probability(option, value)
    if number in (0, 1):
        raise ValueError(f"{option} must be above 0 and below 1, such as 0.95; got {number:g}")
    return number


def each(option: str, values: object, check: Callable[[str, object], float]) -> tuple[float, ...]:
    """A list of one or more numbers that all pass `check`."""
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise TypeError(f"{option} takes a list of numbers, as in [0.1, 0.05]; got {values!r}")
    numbers = tuple(check(f"{option}[{index}]", value) for index, value in enumerate(values))
    if not numbers:
        raise ValueError(f"{option} is empty; give at least one number")
    return numbers


def one_or_each(
    option: str, values: object, size: int, check: Callable[[str, object], float]
) -> tuple[float, ...]:
    """`size` numbers, from a list of that many or from one number that stands for all."""
    if not isinstance(values, Iterable):
        return (check(option, values),) * size
    numbers = each(option, values, check)
    if len(numbers) != size:
        raise ValueError(f"{option} takes one number for all, or {size}; got {len(numbers)}")
    return numbers


def reciprocal(rate: float) -> float:
    """The mean time between events of this rate; infinite if they never happen."""
    return 1 / rate if rate else math.inf
