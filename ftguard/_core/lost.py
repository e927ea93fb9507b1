"""The warnings about data that a guard cannot restore, copy or see."""

from __future__ import annotations

import os
import sys
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ftguard._core.objects import ATOMS, adapter_of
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
    advice = " ".join(dict.fromkeys(map(advice_for, lost)))
    warn(f"{guard}: {problem} {', '.join(named[:_MOST_NAMED])}{more}. {advice}")
    told.update(kinds)


def warn_unseen(guard: str, problem: str, obj: Any, told: set[type]) -> None:
    """Say once for each type that `guard` cannot do something to it, as in "cannot compare"."""
    if type(obj) not in told:
        warn(f"{guard}: {unseen_message(problem, obj)}")
        told.add(type(obj))


def unseen_message(problem: str, obj: Any) -> str:
    name = adapter_of(obj).cls.__name__
    return f"{problem} an object of type {name}, whose contents it cannot see. {advice_for(obj)}"


def advice_for(obj: Any) -> str:
    return adapter_of(obj).advice or (
        "Use plain data, or see ftguard.register_type() to teach it the type and "
        "register_resource() to ignore it."
    )


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RollbackWarning, stacklevel=level)


def _paths(wanted: set[int], roots: Mapping[str, Any]) -> dict[int, str]:
    found: dict[int, str] = {}
    seen: dict[int, Any] = {}  # keeps them alive, so that no id is reused
    queue = deque(roots.items())
    while queue and len(found) < len(wanted):
        path, obj = queue.popleft()
        if type(obj) in ATOMS or id(obj) in seen:
            continue
        seen[id(obj)] = obj
        if id(obj) in wanted:
            found[id(obj)] = path
        short = path if len(path) < 120 else f"{path[:50]}...{path[-50:]}"
        with suppress(Exception):  # a proxy may not be what it claims
            queue.extend((short + step, child) for step, child in _children(obj))
    return found


def _children(obj: Any) -> Iterator[tuple[str, Any]]:
    adapter = adapter_of(obj)
    if not adapter.has_state:
        return
    for name, value in zip(*adapter.read_attributes(obj), strict=True):
        yield f".{adapter.attribute_name(name)}", value
    for name, part in (adapter.parts(obj) or {}).items():
        yield adapter.step(name), part
