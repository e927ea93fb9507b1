"""Checks of options, made at decoration, whose messages show the right form."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

Duration = float | timedelta


def seconds(option: str, value: object, *, zero: bool = False) -> float:
    """A finite duration above zero (or zero itself, if allowed), in seconds."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{option} takes seconds or a timedelta, as in {option}=2.5; got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        least = "zero or more" if zero else "above zero"
        raise ValueError(f"{option} must be finite and {least}, as in {option}=2.5; got {value!r}")
    return number


def optional_seconds(option: str, value: object) -> float | None:
    return None if value is None else seconds(option, value)


def count(option: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{option} takes a whole number, as in {option}=3; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{option} must be at least {least}; got {value!r}")
    return int(value)


def flag(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{option} takes True or False; got {value!r}")
    return value


def one_of(option: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option} is one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def optional_function(option: str, value: object) -> Callable[..., Any] | None:
    if value is not None and not callable(value):
        raise TypeError(f"{option} takes a function; got {value!r}")
    return value


def needs_parentheses(first: object, form: str) -> None:
    """Refuse `@guard` written for `form`, given the guard's first positional argument."""
    if callable(first) or isinstance(first, classmethod):
        raise TypeError(f"{form.partition('(')[0]} needs parentheses and options: write {form}")
