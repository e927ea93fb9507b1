"""Figures as people and programs read them."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

Document = dict[str, Any]


def figure(value: float | None, endless: str = "unbounded", digits: int = 6) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return endless
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"


def span(interval: Sequence[float]) -> str:
    low, high = interval
    if math.isinf(high):
        return "-" if math.isinf(low) else f"{figure(low, digits=4)} or more"
    return f"{figure(low, digits=4)} to {figure(high, digits=4)}"


def printable(text: str) -> str:
    """`text`, with what the terminal's encoding lacks escaped."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_json(document: Mapping[str, Any]) -> None:
    """JSON has no infinity, so an unbounded figure is null."""
    print(json.dumps(_finite(document), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
