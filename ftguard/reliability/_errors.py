"""The calculators' errors. Both are also `ValueError`s."""

from __future__ import annotations

import shlex

from ftguard.errors import FtguardError


class DataError(FtguardError, ValueError):
    """A user's file is ambiguous or impossible. The message says what would settle it.

    Attributes:
        path: The file.
        row: The row to blame, from 1, if there is one.
    """

    path: str = ""
    row: int | None = None


class NoEstimate(FtguardError, ValueError):
    """A growth model has no finite estimate for these data, as when failures do not thin out.

    Attributes:
        model: The model's name; empty if no model of a ranking has an estimate.
        reason: Why there is none.
    """

    model: str = ""
    reason: str = ""


def option(name: str, value: object) -> str:
    """An option as Python and the command line spell it."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {shlex.quote(str(value))})"
