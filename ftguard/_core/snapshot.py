"""A saved state: taken once, under checksums; restored in place, or copied."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pickle import loads
from typing import Any, Self

from ftguard._core.held import Damaged, HeldOnce, HeldTwice, checksum, hold_each
from ftguard._core.objects import Adapter, Resource
from ftguard._core.objects.adapter import refill_dict
from ftguard._core.objects.containers import refill_bytearray, refill_list, refill_set
from ftguard._core.rebinding import LINKS, rebound
from ftguard._core.recorder import Recorder, State, load, record
from ftguard._core.reporter import Reporter
from ftguard._core.shield import shielded
from ftguard.errors import CorruptState

_MOST_HELD_TWICE = 256 * 1024


class Snapshot(Resource):
    """`opaque` lists the objects met that cannot be restored; `shared`, those a copy shares."""

    __slots__ = ("_buffers", "_image", "_recorder", "_reporter", "opaque", "shared")

    _image: HeldTwice | HeldOnce
    _buffers: Collection[HeldOnce]

    def __init__(
        self,
        *roots: Any,
        reporter: Reporter | None = None,
        leave: Collection[int] = (),
        hashed: Collection[HeldOnce] = (),
    ) -> None:
        """Save `roots` and all they reach, except the objects whose ids are in `leave`.

        `hashed` are the arrays among them that have their checksums already.
        """
        self.adopt(record(roots, leave), reporter, hashed)

    def adopt(
        self, recorder: Recorder, reporter: Reporter | None, hashed: Collection[HeldOnce]
    ) -> Self:
        """Take over a record. A guard's entry makes that first, and only then a snapshot."""
        if recorder.held is None:
            self._hold(recorder.chunks, recorder.buffers, hashed)
        else:
            self._image = recorder.held
            self._buffers = ()
        self._recorder = recorder
        self._reporter = reporter
        self.opaque = recorder.opaque
        self.shared: list[Any] = []
        return self

    def _hold(self, chunks: list[Any], buffers: list[Any], hashed: Collection[HeldOnce]) -> None:
        """Hash everything large before any of it is copied."""
        self._buffers = hold_each([buffer.raw() for buffer in buffers], hashed)
        if sum(map(len, chunks)) <= _MOST_HELD_TWICE:
            image = b"".join(chunks)
            self._image = HeldTwice(checksum(image), image)
        else:
            self._image = HeldOnce([memoryview(chunk) for chunk in chunks])
            self._image.take_copy()
        for each in self._buffers:
            each.take_copy()
        for buffer in buffers:
            buffer.release()  # an object cannot be resized while it is viewed
        chunks.clear()

    def discard(self) -> None:
        """Free the saved state now, whoever still refers to the snapshot."""
        del self._image, self._buffers, self._recorder

    def restore(self) -> list[Any]:
        """Put every object back as it was, in place. Returns the roots."""
        with shielded():
            try:
                return self._from_intact_state(self._restore)
            except (KeyboardInterrupt, SystemExit):
                self._from_intact_state(
                    self._restore
                )  # half a rollback is worse than a late Ctrl-C
                raise

    def copy(self, *, share_opaque: bool = False) -> list[Any]:
        """The roots as they were, as new objects. Resources and constants are shared."""
        image = self._recorder.held
        if image is not None and image.spare == image.data:
            try:
                roots = loads(image.data)
            except Exception:
                pass  # the way below finds out why
            else:
                if checksum(image.data) == image.checksum:
                    return list(roots)
        return self._from_intact_state(lambda: self._copy(share_opaque))

    def _from_intact_state(self, action: Callable[[], list[Any]]) -> list[Any]:
        """Repeat `action` until the saved state was intact both before it and after."""
        self._mend()
        while True:
            try:
                roots = action()
            except Exception:
                if not self._mend():
                    raise
            else:
                if not self._mend():
                    return roots

    def _mend(self) -> bool:
        try:
            was_hit = self._image.mend()
            for buffer in self._buffers:
                was_hit |= buffer.mend()
        except Damaged:
            raise CorruptState(
                "the saved state is damaged beyond repair: its memory was hit, or another thread "
                "wrote to a large buffer while it was being saved. Treat the arguments as lost, "
                "and rebuild them from their source.",
                guard=self._reporter.name if self._reporter else None,
            ) from None
        if was_hit and self._reporter:
            self._reporter.emit("repaired", what="saved state")
        return was_hit

    def _load(self, make_node: Callable[..., Any]) -> tuple[list[Any], list[State], dict[int, Any]]:
        buffers = [memoryview(each.data).toreadonly() for each in self._buffers]
        return load(self._recorder, self._image.data, buffers, make_node)

    def _pairs(self, loaded: dict[int, Any]) -> list[tuple[Any, Any]]:
        """Each object that was saved, with what was loaded in its place; inner tuples first."""
        saved = dict(self._recorder.memo.copy().values())
        return [(saved[place], copy) for place, copy in loaded.items()]

    def _restore(self) -> list[Any]:
        nodes, adapter_at = self._recorder.nodes, self._recorder.adapter
        originals: dict[int, Any] = {}  # by the id of what was loaded in their place
        markers: list[_Marker] = []

        def make_marker(number: int, *items: Any) -> object:
            marker = _Marker(number, items)
            markers.append(marker)
            originals[id(marker)] = nodes[number]
            return marker

        def real(items: Collection[Any]) -> list[Any]:
            return list(map(originals.get, map(id, items), items))

        roots, states, memo = self._load(make_marker)
        pairs = self._pairs(memo)
        plain = [(obj, copy) for obj, copy in pairs if type(obj) is type(copy)]
        originals.update((id(copy), obj) for obj, copy in plain)
        # What cannot be changed by a program can still be hit. Then a sound one takes its place.
        for obj, copy in pairs:
            kind = type(copy)
            if kind in (str, bytes) and obj != copy:
                originals[id(copy)] = copy
            elif kind is tuple and not _has_items(obj, real(copy)):
                originals[id(copy)] = tuple(real(copy))
            elif kind is _Marker and copy.items and isinstance(obj, tuple):
                adapter = adapter_at(copy.number)
                if adapter is not None and not _has_items(obj, real(copy.items)):
                    originals[id(copy)] = _rebuilt(obj, adapter, real(copy.items))
        # Attributes go back before any dict or set does, since keys may hash by them.
        for obj, copy in plain:
            if type(obj) is list:
                refill_list(obj, real(copy))
            elif type(obj) is bytearray:
                refill_bytearray(obj, copy)
        adapted = [(adapter, state) for state in states if (adapter := adapter_at(state[0]))]
        for adapter, (number, names, values, _) in adapted:
            adapter.write_attributes(nodes[number], names, real(values))
        for obj, copy in plain:
            if type(obj) is dict:
                refill_dict(obj, real(copy), real(copy.values()))
            elif type(obj) is set:
                refill_set(obj, real(copy))
        for adapter, (number, _, _, content) in reversed(adapted):
            adapter.write(nodes[number], real(content))
        return real(roots)

    def _copy(self, share_opaque: bool) -> list[Any]:
        nodes, adapter_at = self._recorder.nodes, self._recorder.adapter
        made: dict[int, Any] = {}  # by the id of the original
        blanks: dict[int, tuple[Any, Adapter]] = {}

        def copy_of(obj: Any) -> Any:
            return made.get(id(obj), obj)

        def make_copy(number: int, *items: Any) -> Any:
            obj, adapter = nodes[number], adapter_at(number)
            if id(obj) in made:
                return made[id(obj)]
            copy = obj
            if adapter is not None and not (share_opaque and adapter.opaque):
                try:
                    copy = adapter.blank(obj, items)
                    blanks[number] = copy, adapter
                except Exception:
                    if not issubclass(type(obj), tuple):
                        self.shared.append(obj)
            else:
                copy = rebound(obj, copy_of)
            made[id(obj)] = copy
            return copy

        roots, states, memo = self._load(make_copy)
        has_links = not LINKS.isdisjoint(map(type, nodes))
        if has_links and states:
            pairs = self._pairs(memo)
            made.update((id(obj), copy) for obj, copy in pairs if type(obj) is type(copy))
        states = [state for state in states if state[0] in blanks]
        for number, names, values, _ in states:
            blank, adapter = blanks[number]
            if has_links:
                values = tuple(rebound(value, copy_of) for value in values)
            adapter.write_attributes(blank, names, values)
        for number, _, _, content in reversed(states):
            blank, adapter = blanks[number]
            adapter.write(blank, content)
        return roots


class _Marker:
    """What a rollback loads in a node's place."""

    __slots__ = ("items", "number")

    def __init__(self, number: int, items: tuple[Any, ...]) -> None:
        self.number = number
        self.items = items


def _has_items(obj: tuple[Any, ...], items: list[Any]) -> bool:
    """Numbers are loaded as new objects; everything else in `items` is an original."""
    for held, saved in zip(tuple.__iter__(obj), items, strict=True):
        if held is not saved:
            is_number = type(saved) in (int, float)
            if not is_number or (held != saved and (held == held or saved == saved)):
                return False
    return True


def _rebuilt(obj: Any, adapter: Adapter, items: list[Any]) -> Any:
    try:
        sound = adapter.blank(obj, items)
        adapter.write_attributes(sound, *adapter.read_attributes(obj))
    except Exception:  # a native tuple type that only its own library can make
        return obj
    return sound
