"""Writes an object graph as a pickle in which only plain data appears.

The C pickler does the lists, dicts and sets, and its memo remembers the originals. Every other
object becomes a numbered node whose state follows later, so long chains need no deep recursion.
Large buffers stay outside the pickle, as views of the live objects.
"""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from io import BytesIO
from itertools import compress, count, filterfalse
from types import FunctionType
from typing import Any

from ftguard._core.held import HeldTwice, checksum
from ftguard._core.objects import Adapter, adapter_of, adapter_of_type
from ftguard._core.objects.basic import Unreadable

PROTOCOL = 5
_FIXED = (tuple, frozenset)  # their items cannot be filled in later
_SMALL = 2048  # bytes of pickle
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


def record(
    roots: Any, leave: Collection[int] = (), on_change: Callable[[], None] | None = None
) -> Recorder:
    """Record `roots` and all they reach, except the state of objects whose ids are in `leave`.

    With `on_change`, small and plain data is read a second time, which shows a hit on the pickle
    before it had its checksum. It is called if the two differ: there is no telling which is right.
    """
    recorder: Recorder | None
    try:
        # For plain data, these three steps are the time in which it is unprotected.
        recorder = _ready.pop()
        recorder.dump(roots)
        first = checksum(recorder.chunks[0])
        if not recorder.nodes and len(recorder.chunks) == 1 and not recorder.buffers:
            image = recorder.chunks[0]
            if on_change and len(image) <= _SMALL and pickle.dumps(roots, PROTOCOL) != image:
                on_change()
            recorder.held = HeldTwice(first, image)
            return recorder
    except (IndexError, RuntimeError):  # no pickler is ready, or `_complete` must try another way
        recorder = None
    finally:
        _ready.append(_new(Recorder))
    return _complete(recorder, roots, leave)


def record_briefly(roots: Any) -> Recorder | bytes:
    """A record that nothing will be restored from. For small, plain data it is the pickle alone."""
    recorder: Recorder | None
    try:
        recorder = _ready.pop()
        recorder.dump(roots)
    except (IndexError, RuntimeError):
        recorder = None
    if recorder is None or recorder.nodes or len(recorder.chunks) > 1 or recorder.buffers:
        _ready.append(_new(Recorder))
        recorder = _complete(recorder, roots, ())
        is_plain = len(recorder.chunks) == 1 and not recorder.buffers
        return recorder.chunks[0] if is_plain else recorder
    image: bytes = recorder.chunks.pop()
    recorder.clear_memo()
    # A pickler keeps its tables at the largest size that they have had.
    _ready.append(recorder if len(image) <= _SMALL else _new(Recorder))
    return image


def _complete(recorder: Recorder | None, roots: Any, leave: Collection[int]) -> Recorder:
    """Write the nodes after the roots; or, with no recorder that has dumped them, everything."""
    try:
        if recorder is None:
            recorder = _new(Recorder)
            recorder.dump(roots)
        recorder.write_nodes(leave)
    except RuntimeError:  # nested too deeply, or another thread resized a container
        recorder = _new(FlatRecorder)
        recorder.write(roots)
        recorder.write_nodes(leave)
    return recorder


def _new(kind: type[Recorder]) -> Recorder:
    chunks = _Chunks()
    buffers: list[pickle.PickleBuffer] = []
    recorder = kind(chunks, PROTOCOL, True, buffers.append)
    recorder.chunks = chunks
    recorder.buffers = buffers
    recorder.nodes = []
    recorder.held = None
    return recorder


