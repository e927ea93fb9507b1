"""Points a copy's callbacks and views at the copy, where they would still reach the original."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable
from functools import partial
from types import BuiltinMethodType, MappingProxyType, MethodType
from typing import Any

_VIEWS = {type({}.keys()): "keys", type({}.values()): "values", type({}.items()): "items"}
LINKS = frozenset({MethodType, BuiltinMethodType, partial, weakref.ref, MappingProxyType, *_VIEWS})


def rebound(link: Any, copy_of: Callable[[Any], Any]) -> Any:
    """`copy_of` gives an object's copy, or the object itself if it has none."""
    kind = type(link)
    if kind not in LINKS:
        return link
    if kind is partial:
        parts = (link.func, *link.args, *link.keywords.values())
        if all(rebound(copy_of(part), copy_of) is part for part in parts):
            return link
        keywords = {name: copy_of(value) for name, value in link.keywords.items()}
        return partial(rebound(link.func, copy_of), *map(copy_of, link.args), **keywords)
    if kind in (MethodType, BuiltinMethodType):
        target = link.__self__
    else:
        target = link() if kind is weakref.ref else gc.get_referents(link)[0]
    if (copy := copy_of(target)) is target:
        return link
    if kind is MethodType:
        return MethodType(link.__func__, copy)
    if kind is BuiltinMethodType:
        return getattr(copy, link.__name__)
    return getattr(copy, _VIEWS[kind])() if kind in _VIEWS else kind(copy)
