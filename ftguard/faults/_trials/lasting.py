"""State that outlives a call, put back after each trial so that none colours the next."""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterable, Iterator
from io import BytesIO
from operator import is_
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ftguard.faults._trials import bits, live
from ftguard.faults._trials.access import ELEMENTS, Holder, contents, refill
from ftguard.faults._trials.scope import role_of_module

Namespace = dict[str, Any]


def functions_in(target: object) -> list[FunctionType]:
    """The functions that the target is, or holds."""
    cls = target if isinstance(target, type) else type(target)
    entries = [getattr(cls, name, None) for name in ("__call__", "__new__", "__init__")]
    holders, _ = _reach([target, *entries])
    return [holder.obj for holder in holders if type(holder.obj) is FunctionType]


class Lasting:
    """What `roots` reach now, and the globals and classes of the user's code that has run."""

    def __init__(self, roots: Iterable[object], ran: Iterable[tuple[CodeType, Namespace]]) -> None:
        named: list[Any] = []
        namespaces: dict[int, Namespace] = {}
        classes: dict[int, type] = {}
        for code, namespace in ran:
            for found in _namespaces(code, namespace):
                namespaces[id(found)] = found
                named += [found[name] for name in code.co_names if name in found]
        for namespace in namespaces.values():
            for value in namespace.values():
                if issubclass(type(value), type) and value.__module__ == namespace["__name__"]:
                    classes[id(value)] = value
        for cls in classes.values():
            named += [value for name, value in vars(cls).items() if not name.startswith("__")]
        holders, buffers = _reach([*roots, *named])
        containers = {id(each): each for h in holders for each in h.access.storage(h.obj)}
        containers.update(namespaces)
        self._saved = [(each, _held([each]), contents(each)) for each in containers.values()]
        self._buffers = [(each, bytes(view)) for each in buffers if (view := bits.byte_view(each))]
        # A class or a lock cannot be put back, so a change to one costs the process.
        of_classes = gc.get_referents(*map(vars, classes.values()))
        self._watched = [*containers.values(), *of_classes]
        self._referents = _held(self._watched)
        lock_type = type(threading.Lock())
        self._locks = [each for each in self._referents if type(each) is lock_type]
        self._locks = [lock for lock in self._locks if not lock.locked()]

    def restore(self) -> bool:
        """Put back what has changed. False if something could not be."""
        for buffer, image in self._buffers:
            view = bits.byte_view(buffer)
            if view is None or len(view) != len(image):
                return False
            view[:] = image
        if not self._unchanged():
            try:
                for container, referents, saved in self._saved:
                    if not _identical(_held([container]), referents):
                        refill(container, saved)
            except Exception:
                return False
            if not self._unchanged():
                return False
        return not any(lock.locked() for lock in self._locks)

    def _unchanged(self) -> bool:
        return _identical(_held(self._watched), self._referents)


def _held(containers: list[Any]) -> list[Any]:
    """The collector would not do for dicts: from 3.13 it sees nothing in an instance's."""
    held = []
    for each in containers:
        held += [*each, *each.values()] if type(each) is dict else gc.get_referents(each)
    return held


def _identical(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))


def _reach(roots: list[Any]) -> tuple[list[Holder], list[Any]]:
    holders: list[Holder] = []
    found = live.places([Holder(roots, ELEMENTS, None, None)], holders=holders)
    buffers = [value for _, _, value in found if bits.is_buffer(type(value))]
    return holders[1:], [each for each in buffers if not isinstance(each, BytesIO)]  # files grow


def _namespaces(code: CodeType, namespace: Namespace) -> Iterator[Namespace]:
    """The code's own, and those of the user's modules that it names."""
    modules = [namespace.get(name) for name in code.co_names]
    for each in (namespace, *(vars(module) for module in modules if type(module) is ModuleType)):
        if role_of_module(each.get("__name__")) == "user":
            yield each
