"""The average of outputs, for the loop to hold."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any

from ftguard._core.combining import combined


def average(outputs: Sequence[Any]) -> Any:
    """Item by item. For what is no quantity, such as a mode, the latest stands."""
    return combined(outputs[::-1], _mean)


def _mean(latest_first: Sequence[Any]) -> Any:
    latest, oldest_first = latest_first[0], latest_first[::-1]
    if isinstance(latest, bool):
        return latest
    if isinstance(latest, Number):
        numbers: list[Any] = [each for each in oldest_first if isinstance(each, Number)]
        if all(isinstance(each, Integral) for each in numbers):  # a device may take counts alone
            return round(sum(map(int, numbers)) / len(numbers))
        return sum(numbers) / len(numbers)
    if latest.dtype.kind == "b":
        return latest
    arrays = [each for each in oldest_first if getattr(each, "shape", None) == latest.shape]
    mean: Any = sum(each * 1.0 for each in arrays) / len(arrays)
    return (mean.round() if latest.dtype.kind in "iu" else mean).astype(latest.dtype)
