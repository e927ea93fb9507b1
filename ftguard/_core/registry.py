"""Teaching rollback about types that it cannot see into, or must leave alone."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

from ftguard._core import shapes
from ftguard._core.contents import Content, Items

_T = TypeVar("_T")
_PLAIN = (*shapes.ATOMS, list, dict, set, frozenset, tuple, bytearray, object)


def register_type(
    cls: type[_T],
    save: Callable[[_T], Any],
    restore: Callable[[_T, Any], object],
    *,
    copy: Callable[[_T], _T] = deepcopy,
) -> None:
    """Roll instances back with `restore(obj, save(obj))`; `copy` makes one for each version."""
    if not (callable(save) and callable(restore) and callable(copy)):
        raise TypeError(
            "write register_type(cls, save=lambda obj: ..., restore=lambda obj, saved: ...)"
        )

    def write(obj: _T, items: Items) -> None:
        saved = items[0]
        # `save` may have returned the object's own container, which `restore` then clears.
        restore(obj, saved.copy() if type(saved) in (list, dict, set, bytearray) else saved)

    _register(cls, Content(lambda obj: (save(obj),), write, lambda _, obj: copy(obj), whole=True))


def register_resource(cls: type[_T]) -> type[_T]:
    """Never copy or roll back instances of `cls`. Also a class decorator."""
    _register(cls, None)
    return cls


def _register(cls: type, content: Content | None) -> None:
    if not isinstance(cls, type) or cls in _PLAIN:
        raise TypeError(f"register a class other than the built-in data types; got {cls!r}")
    shapes.registered[cls] = content
    shapes.forget()
