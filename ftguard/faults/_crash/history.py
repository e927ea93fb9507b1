"""What a run did to its files, and which of those changes a power cut could still undo.

Files and folders are numbered nodes, as in a file system, so that a change to a file's data
follows the file through renames. Node 0 is the trial's root.
"""

from __future__ import annotations

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ftguard.faults._crash.places import Place

ROOT = 0


@dataclass
class Node:
    """A file, folder or symbolic link, as it was when the run began or when the run made it."""

    mode: int
    content: bytes = b""  # of a symbolic link, its target
    entries: dict[str, int] = field(default_factory=dict)

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)


class Entry(NamedTuple):
    """A name in a folder, and the node that it leads to from now on, if any."""

    folder: int
    name: str
    node: int | None


@dataclass(frozen=True)
class Change:
    node: int  # the one that must be synced for the change to last
    path: str  # of that node, at the time
    place: Place


@dataclass(frozen=True)
class Write(Change):
    offset: int
    data: bytes
    synced: bool = False  # as with O_SYNC


@dataclass(frozen=True)
class Resize(Change):
    size: int


@dataclass(frozen=True)
class NameChange(Change):
    """A creation, rename or removal. Its entries change together or not at all."""

    entries: tuple[Entry, ...]
    description: str


@dataclass(frozen=True)
class Sync(Change):
    everything: bool = False


@dataclass
class History:
    root: str
    nodes: list[Node] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    with_data: set[int] = field(default_factory=set)  # the nodes whose bytes were recorded

    def in_trial(self, count: int | None = None) -> set[int]:
        """The nodes that are in the trial's root at some time in the first `count` changes."""
        children = {number: set(node.entries.values()) for number, node in enumerate(self.nodes)}
        for change in self.changes[:count]:
            if isinstance(change, NameChange):
                for entry in change.entries:
                    if entry.node is not None:
                        children[entry.folder].add(entry.node)
        reached, waiting = {ROOT}, [ROOT]
        while waiting:
            found = children[waiting.pop()] - reached
            reached |= found
            waiting += found
        return reached

    def touches_trial(self) -> bool:
        """Whether any change is in the trial's root, the only place where one can be lost."""
        changed = {change.node for change in self.changes if not isinstance(change, Sync)}
        for change in self.changes:
            if isinstance(change, NameChange):
                changed.update(entry.folder for entry in change.entries)
        return not changed.isdisjoint(self.in_trial())

    def unsynced(self, count: int | None = None) -> list[int]:
        """Of the first `count` changes, the indexes of those that are not yet on the disk."""
        waiting: defaultdict[int, set[int]] = defaultdict(set)
        needs = self.prerequisites(count)

        def settle(indexes: Iterable[int]) -> None:
            todo = list(indexes)
            while todo:
                index = todo.pop()
                if index in waiting[self.changes[index].node]:
                    waiting[self.changes[index].node].remove(index)
                    todo += needs.get(index, ())

        for index, change in enumerate(self.changes[:count]):
            earlier = waiting[change.node]
            if isinstance(change, Sync) and change.everything:
                waiting.clear()
            elif isinstance(change, Sync):
                settle(earlier)
            elif isinstance(change, Write) and change.synced:
                settle(each for each in earlier if isinstance(self.changes[each], Resize))
            else:
                earlier.add(index)
        inside = self.in_trial(count)
        return sorted(index for node in inside & waiting.keys() for index in waiting[node])

    def prerequisites(self, count: int | None = None) -> dict[int, list[int]]:
        """For each change of names, the earlier ones without which it cannot reach the disk."""
        latest: dict[tuple[int, str] | None, int] = {}
        needs = {}
        for index, change in enumerate(self.changes[:count]):
            if isinstance(change, NameChange):
                keys = list(self._ordering_keys(change))
                needs[index] = [latest[key] for key in keys if key in latest]
                latest.update(dict.fromkeys(keys, index))
        return needs

    def _ordering_keys(self, change: NameChange) -> Iterator[tuple[int, str] | None]:
        is_move = len(change.entries) > 1
        for entry in change.entries:
            yield entry.folder, entry.name
            if is_move and entry.node is not None and self.nodes[entry.node].is_folder:
                yield None  # moves of folders stay in order, or two could end up in each other
