"""A saved state: taken once, checksummed and held twice; restored in place, or copied."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from copy import deepcopy
from io import BytesIO
from typing import Any
from zlib import crc32

from ftguard._core.contents import refill_bytearray, refill_dict, refill_list, refill_set
from ftguard._core.rebinding import LINKS, rebound
from ftguard._core.recorder import PROTOCOL, FlatRecorder, Loader, Recorder, State
from ftguard._core.reporter import Reporter
from ftguard._core.resources import Resource
from ftguard._core.shapes import Shape
from ftguard._core.shield import shielded
from ftguard.errors import CorruptState

# A recorder that has dumped the roots, what `dump` returned, its file, and what that then held.
Begun = tuple[Recorder, None, BytesIO, bytes]


class Snapshot(Resource):
    """`opaque` lists the objects met that cannot be restored; `shared`, those a copy shares."""

    __slots__ = (
        "_checksum",
        "_first",
        "_recorder",
        "_reporter",
        "_second",
        "opaque",
        "shared",
    )

    def __init__(
        self,
        *roots: Any,
        reporter: Reporter | None = None,
        leave: Collection[int] = (),
        begun: Begun | None = None,
    ) -> None:
        """Save `roots` and all they reach, except the objects whose ids are in `leave`."""
        self._reporter = reporter
        self.shared: list[Any] = []
        if begun is not None:
            recorder, _, file, head = begun
            with suppress(RuntimeError):
                self._finish(recorder, file, leave)
                if self._first.startswith(head):
                    return
                self._report_repair()  # the buffer was hit before it had a checksum
        try:
            (recorder := Recorder(file := BytesIO(), PROTOCOL)).record(roots)
            self._finish(recorder, file, leave)
        except RuntimeError:  # nested too deeply, or another thread resized a container
            (recorder := FlatRecorder(file := BytesIO(), PROTOCOL)).record(roots)
            self._finish(recorder, file, leave)

    def _finish(self, recorder: Recorder, file: BytesIO, leave: Collection[int]) -> None:
        self.opaque: list[Any] = recorder.record_nodes(leave)
        self._recorder, image = recorder, file.getvalue
        # Both copies and the checksum are made on one line: no upset can fall between them.
        self._first, self._second, self._checksum = image(), bytearray(image()), crc32(image())

    def restore(self) -> list[Any]:
        """Put every object back as it was, in place. Returns the roots."""
        with shielded():
            try:
                return self._restore()
            except (KeyboardInterrupt, SystemExit):
                self._restore()  # half a rollback is worse than a late Ctrl-C
                raise

    def _restore(self) -> list[Any]:
        nodes = vars(self._recorder).get("nodes", ())
        originals: dict[int, Any] = {}  # by the id of what was loaded in their place
        markers: list[object] = []

        def make_marker(number: int, *items: Any) -> object:
            markers.append(marker := object())
            originals[id(marker)] = nodes[number][0]
            return marker

        def real(items: Collection[Any]) -> list[Any]:
            return list(map(originals.get, map(id, items), items))

        loader, roots, states = self._load(make_marker)
        pairs = self._pairs(loader)
        originals.update((id(copy), obj) for obj, copy in pairs)
        # Attributes go back before any dict or set does, since keys may hash by them.
        for obj, copy in pairs:
            if type(obj) is list:
                refill_list(obj, real(copy))
            elif type(obj) is bytearray:
                refill_bytearray(obj, copy)
        for number, names, values, _ in states:
            obj, shape = nodes[number]
            shape.write_attributes(obj, names, real(values))
        for obj, copy in pairs:
            if type(obj) is dict:
                refill_dict(obj, real(copy), real(copy.values()))
            elif type(obj) is set:
                refill_set(obj, real(copy))
        for number, _, _, content in reversed(states):
            obj, shape = nodes[number]
            shape.content.write(obj, real(content))
        return [tuple(real(root)) if type(root) is tuple else real([root])[0] for root in roots]

    def copy(self, *, share_opaque: bool = False) -> list[Any]:
        """The roots as they were, as new objects. Resources and constants are shared."""
        nodes = vars(self._recorder).get("nodes", ())
        made: dict[int, Any] = {}  # by the id of the original
        blanks: dict[int, tuple[Any, Shape]] = {}

        def copy_of(obj: Any) -> Any:
            return made.get(id(obj), obj)

        def make_copy(number: int, *items: Any) -> Any:
            obj, shape = nodes[number]
            if id(obj) in made:
                return made[id(obj)]
            copy = obj
            if shape is not None and not (share_opaque and shape.opaque):
                try:
                    copy = deepcopy(obj) if shape.opaque else shape.blank(obj, items)
                    blanks[number] = copy, shape
                except Exception:
                    if not issubclass(type(obj), tuple):
                        self.shared.append(obj)
            else:
                copy = rebound(obj, copy_of)
            made[id(obj)] = copy
            return copy

        loader, roots, states = self._load(make_copy, made, blanks)
        if not states:
            return roots
        if any(type(obj) in LINKS for obj, _ in nodes):
            made.update((id(obj), copy) for obj, copy in self._pairs(loader))
        states = [state for state in states if state[0] in blanks]
        for number, names, values, _ in states:
            blank, shape = blanks[number]
            linked = [rebound(value, copy_of) for value in values]
            shape.write_attributes(blank, names, linked)
        for number, _, _, content in reversed(states):
            blank, shape = blanks[number]
            shape.content.write(blank, content)
        return roots

    def _pairs(self, loader: Loader) -> list[tuple[Any, Any]]:
        """Each plain object that was saved, with what was loaded in its place."""
        saved = dict(self._recorder.memo.copy().values())
        loaded: dict[int, Any] = loader.memo.copy()
        return [(saved[at], copy) for at, copy in loaded.items() if type(saved[at]) is type(copy)]

    def _load(self, make_node: Any, *made: dict[Any, Any]) -> tuple[Loader, list[Any], list[State]]:
        """Load from a copy that is intact both before and after. A new try empties `made`."""
        while True:
            loader = Loader(self._first, make_node, isinstance(self._recorder, FlatRecorder))
            if loader.image() == self._second:
                try:
                    loaded = loader.load_all()
                    if loader.image() == self._second:
                        return loader, *loaded
                except Exception:
                    if loader.image() == self._second:
                        raise
            self._repair()
            for each in made:
                each.clear()

    def _repair(self) -> None:
        intact = [each for each in (self._first, self._second) if crc32(each) == self._checksum]
        if not intact:
            raise CorruptState(
                "both copies of the saved state are damaged, so it cannot be restored. "
                "Treat the arguments as lost, and rebuild them from their source.",
                guard=self._reporter.name if self._reporter else None,
            )
        self._first, self._second = bytes(intact[0]), bytearray(intact[0])
        self._report_repair()

    def _report_repair(self) -> None:
        if self._reporter:
            self._reporter.emit("repaired", what="saved state")
