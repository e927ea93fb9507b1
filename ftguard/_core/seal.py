"""Seals a result before it is judged, so that an upset after the verdict is still noticed."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Coroutine
from functools import cached_property
from typing import Any

from ftguard._core.contents import NO_CONTENT
from ftguard._core.shapes import shape_of

# Larger results go unsealed, which bounds what a seal adds to a call.
_MOST_BYTES = 256 * 1024
_MOST_OBJECTS = 256


class _TooLarge(Exception):
    pass


class _Sink(bytearray):
    def write(self, data: Any) -> None:
        if len(self) + memoryview(data).nbytes > _MOST_BYTES:
            raise _TooLarge
        self += data


class _Printer(pickle.Pickler):
    """Pickles containers, arrays and dataclasses by value, and other objects by identity."""

    @cached_property
    def objects(self) -> list[int]:
        return []

    def reducer_override(self, obj: Any) -> Any:
        if obj is tuple:
            return NotImplemented
        self.objects.append(id(obj))
        if len(self.objects) > _MOST_OBJECTS:
            raise _TooLarge
        shape = shape_of(type(obj))
        parts: list[Any] = [id(obj)]
        if shape is not None and not shape.content.whole:
            if isinstance(obj, (tuple, frozenset)):
                parts += obj
            elif hasattr(type(obj), "__dataclass_fields__"):
                parts += shape.read_attributes(obj)
            elif shape.content is not NO_CONTENT and getattr(obj, "nbytes", 0) <= _MOST_BYTES:
                parts += map(_flattened, shape.content.read(obj))
        return tuple, (), parts


def _flattened(item: Any) -> Any:
    return bytes(item) if type(item) is pickle.PickleBuffer else item


def _print_objects(held: Any, protocol: int) -> bytearray:
    _Printer(sink := _Sink(), protocol).dump(held)
    return sink


class Sealed:
    """`held[0]` is a result. It is as it was while `take(held, 5) == mark`.

    If it is not, `again()` decides the call afresh.
    """

    __slots__ = ("again", "held", "mark", "take")

    again: Callable[[], Coroutine[Any, Any, Any]]

    def __init__(self, *held: Any, sealed: bool = True) -> None:
        self.held = held
        self.take: Callable[[Any, int], Any] = _unsealed
        self.mark: Any = None
        if sealed:
            try:
                (printer := _Printer(mark := _Sink(), 5)).dump(held)
            except Exception:
                return
            # For plain data the check then runs no line of Python.
            self.take = _print_objects if "objects" in vars(printer) else pickle.dumps
            self.mark = mark

    def is_intact(self) -> bool:
        try:
            return bool(self.take(self.held, 5) == self.mark)
        except Exception:
            return False


def _unsealed(held: Any, protocol: int) -> None:
    return None
