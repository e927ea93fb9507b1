"""The calculators' errors. Both are also `ValueError`s."""

from __future__ import annotations

import shlex

from ftguard.errors import FtguardError


class DataError(FtguardError, ValueError):
    """The file at `path` is ambiguous or impossible, at `row` if one row is to blame."""

    path: str = ""
    row: int | None = None


class NoEstimate(FtguardError, ValueError):
    """The data have no finite estimate under `model`, for the `reason` given."""

    model: str = ""
    reason: str = ""


def option(name: str, value: object) -> str:
    """An option as Python and the command line spell it."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {shlex.quote(str(value))})"
