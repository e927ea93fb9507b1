"""Writes an object graph as a pickle in which only plain data appears.

The C pickler does the lists, dicts and sets, and its memo remembers the originals. Every other
object becomes a numbered node whose state follows later, so long chains need no deep recursion.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from io import BytesIO
from itertools import chain
from typing import Any

from ftguard._core.shapes import Shape, shape_of

PROTOCOL = 5

# A node's number, and its attribute names, attribute values and content.
State = tuple[int, tuple[Any, ...], tuple[Any, ...], tuple[Any, ...]]


def node(number: int, *items: Any) -> Any:
    """Stands in the pickle for the function that `Loader` is given."""
    raise NotImplementedError


class Recorder(pickle.Pickler):
    # It has no __init__, so that recording plain data runs no line of Python.

    @cached_property
    def nodes(self) -> list[tuple[Any, Shape | None]]:
        return []

    def reducer_override(self, obj: Any) -> Any:
        if obj is node:
            return NotImplemented
        cls = type(obj)
        shape = shape_of(cls)
        self.nodes.append((obj, shape))
        if shape is not None and issubclass(cls, (tuple, frozenset)):
            return node, (len(self.nodes) - 1, *_fixed_items(obj))
        return node, (len(self.nodes) - 1,)

    def record(self, value: Any) -> None:
        self.dump(value)

    def record_nodes(self, leave: Collection[int]) -> list[Any]:
        """Write the state of every node, except of objects with these ids. Returns the opaque."""
        opaque: list[Any] = []
        nodes = vars(self).get("nodes", ())
        done = 0
        while done < len(nodes):
            states: list[State] = []
            for number in range(done, len(nodes)):
                obj, shape = nodes[number]
                if shape is None or id(obj) in leave:
                    nodes[number] = obj, None
                    continue
                try:
                    names, values = shape.read_attributes(obj)
                    states.append((number, names, values, shape.content.read(obj)))
                except Exception:
                    shape = Shape(type(obj), opaque=True)
                    nodes[number] = obj, shape
                if shape.opaque:
                    opaque.append(obj)
            done = len(nodes)
            self.record(tuple(states))
        return opaque


class FlatRecorder(Recorder):
    """Makes nodes of the lists, dicts and sets too: slower, but any depth of nesting works."""

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {}

    def persistent_id(self, obj: Any) -> int | None:
        if type(obj) not in (list, dict, set):
            return None
        if id(obj) not in self._numbers:
            self._numbers[id(obj)] = len(self.nodes)
            self.nodes.append((obj, shape_of(type(obj))))
        return self._numbers[id(obj)]

    def record(self, value: Any) -> None:
        # Tuples cannot be filled in later, so the innermost go first and the memo does the rest.
        ordered: list[Any] = []
        seen: set[int] = set()
        stack = [(value, False)]
        while stack:
            item, expanded = stack.pop()
            if expanded:
                ordered.append(item)
            elif issubclass(type(item), (tuple, frozenset)) and id(item) not in seen:
                seen.add(id(item))
                stack += [(item, True), *((inner, False) for inner in _fixed_items(item))]
        self.dump((*ordered, value))


class Loader(pickle.Unpickler):
    def __init__(self, image: bytes, make_node: Callable[..., Any], flat: bool) -> None:
        self._file = BytesIO(image)
        super().__init__(self._file)
        self._make_node = make_node
        self.image = self._file.getvalue
        self._flat = flat

    def find_class(self, module: str, name: str) -> Any:
        return self._make_node

    def persistent_load(self, number: Any) -> Any:
        return self._make_node(number)

    def load_all(self) -> tuple[list[Any], list[State]]:
        values = []
        while self._file.tell() < len(self.image()):
            values.append(self.load()[-1] if self._flat else self.load())
        return list(values[0]), list(chain.from_iterable(values[1:]))


def _fixed_items(obj: Any) -> Iterable[Any]:
    return tuple.__iter__(obj) if issubclass(type(obj), tuple) else frozenset.__iter__(obj)
