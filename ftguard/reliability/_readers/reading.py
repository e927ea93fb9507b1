"""The account of what was read from a file, for the commands and the `ftguard` logger."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_COLLECTED: ContextVar[list[Reading]] = ContextVar("readings")


def listed(items: Sequence[object], most: int = 12) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


@dataclass
class Reading:
    file: str
    rows: int = 0
    used: dict[str, str] = field(default_factory=dict)  # a column's name, and what it was read as
    unused: list[str] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)  # a reason, and its rows
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        meanings = dict.fromkeys(self.used.values())
        names = {each: [name for name in self.used if self.used[name] == each] for each in meanings}
        used = "; ".join(f"{listed(names[each])} as {each}" for each in meanings)
        left = [f"columns {listed(self.unused, 6)}"] if self.unused else []
        for reason, rows in self.left_out.items():
            left.append(f"row{'s' * (len(rows) > 1)} {listed(rows, 4)} ({reason})")
        first = f"Read {f'{self.rows} rows of ' if self.rows else ''}{self.file}: {used}."
        return "\n".join([first, *[f"Left out: {'; '.join(left)}."] * bool(left), *self.notes])

    def announce(self) -> None:
        _COLLECTED.get([]).append(self)
        logging.getLogger("ftguard").info("%s", self)


@contextmanager
def collected_readings() -> Iterator[list[Reading]]:
    token = _COLLECTED.set([])
    try:
        yield _COLLECTED.get()
    finally:
        _COLLECTED.reset(token)
