"""Writes an object graph as a pickle in which only plain data appears.

The C pickler does the lists, dicts and sets, and its memo remembers the originals. Every other
object becomes a numbered node whose state follows later, so long chains need no deep recursion.
Large buffers stay outside the pickle, as views of the live objects.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from io import BytesIO
from itertools import compress, count, filterfalse
from typing import Any

from ftguard._core.contents import NO_CONTENT
from ftguard._core.shapes import Shape, shape_of

PROTOCOL = 5
_FIXED = (tuple, frozenset)  # their items cannot be filled in later
_FEWEST_IN_BULK = 8  # below this, sorting nodes by type costs more than it saves

# A node's number, and its attribute names, attribute values and content.
State = tuple[int, tuple[Any, ...], tuple[Any, ...], tuple[Any, ...]]


def node(*number_and_items: Any) -> Any:
    """Stands in the pickle for the function that `Loader` is given."""
    raise NotImplementedError


_NEXT_NODE = (node, ())  # its number is implied by its place


class _Chunks(list[Any]):
    """A file that keeps what it is given, so that nothing is copied."""

    __slots__ = ()
    write = list.append


def record(roots: Any, leave: Collection[int] = (), *, flat: bool = False) -> Recorder:
    """Record `roots` and all they reach, except the state of objects whose ids are in `leave`."""
    chunks = _Chunks()
    buffers: list[pickle.PickleBuffer] = []
    kind = FlatRecorder if flat else Recorder
    recorder = kind(chunks, PROTOCOL, buffer_callback=buffers.append)
    recorder.chunks = chunks
    recorder.buffers = buffers
    recorder.nodes = []
    try:
        recorder.write(roots)
        if recorder.nodes:
            recorder.write_nodes(leave)
        return recorder
    except RuntimeError:  # nested too deeply, or another thread resized a container
        if flat:
            raise
    return record(roots, leave, flat=True)


class Recorder(pickle.Pickler):
    """Made by `record()`. It has no `__init__`, which would delay the saving of plain data."""

    chunks: list[Any]  # the pickle, in pieces
    buffers: list[pickle.PickleBuffer]
    nodes: list[Any]
    opaque: Collection[Any] = ()  # the nodes with state that cannot be reached

    write: Callable[[Any], None] = pickle.Pickler.dump  # type: ignore[assignment]

    @cached_property
    def numbered(self) -> set[int]:
        """The nodes whose number is written in the pickle."""
        return set()

    def reducer_override(self, obj: Any) -> Any:
        if obj is node:
            return NotImplemented
        self.nodes.append(obj)
        if issubclass(type(obj), _FIXED) and shape_of(type(obj)) is not None:
            number = len(self.nodes) - 1
            self.numbered.add(number)
            return node, (number, *_fixed_items(obj))
        return _NEXT_NODE

    def shape(self, number: int) -> Shape | None:
        """How a node was recorded. None for those that are left alone."""
        if number in self._exceptions:
            return self._exceptions[number]
        return self._shapes[type(self.nodes[number])]

    def write_nodes(self, leave: Collection[int]) -> None:
        """Write the state of every node, and of the nodes met on the way, level by level."""
        self._shapes: dict[type, Shape | None] = {}
        self._exceptions: dict[int, Shape | None] = {}
        opaque: list[Any] = []
        done = 0
        while level := self.nodes[done:]:
            kinds = list(map(type, level))
            shapes = {kind: shape_of(kind) for kind in set(kinds)}
            self._shapes.update(shapes)
            pending = {kind for kind, shape in shapes.items() if shape is not None}
            numbers: tuple[int, ...] = ()
            dicts: tuple[Any, ...] = ()
            if len(level) >= _FEWEST_IN_BULK and not leave:
                simple = {kind for kind in pending if _is_only_a_dict(kind, shapes[kind])}
                is_simple = list(map(simple.__contains__, kinds))
                found = tuple(map(vars, compress(level, is_simple)))
                if {dict}.issuperset(map(type, found)) and not isinstance(self, FlatRecorder):
                    numbers = tuple(compress(count(done), is_simple))
                    dicts = found
                    pending -= simple
            others = compress(count(done), map(pending.__contains__, kinds)) if pending else ()
            states = list(self._states(others, leave, opaque))
            done += len(level)
            self.write((numbers, dicts, *states))
        self.opaque = opaque

    def _states(
        self, numbers: Iterable[int], leave: Collection[int], opaque: list[Any]
    ) -> Iterator[State]:
        for number in numbers:
            obj = self.nodes[number]
            shape = self._shapes[type(obj)]
            if shape is None or id(obj) in leave:
                self._exceptions[number] = None
                continue
            try:
                names, values = shape.read_attributes(obj)
                content = shape.content.read(obj)
            except Exception:
                self._exceptions[number] = Shape(type(obj), opaque=True)
                opaque.append(obj)
                continue
            if shape.opaque:
                opaque.append(obj)
            yield number, names, values, content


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
            self.numbered.add(len(self.nodes))
            self.nodes.append(obj)
        return self._numbers[id(obj)]

    def write(self, value: Any) -> None:  # type: ignore[override]
        # Tuples cannot be filled in later, so the innermost go first and the memo does the rest.
        ordered: list[Any] = []
        seen: set[int] = set()
        stack = [(value, False)]
        while stack:
            item, expanded = stack.pop()
            if expanded:
                ordered.append(item)
            elif issubclass(type(item), _FIXED) and id(item) not in seen:
                seen.add(id(item))
                stack.append((item, True))
                stack.extend((inner, False) for inner in _fixed_items(item))
        self.dump((*ordered, value))


def load(
    recorder: Recorder, image: Any, buffers: Iterable[Any], make_node: Callable[..., Any]
) -> tuple[list[Any], list[State], dict[int, Any]]:
    """The roots, the nodes' states and the memo. `make_node(number, *items)` gives each node."""
    file = BytesIO(image)
    loader = _Loader(file, buffers=buffers)
    implied = filterfalse(recorder.numbered.__contains__, count())
    loader.make_node = lambda *given: make_node(*given) if given else make_node(next(implied))
    values = []
    while file.tell() < len(image):
        value = loader.load()
        values.append(value[-1] if isinstance(recorder, FlatRecorder) else value)
    states: list[State] = []
    for numbers, dicts, *others in values[1:]:
        for number, attributes in zip(numbers, dicts, strict=True):
            states.append((number, tuple(attributes), tuple(attributes.values()), ()))
        states += others
    return list(values[0]), states, loader.memo.copy()


class _Loader(pickle.Unpickler):
    make_node: Callable[..., Any]

    def find_class(self, module: str, name: str) -> Any:
        return self.make_node

    def persistent_load(self, number: Any) -> Any:
        return self.make_node(number)


def _is_only_a_dict(kind: Any, shape: Shape | None) -> bool:
    """Whether `vars()` gives the whole state of such objects, and runs none of their code."""
    if shape is None or shape.opaque or shape.slots or shape.owns or not shape.has_dict:
        return False
    is_plain = shape.content is NO_CONTENT and not issubclass(kind, _FIXED)
    return is_plain and kind.__getattribute__ is object.__getattribute__


def _fixed_items(obj: Any) -> Iterable[Any]:
    return tuple.__iter__(obj) if issubclass(type(obj), tuple) else frozenset.__iter__(obj)
