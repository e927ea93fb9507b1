"""What a function's voters take to be the same result."""

from __future__ import annotations

from collections.abc import Iterator

from ftguard._core.agreement import Agreement
from ftguard._core.guard import guards_of


def voter_agreements(function: object) -> Iterator[Agreement]:
    """Outermost first. A voter of the user's own counts as exact."""
    for guard in guards_of(function):
        if (voter := getattr(guard, "_voter", None)) is not None:  # a worker need not import voting
            yield getattr(voter, "_agree", None) or Agreement()
