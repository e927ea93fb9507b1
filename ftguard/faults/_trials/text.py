"""Values and messages as short texts, for the story of a trial."""

from __future__ import annotations

import re
import reprlib

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlist = self.maxtuple = self.maxarray = self.maxdeque = self.maxset = 24
        self.maxdict = 12
        self.maxstring = self.maxother = 120
        self.maxlevel = 3

    def repr_instance(self, x: object, level: int) -> str:
        return shorten(repr(x), self.maxother)


_brief = _Brief()


def shown(value: object) -> str:
    """A short repr that is the same in every process, and never fails."""
    try:
        return shorten(_brief.repr(value))
    except Exception:
        return f"<{type(value).__qualname__}>"


def shorten(text: str, limit: int = 300) -> str:
    text = _ADDRESS.sub("", text[: 10 * limit]).encode(errors="backslashreplace").decode()
    return text if len(text) <= limit else f"{text[: limit - 3]}..."
