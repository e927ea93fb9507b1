"""Putting back the arguments of a failed job that changed them, since they are its key."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from ftguard._core.objects import ATOMS
from ftguard._core.reporter import Reporter
from ftguard._core.snapshot import Snapshot
from ftguard.durable._in_place import children

COPY_LIMIT = 32 * 2**20


class SavedArguments:
    """A large argument is copied only if a loop has it in its state, which is copied anyway."""

    def __init__(self, arguments: Collection[Any], reporter: Reporter) -> None:
        self._reporter = reporter
        changeable = [value for value in arguments if type(value) not in ATOMS]
        self._large = {id(value): value for value in changeable if is_larger(value, COPY_LIMIT)}
        small = [value for value in changeable if id(value) not in self._large]
        self._snapshots = [Snapshot(small, reporter=reporter)] if small else []

    def cover(self, in_state: set[int]) -> None:
        """Told the ids of the objects in a loop's state, before the loop changes them."""
        if found := [self._large.pop(key) for key in list(self._large) if key in in_state]:
            self._snapshots.append(Snapshot(found, reporter=self._reporter))

    def restore(self) -> None:
        for snapshot in reversed(self._snapshots):
            snapshot.restore()


def is_larger(root: object, limit: int) -> bool:
    """Whether an object, with all that it holds, takes more than about `limit` bytes."""
    size, seen, queue = 0, {id(root)}, [root]
    for obj in queue:
        size += _own_size(obj)
        if size <= limit and isinstance(obj, dict | list | tuple | set | deque):
            held = obj.values() if isinstance(obj, dict) else obj
            size += sum(len(item) for item in held if type(item) in (str, bytes))
        if size > limit:
            return True
        for child in children(obj).values():
            if id(child) not in seen:
                seen.add(id(child))
                queue.append(child)
    return False


def _own_size(obj: Any) -> int:
    with suppress(Exception):
        if hasattr(type(obj), "nbytes"):  # arrays, tensors and Arrow tables
            return int(obj.nbytes)
        if hasattr(type(obj), "estimated_size"):  # polars
            return int(obj.estimated_size())
    return sys.getsizeof(obj)
