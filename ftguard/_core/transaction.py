"""Rollback as a context manager."""

from __future__ import annotations

from typing import Any, Self

from ftguard._core.ambient import positions
from ftguard._core.lost import warn_lost
from ftguard._core.objects import has_state
from ftguard._core.reporter import Reporter
from ftguard._core.shield import Block
from ftguard._core.snapshot import Snapshot


class transaction(Block):
    """Undo a block's changes to `objects`, in place, if an exception leaves the block.

    The exception goes on. Transactions nest, and work with `async with` too.

    Args:
        *objects: The lists, dicts, arrays or other objects to save, with all that they reach.
        name: Names it in warnings and events; by default "transaction".

    Raises:
        TypeError: There are no objects, or one is a constant or a resource, which rollback would
            do nothing to.

    Example:
        >>> accounts = {"a": 10}
        >>> try:
        ...     with transaction(accounts):
        ...         accounts["a"] -= 5
        ...         accounts["b"] += 5
        ... except KeyError:
        ...     print(accounts)
        {'a': 10}
    """

    def __init__(self, *objects: object, name: str | None = None) -> None:
        if not objects:
            raise TypeError("name what to roll back: write `with transaction(accounts):`")
        for obj in objects:
            check_restorable("transaction()", obj)
        self._objects = objects
        self._reporter = Reporter(name or "transaction", "transaction")
        self._open: list[tuple[Snapshot, Any]] = []

    def __enter__(self) -> Self:
        self._reporter.calls += 1
        snapshot = Snapshot(self._objects, reporter=self._reporter)
        if snapshot.opaque:
            roots = {f"objects[{index}]": obj for index, obj in enumerate(self._objects)}
            warn_lost(self._reporter.name, list(snapshot.opaque), roots, set(), "cannot roll back")
        self._open.append((snapshot, positions.get()))
        return self

    def _close(self, error: BaseException | None) -> None:
        snapshot, flow = self._open.pop()
        if error is not None:
            snapshot.restore()
            positions.set(flow)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._close(error)


def check_restorable(where: str, obj: Any) -> None:
    """Refuse an object that the user names for rollback, when rollback would do nothing to it."""
    if not has_state(obj):
        raise TypeError(
            f"{where} cannot roll back a {type(obj).__name__}, which is a constant or a resource. "
            "Give it the list, dict or object that holds the data."
        )
