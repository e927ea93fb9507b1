"""The one warning about data that a guard cannot restore or copy."""

from __future__ import annotations

import os
import sys
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ftguard._core.shapes import ATOMS, shape_of
from ftguard.errors import RollbackWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MOST_NAMED = 8


def warn_lost(
    guard: str, lost: list[Any], roots: Mapping[str, Any], told: set[type], problem: str
) -> None:
    """Name where each object lies, unless `told` shows that its type has been named before."""
    kinds = set(map(type, lost))
    if kinds <= told:
        return
    paths = _paths({id(obj) for obj in lost}, roots)
    named = [f"{paths.get(id(obj), 'an argument')} ({type(obj).__name__})" for obj in lost]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    warn(
        f"{guard}: {problem} {', '.join(named[:_MOST_NAMED])}{more}. Use plain data, or see "
        "ftguard.register_type() to teach it the type and register_resource() to ignore it."
    )
    told.update(kinds)


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RollbackWarning, stacklevel=level)


def _paths(wanted: set[int], roots: Mapping[str, Any]) -> dict[int, str]:
    found: dict[int, str] = {}
    seen: set[int] = set()
    queue = deque(roots.items())
    while queue and len(found) < len(wanted):
        path, obj = queue.popleft()
        if type(obj) in ATOMS or id(obj) in seen:
            continue
        seen.add(id(obj))
        if id(obj) in wanted:
            found[id(obj)] = path
        short = path if len(path) < 120 else f"{path[:50]}...{path[-50:]}"
        with suppress(Exception):  # a proxy may not be what it claims
            queue.extend((short + step, child) for step, child in _children(obj))
    return found


def _children(obj: Any) -> Iterator[tuple[str, Any]]:
    shape = shape_of(type(obj))
    if shape is None:
        return
    if isinstance(obj, dict):
        yield from ((f"[{key!r:.40}]", value) for key, value in list(dict.items(obj)))
    elif isinstance(obj, (list, tuple, deque, set, frozenset)):
        yield from ((f"[{index}]", item) for index, item in enumerate(list(obj)))
    for name, value in zip(*shape.read_attributes(obj), strict=True):
        yield f".{shape.slots[name].__name__ if isinstance(name, int) else name}", value
