"""Builds the history of a run from its file calls, while the calling thread is stopped."""

from __future__ import annotations

import os
import stat
from dataclasses import replace

from ftguard.faults._crash.file_calls import Effect, FileCall
from ftguard.faults._crash.history import Entry, History, NameChange, Node, Resize, Sync, Write
from ftguard.faults._crash.places import Place

_LARGEST_FILE = 1 << 30


class Recorder:
    """Without `keeps_data`, the history tells only what was synced."""

    def __init__(self, folder: str, keeps_data: bool) -> None:
        self.mapped: dict[int, str] = {}
        self._folder, self._keeps_data = folder, keeps_data
        self._history = History(os.path.dirname(folder))
        self._numbers: dict[tuple[int, int], int] = {}  # by device and inode
        self._listed: set[int] = set()
        self._mappings: dict[int, tuple[int, bytes, Place]] = {}  # descriptor, last content, line
        self._adopt(self._history.root)

    def is_inside(self, path: str) -> bool:
        return f"{path}/".startswith(f"{self._history.root}/")

    def before(self, call: FileCall) -> None:
        self._look_at_mappings()
        if call.effect in (Effect.WRITE, Effect.RESIZE, Effect.ALLOCATE, Effect.MAP):
            self._node(call.handle)  # while it has its old content

    def after(self, call: FileCall, result: int, place: Place) -> None:
        if is_sqlite_index(call.path):
            return
        changes, path = self._history.changes, self._shown(call.path)
        handle = call.handle_after(result)
        match call.effect:
            case Effect.WRITE:
                data = self._read(handle, call.offset, result)
                write = Write(self._node(handle), path, place, call.offset, data, call.synced)
                changes.append(write)
            case Effect.RESIZE | Effect.ALLOCATE:
                node, size = self._node(handle), os.stat(handle).st_size
                self._check_size(handle, size)
                changes.append(Resize(node, path, place, size))
                if call.moves_data:
                    changes.append(Write(node, path, place, 0, self._read(handle)))
            case Effect.CREATE:
                self._name(place, f"the creation of {path}", {call.path: self._new(handle)})
            case Effect.CREATE_UNNAMED:
                self._new(handle)
            case Effect.LINK:
                self._name(place, f"the creation of {path}", {call.path: self._adopt(call.path)})
            case Effect.REMOVE:
                self._name(place, f"the removal of {path}", {call.path: None})
            case Effect.RENAME:
                self._rename(call, place)
            case Effect.SYNC:
                changes.append(Sync(self._node(handle), path, place))
            case Effect.SYNC_ALL:
                changes.append(Sync(0, path, place, everything=True))
            case Effect.METADATA:
                self._history.nodes[self._node(handle)].mode = _status(handle).st_mode
            case Effect.MAP:
                self._map(self._node(handle), call, place)

    @property
    def count(self) -> int:
        return len(self._history.changes)

    def finish(self) -> History:
        """The history, without the data of files that never came into the trial's root."""
        self._look_at_mappings()
        for descriptor, _, _ in self._mappings.values():
            os.close(descriptor)
        history = self._history
        inside = history.with_data = history.in_trial() if self._keeps_data else set()
        for index, change in enumerate(history.changes):
            if isinstance(change, Write) and change.node not in inside:
                history.changes[index] = replace(change, data=b"")
        for number, node in enumerate(history.nodes):
            if number not in inside:
                node.content = b""
        return history

    def _rename(self, call: FileCall, place: Place) -> None:
        description = f"the rename of {self._shown(call.source)} to {self._shown(call.path)}"
        # The old name is still there after an exchange, or if both were links to one file.
        names = {
            path: self._adopt(path) if os.path.lexists(path) else None
            for path in (call.path, call.source)
        }
        self._name(place, description, names)

    def _name(self, place: Place, description: str, names: dict[str, int | None]) -> None:
        """The change lasts once the first of these folders that is inside the root is synced."""
        entries = tuple(
            Entry(self._node(os.path.dirname(path)), os.path.basename(path), node)
            for path, node in names.items()
        )
        folder = os.path.dirname(min(names, key=lambda path: not self.is_inside(path)))
        change = NameChange(self._node(folder), self._shown(folder), place, entries, description)
        self._history.changes.append(change)

    def _node(self, path: str) -> int:
        found = _status(path)
        number = self._numbers.get((found.st_dev, found.st_ino))
        return self._new(path, is_old=True) if number is None else number

    def _new(self, path: str, *, is_old: bool = False) -> int:
        found = _status(path)
        node, number = Node(found.st_mode), len(self._history.nodes)
        if stat.S_ISLNK(found.st_mode):
            node.content = os.fsencode(os.readlink(path))
        elif stat.S_ISREG(found.st_mode) and found.st_size:
            is_wanted = found.st_size < _LARGEST_FILE or self.is_inside(os.path.realpath(path))
            node.content = self._read(path) if is_wanted else b""
        if not is_old:
            self._listed.add(number)
        self._history.nodes.append(node)
        self._numbers[found.st_dev, found.st_ino] = number
        return number

    def _adopt(self, path: str) -> int:
        """The node at this path; inside the root, with all that was in it before the run."""
        number = self._node(path)
        node = self._history.nodes[number]
        if node.is_folder and self.is_inside(path) and os.access(path, os.R_OK | os.X_OK):
            paths = {name: os.path.join(path, name) for name in os.listdir(path)}
            entries = {name: self._adopt(p) for name, p in paths.items() if not is_sqlite_index(p)}
            if number not in self._listed:
                self._listed.add(number)
                node.entries = entries
        return number

    def _map(self, node: int, call: FileCall, place: Place) -> None:
        self.mapped[node] = self._shown(call.path)
        if self._keeps_data and node not in self._mappings:
            descriptor = os.open(call.handle, os.O_RDONLY)
            self._mappings[node] = descriptor, self._read(call.handle), place

    def _look_at_mappings(self) -> None:
        """Stores to a mapped file make no call, so they count as one write of the whole file."""
        for node, (descriptor, last, place) in self._mappings.items():
            content = self._read(f"/proc/self/fd/{descriptor}")
            if content != last:
                self._mappings[node] = descriptor, content, place
                self._history.changes.append(Write(node, self.mapped[node], place, 0, content))

    def _read(self, path: str, offset: int = 0, length: int | None = None) -> bytes:
        if not self._keeps_data:
            return b""
        with open(path, "rb") as file:
            if length is None:
                length = os.fstat(file.fileno()).st_size
            self._check_size(path, offset + length)
            file.seek(offset)
            return file.read(length)

    def _check_size(self, path: str, size: int) -> None:
        if size > _LARGEST_FILE and self._keeps_data and self.is_inside(os.path.realpath(path)):
            raise ValueError(
                f'fault="power" keeps the files in memory, and {os.path.realpath(path)} has '
                f"{size:,} bytes; test the job with files under 1 GiB"
            )

    def _shown(self, path: str) -> str:
        return os.path.relpath(path, self._folder) if self.is_inside(path) else path


def is_sqlite_index(path: str) -> bool:
    """SQLite never syncs the index of its write-ahead log, and builds it anew after a crash."""
    return path.endswith("-shm") and os.path.exists(path.removesuffix("-shm"))


def _status(path: str) -> os.stat_result:
    return os.stat(path, follow_symlinks=path.startswith("/proc/"))
