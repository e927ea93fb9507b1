"""The state of a trial's files when some changes never reached the disk, and putting it there."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import NamedTuple

from ftguard.faults._crash.history import ROOT, History, NameChange, Resize, Write

SECTOR = 512


class Fate(Enum):
    """What became of a change. All but a write can only be lost."""

    LOST = "was lost"
    CUT = "was cut short"
    TORN = "was torn"
    BLANK = "left only zeros"  # the file's new size reached the disk, and the data did not


Loss = Mapping[int, Fate]  # by the index of the change


class Item(NamedTuple):
    node: int
    content: bytes


State = dict[str, Item]  # by path from the root; a folder comes before what is in it


def possible(history: History, loss: Loss, unsynced: list[int]) -> dict[int, Fate]:
    """The loss, without what was synced, and with the changes of names that depend on it."""
    needs = history.prerequisites(max(unsynced, default=0) + 1)
    fates: dict[int, Fate] = {}
    for index in unsynced:
        if index in loss and isinstance(history.changes[index], Write):
            fates[index] = loss[index]
        elif index in loss or any(each in fates for each in needs.get(index, ())):
            fates[index] = Fate.LOST
    return fates


def state_after(history: History, loss: Loss, count: int | None = None) -> State:
    """What the first `count` changes leave, given a loss that is `possible`."""
    contents: dict[int, bytearray] = {}
    with_data = history.with_data
    folders = [dict(node.entries) for node in history.nodes]
    for index, change in enumerate(history.changes[:count]):
        fate = loss.get(index)
        if fate is Fate.LOST:
            continue
        if isinstance(change, NameChange):
            for folder, name, node in change.entries:
                if node is None:
                    folders[folder].pop(name, None)
                else:
                    folders[folder][name] = node
        elif isinstance(change, Write | Resize) and change.node in with_data:
            if change.node not in contents:
                contents[change.node] = bytearray(history.nodes[change.node].content)
            _change_data(contents[change.node], change, fate)

    def items(folder: int, prefix: str) -> Iterator[tuple[str, Item]]:
        for name, node in sorted(folders[folder].items()):
            content = bytes(contents[node]) if node in contents else history.nodes[node].content
            yield prefix + name, Item(node, content)
            yield from items(node, f"{prefix}{name}/")

    return dict(items(ROOT, ""))


def _change_data(content: bytearray, change: Write | Resize, fate: Fate | None) -> None:
    if isinstance(change, Resize):
        del content[change.size :]
        _extend(content, change.size)
        return
    start, length = change.offset, len(change.data)
    if fate is Fate.CUT:
        length //= 2
    _extend(content, start + length)
    if fate is Fate.BLANK:
        return
    spans = _torn_spans(start, length) if fate is Fate.TORN else [(0, length)]
    for first, last in spans:
        content[start + first : start + last] = change.data[first:last]


def _torn_spans(offset: int, length: int) -> list[tuple[int, int]]:
    """The parts of a torn write that arrive: all but a stretch in the middle, or the start."""
    edges = range(-offset % SECTOR or SECTOR, length, SECTOR)
    if len(edges) < 2:
        return [(edges[0] if edges else length // 2, length)]
    gap = len(edges) // 3
    return [(0, edges[gap]), (edges[-1 - gap], length)]


def _extend(content: bytearray, size: int) -> None:
    content.extend(bytes(max(0, size - len(content))))


def undo(history: History, loss: Loss) -> None:
    """Turn the files that the run left into those that this loss leaves.

    Only what differs is touched, so whatever the history does not know of stays as it is.
    """
    left, wanted = state_after(history, {}), state_after(history, loss)
    for path, item in reversed(left.items()):
        if wanted.get(path) != item:
            _remove(os.path.join(history.root, path))
    written: dict[int, str] = {}
    for path, item in wanted.items():
        target = os.path.join(history.root, path)
        if left.get(path) == item and os.path.lexists(target):
            written[item.node] = target
    for path, item in wanted.items():
        target = os.path.join(history.root, path)
        if os.path.lexists(target):
            continue
        mode = history.nodes[item.node].mode
        if item.node in written and stat.S_ISREG(mode):
            os.link(written[item.node], target)
        else:
            _create(target, mode, item.content)
        written[item.node] = target


def _remove(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)


def _create(path: str, mode: int, content: bytes) -> None:
    if stat.S_ISLNK(mode):
        os.symlink(content, path)
        return
    if stat.S_ISDIR(mode):
        os.mkdir(path)
        mode |= stat.S_IRWXU  # it has yet to be filled
    elif stat.S_ISREG(mode):
        with open(path, "xb") as file:
            file.write(content)
    else:
        os.mknod(path, mode)
    os.chmod(path, stat.S_IMODE(mode))


def differences(history: History) -> list[str]:
    """The paths at which the real files are not what the history says."""
    expected = state_after(history, {})
    found = set()
    for folder, folders, files in os.walk(history.root):
        found |= {os.path.relpath(f"{folder}/{name}", history.root) for name in folders + files}
    differing = found ^ expected.keys()
    for path in found & expected.keys():
        if stat.S_ISREG(history.nodes[expected[path].node].mode):
            with open(os.path.join(history.root, path), "rb") as file:
                if file.read() != expected[path].content:
                    differing.add(path)
    return sorted(differing)
