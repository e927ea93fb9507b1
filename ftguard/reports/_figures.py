"""Figures as people and programs read them."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

Document = dict[str, Any]
# What would move a terminal's cursor, change its colours, turn its text round or spoil an SVG.
_CONTROLS = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def figure(value: float | None, endless: str = "unbounded", digits: int = 6) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return endless
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"


def chance(value: float) -> str:
    """A probability, with the digits that tell it from 1."""
    nines = int(-math.log10(1 - value)) if 0 < value < 1 else 0
    return f"{value:.{max(4, nines + 2)}g}"


def span(interval: Sequence[float]) -> str:
    low, high = interval
    if math.isinf(high):
        return "-" if math.isinf(low) else f"{figure(low, digits=4)} or more"
    return f"{figure(low, digits=4)} to {figure(high, digits=4)}"


def as_text(text: str) -> str:
    """`text` with its control characters spelt out, so that a user's name is only ever shown."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def printable(text: str) -> str:
    """As `as_text`, and with what the terminal's encoding lacks spelt out too."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return as_text(text).encode(encoding, "backslashreplace").decode(encoding)


def print_line(line: object = "", *, file: TextIO | None = None) -> None:
    """`print`, for anything that may hold a user's name."""
    print(printable(str(line)), file=file)


def print_json(document: Mapping[str, Any]) -> None:
    """JSON has no infinity, so an unbounded figure is null."""
    print(json.dumps(_finite(document), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
