"""The average of outputs, for the loop to hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any


def average(outputs: Sequence[Any]) -> Any:
    """Item by item. For what is no quantity, such as a mode, the latest stands."""
    latest = outputs[-1]
    if isinstance(latest, bool):
        return latest
    if isinstance(latest, Number):
        numbers: list[Any] = [each for each in outputs if isinstance(each, Number)]
        if all(isinstance(each, Integral) for each in numbers):  # a device may take counts alone
            return round(sum(map(int, numbers)) / len(numbers))
        return sum(numbers) / len(numbers)
    alike = [each for each in outputs if type(each) is type(latest)]
    if isinstance(latest, list | tuple):
        items = map(average, zip(*(e for e in alike if len(e) == len(latest)), strict=True))
        return getattr(latest, "_make", type(latest))(items)
    if isinstance(latest, dict):
        return {key: average([each[key] for each in alike if key in each]) for key in latest}
    if dataclasses.is_dataclass(type(latest)):
        names = [field.name for field in dataclasses.fields(latest) if field.init]
        means = {name: average([getattr(each, name) for each in alike]) for name in names}
        return dataclasses.replace(latest, **means)
    if getattr(getattr(latest, "dtype", None), "kind", "O") in "iufc":
        arrays = [each for each in alike if each.shape == latest.shape]
        mean: Any = sum(each * 1.0 for each in arrays) / len(arrays)
        return (mean.round() if latest.dtype.kind in "iu" else mean).astype(latest.dtype)
    return latest