class Recorder(pickle.Pickler):
    """What `record()` makes."""

    __slots__ = ("__dict__", "buffers", "chunks", "held", "nodes")

    chunks: list[Any]  # the pickle, in pieces
    buffers: list[pickle.PickleBuffer]
    nodes: list[Any]
    held: HeldTwice | None  # the whole record, if that is one chunk: 64 KB or so at most
    opaque: Collection[Any] = ()  # the nodes with state that cannot be reached
    kinds: Collection[type] = ()  # of the nodes
    _latest_kind: type | None = None

    write: Callable[[Any], None] = pickle.Pickler.dump  # type: ignore[assignment]

    @cached_property
    def numbered(self) -> set[int]:
        """The nodes whose number is written in the pickle."""
        return set()

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not self._latest_kind:  # long runs of one type are common
            if obj is node:
                return NotImplemented
            if issubclass(type(obj), _FIXED) and adapter_of(obj).has_state:
                number = len(self.nodes)
                self.nodes.append(obj)
                self.numbered.add(number)
                return node, (number, *_fixed_items(obj))
            self._latest_kind = None if type(obj) is FunctionType else type(obj)
        self.nodes.append(obj)
        return _NEXT_NODE

    def adapter(self, number: int) -> Adapter | None:
        """What a node was recorded with. None for those that are left alone."""
        return self._by_number.get(number) or self._by_type.get(type(self.nodes[number]))

    def write_nodes(self, leave: Collection[int]) -> None:
        """Write the state of every node, and of the nodes met on the way, level by level."""
        self._by_type: dict[type, Adapter] = {}  # for the nodes that were written in bulk
        self._by_number: dict[int, Adapter] = {}
        self.in_bulk: list[Sequence[int]] = []  # for each level, the numbers of those nodes
        self.kinds = kinds_met = set()
        opaque: list[Any] = []
        self.opaque = opaque
        done = 0
        while level := self.nodes[done:]:
            kinds = set(map(type, level))
            kinds_met |= kinds
            adapters = {kind: adapter_of_type(kind) for kind in kinds}
            pending = {kind for kind, each in adapters.items() if each.has_state or each.varies}
            numbers: Sequence[int] = range(done, done + len(level))
            done += len(level)
            simple: set[type] = set()
            if len(level) >= _FEWEST_IN_BULK and not leave and type(self) is Recorder:
                simple = {kind for kind in pending if _is_only_a_dict(kind, adapters[kind])}
            dicts = tuple(map(vars, _of_kinds(level, level, simple, kinds)))
            if not {dict}.issuperset(map(type, dicts)):  # a subclass would have state of its own
                simple, dicts = set(), ()
            self._by_type.update((kind, adapters[kind]) for kind in simple)
            self.in_bulk.append(_of_kinds(numbers, level, simple, kinds))
            others = _of_kinds(numbers, level, pending - simple, kinds)
            self.write((dicts, *self._states(others, leave, opaque)))

    def _states(
        self, numbers: Iterable[int], leave: Collection[int], opaque: list[Any]
    ) -> Iterator[State]:
        for number in numbers:
            obj = self.nodes[number]
            try:
                adapter = adapter_of(obj)
                if not adapter.has_state or id(obj) in leave:
                    continue
                names, values = adapter.read_attributes(obj)
                content = adapter.read(obj)
            except Exception:
                adapter, names, values, content = Unreadable(type(obj)), (), (), ()
            self._by_number[number] = adapter
            if adapter.opaque:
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

    def write(self, value: Any) -> None:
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


# Making a pickler takes longer than pickling a small list, and until then the list is unprotected.
# So each is made ahead of its use.
_ready = deque((_new(Recorder) for _ in range(8)), maxlen=8)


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
    for level, (dicts, *others) in enumerate(values[1:]):
        for number, attributes in zip(recorder.in_bulk[level], dicts, strict=True):
            states.append((number, tuple(attributes), tuple(attributes.values()), ()))
        states += others
    return list(values[0]), states, loader.memo.copy()


class _Loader(pickle.Unpickler):
    make_node: Callable[..., Any]

    def find_class(self, module: str, name: str) -> Any:
        return self.make_node

    def persistent_load(self, number: Any) -> Any:
        return self.make_node(number)


def _of_kinds(
    items: Sequence[Any], level: list[Any], wanted: set[type], kinds: set[type]
) -> Sequence[Any]:
    """The items that stand beside a node of a wanted type. `kinds` are all the types there."""
    if wanted == kinds:
        return items
    return list(compress(items, map(wanted.__contains__, map(type, level)))) if wanted else ()


def _is_only_a_dict(kind: Any, adapter: Adapter) -> bool:
    """Whether `vars()` gives the whole state of such objects, and runs none of their code."""
    is_plain = adapter.only_dict and not issubclass(kind, _FIXED)
    return is_plain and kind.__getattribute__ is object.__getattribute__


def _fixed_items(obj: Any) -> Iterable[Any]:
    return tuple.__iter__(obj) if issubclass(type(obj), tuple) else frozenset.__iter__(obj)
