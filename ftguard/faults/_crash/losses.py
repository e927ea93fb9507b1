"""Which of the many losses that a power cut could cause are tried, and how one is put in words."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from typing import TypeVar

from ftguard.faults._crash.history import Change, History, NameChange, Resize, Write
from ftguard.faults._crash.states import Fate, Loss, possible

_T = TypeVar("_T")

_RANDOM_LOSSES = 24
_SYNCS_SHOWN = 3
_PARTIAL = (Fate.CUT, Fate.BLANK, Fate.TORN)


def losses(history: History, unsynced: list[int], dice: random.Random) -> Iterator[Loss]:
    """Losses of these changes, beginning with those that real file systems cause most often."""
    changes = history.changes
    data = [index for index in unsynced if not isinstance(changes[index], NameChange)]
    writes = [index for index in data if isinstance(changes[index], Write)]
    by_node: dict[int, list[int]] = {}
    for index in reversed(unsynced):
        by_node.setdefault(changes[index].node, []).append(index)

    yield _lost(unsynced)
    yield _lost(writes)
    yield {}
    yield _lost(data)
    yield from in_turn(
        ({index: fate} for index in reversed(writes) for fate in _PARTIAL),
        (_lost(indexes) for indexes in by_node.values()),
        (_lost([index]) for index in reversed(unsynced)),
        (_lost(set(unsynced) - {index}) for index in reversed(unsynced)),
        (random_loss(unsynced, dice) for _ in range(_RANDOM_LOSSES if unsynced[1:] else 0)),
    )


def nth_loss(history: History, rank: int | None, dice: random.Random) -> Loss:
    """A loss that is possible at the end of this history: that one of `losses`, or any."""
    unsynced = history.unsynced()
    ranked = () if rank is None else islice(losses(history, unsynced, dice), rank, rank + 1)
    loss = next(iter(ranked), None)
    return possible(history, random_loss(unsynced, dice) if loss is None else loss, unsynced)


def random_loss(unsynced: Iterable[int], dice: random.Random) -> Loss:
    share = dice.random()
    fates = [*Fate, Fate.LOST, Fate.LOST]
    return {index: dice.choice(fates) for index in unsynced if dice.random() < share}


def in_turn(*sources: Iterable[_T]) -> Iterator[_T]:
    """The first item of each source, then the second of each, and so on."""
    return (each for each in chain.from_iterable(zip_longest(*sources)) if each is not None)


def _lost(indexes: Iterable[int]) -> Loss:
    return dict.fromkeys(indexes, Fate.LOST)


def missing_syncs(history: History, loss: Loss) -> dict[int, list[int]]:
    """The indexes of the loss, by the node that was not synced."""
    by_node: dict[int, list[int]] = {}
    for index in sorted(loss):
        by_node.setdefault(history.changes[index].node, []).append(index)
    return by_node


def described(history: History, loss: Loss) -> list[str]:
    """A sentence for each fsync that would have prevented a part of the loss."""
    by_node = missing_syncs(history, loss)
    sentences = []
    for indexes in islice(reversed(by_node.values()), _SYNCS_SHOWN):
        last, others = history.changes[indexes[-1]], len(indexes) - 1
        more = f", and {others} earlier change{'s' * (others > 1)} lost or damaged" * bool(others)
        sentences.append(
            f"No fsync of {target_of(last)}: {what_changed(last)} ({last.place.short}) "
            f"{loss[indexes[-1]].value}{more}."
        )
    if len(by_node) > _SYNCS_SHOWN:
        sentences.append(f"{len(by_node) - _SYNCS_SHOWN} more files or folders had no fsync.")
    return sentences or ["Nothing was lost, so no fsync would help: a kill does the same."]


def target_of(change: Change) -> str:
    """What has to be synced."""
    if not isinstance(change, NameChange):
        return f"the file {change.path}"
    known = {".": "the trial's folder", "..": "the default store's folder"}
    return known.get(change.path, f"the folder {change.path}")


def what_changed(change: Change) -> str:
    if isinstance(change, NameChange):
        return change.description
    if isinstance(change, Resize):
        return f"the change of its size to {change.size}"
    return "a write"
