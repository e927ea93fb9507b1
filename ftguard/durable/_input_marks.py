"""Cheap signs that a loop's input is no longer the one that was checkpointed."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from ftguard._core import keys
from ftguard._core.objects import ATOMS

_V1_WORK_LIMIT = 500


class InputMarks:
    """Keeps the input's length, and digests of items 0, 1, 3, 7, 15... and of the latest item."""

    def __init__(
        self,
        items: object,
        conflict: Callable[[str], Exception],
        cannot_see: Callable[[object], None],
    ) -> None:
        self._items = items
        self._conflict = conflict
        self._cannot_see = cannot_see
        self._digests: dict[str, list[str | None]] = {}

    def _length(self) -> int | None:
        try:
            return len(self._items) if isinstance(self._items, Collection) else None
        except (TypeError, OverflowError):
            return None

    def note(self, index: int, item: object) -> int:
        """Remember an item, and say which to show next."""
        known = self._digests.setdefault(str(index), [])
        if (digest := self._digest(item)) not in known:
            known.append(digest)
        return _next_after(index)

    def facts(self, index: int, latest: Any) -> dict[str, Any]:
        digests = dict(self._digests)
        # It is seen only after the loop's body, which may have changed anything changeable.
        if ATOMS.issuperset(map(type, latest if isinstance(latest, tuple) else (latest,))):
            digests[str(index)] = [self._digest(latest)]
        return {"length": self._length(), "items": digests}

    def expect(self, facts: dict[str, Any]) -> None:
        self._digests = facts.get("items", {})
        before, now = facts.get("length"), self._length()
        if None not in (before, now) and before != now:
            raise self._changed(f"its input had {before} items, and has {now} now")

    def compare(self, index: int, item: object) -> int:
        known = self._digests.get(str(index), [None])
        if not self._matches(item, known):
            raise self._changed(f"item {index} of its input is not what it was")
        if index & (index + 1):
            self._digests.pop(str(index), None)
        return _next_after(index)

    def _matches(self, item: object, known: list[str | None]) -> bool:
        if None in known or self._digest(item) in known:
            return True
        return keys.fingerprint_v1(item, _V1_WORK_LIMIT)[0] in known  # saved by ftguard 0.1.0

    def _digest(self, item: object) -> str | None:
        sampler = keys.Sampler()
        digest = sampler.fingerprint(item)[0]
        for part in sampler.unseen if digest else [item]:
            self._cannot_see(part)
        return digest

    def _changed(self, what: str) -> Exception:
        return self._conflict(f"{what} (pass check_input=False if that is as it should be)")


def _next_after(index: int) -> int:
    return (1 << (index + 1).bit_length()) - 1
