"""What a crash test did not cover, in words."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator

from ftguard.faults._crash.history import ROOT, History, NameChange, Sync, Write
from ftguard.faults._crash.job import Lines
from ftguard.faults._crash.losses import target_of, what_changed
from ftguard.faults._crash.monitor import Trace
from ftguard.faults._crash.recorder import is_sqlite_index
from ftguard.faults._crash.states import differences, state_after

_NAMES_SHOWN = 3


def of_scope(lines: Lines, trace: Trace | None) -> Iterator[str]:
    if lines.idle_modules:
        yield f"No line of {_listed(lines.idle_modules)} ran in the job."
    if trace is not None and trace.unscoped:
        yield f"Code outside modules= made {trace.unscoped} file calls, which were not points."
    if trace is not None and trace.goes_on:
        yield "Files were still being changed after the job had returned; no fault came there."
    if trace is not None and trace.queues:
        yield f"The job sets up {_listed(trace.queues)}; writes made through that went unseen."


def of_untraced_kills(lines: Lines, reason: str) -> Iterator[str]:
    yield (
        f"System calls went unwatched, because {reason}. So there was no kill inside a C library, "
        "or in a thread that runs none of your code."
    )
    if "child" in lines.audited:
        yield "The job starts a child process, in which there was no kill."
    if "rename" in lines.audited:
        yield "The job renames a file, and a kill cannot show whether an fsync is missing."


def of_kills(trace: Trace) -> Iterator[str]:
    if trace.has_children:
        yield "Child processes were killed along with the job, at their file calls but not lines."
    if trace.mapped:
        yield f"{_listed(trace.mapped)}: writes through mmap are no calls, so only lines part them."
    if trace.history is not None and (risk := _at_risk(trace.history)):
        yield f'A kill does not show what a power cut loses: {risk}. Try fault="power".'


def of_full_disks(trace: Trace) -> Iterator[str]:
    if trace.mapped:
        yield f"{_listed(trace.mapped)}: writes through mmap are no calls, so none of them failed."


def of_power_cuts(trace: Trace, history: History) -> Iterator[str]:
    """Call it while the files are as the traced run left them."""
    yield (
        "The model: until its file is synced, a write may be lost, cut short or torn; until its "
        "folder is synced, a creation, rename or removal may be lost."
    )
    if trace.mapped:
        yield (
            f"{_listed(trace.mapped)}: writes through mmap are no calls, so they were seen only "
            "as changes of the whole file between calls, and any msync as a sync of all of it."
        )
    if outside := [path for path in trace.outside if os.path.isfile(path)]:
        yield f"Nothing was lost of what the job writes outside its folder: {_listed(outside)}."
    if trace.goes_on:
        return
    paths = (os.path.join(history.root, path) for path in differences(history))
    if unseen := [os.path.basename(path) for path in paths if not is_sqlite_index(path)]:
        yield f"{_listed(unseen)} changed in a way that was not seen, and so was never lost."


def _at_risk(history: History) -> str:
    """The worst that a missing fsync leaves open, if anything."""
    changes = history.changes
    written: set[int | None] = set()
    for change in changes:
        if isinstance(change, Sync):
            written = set() if change.everything else written - {change.node}
        elif isinstance(change, Write) and not change.synced:
            written.add(change.node)
        elif isinstance(change, NameChange) and change.entries[0].node in written:
            return f"no fsync of the file comes before {change.description} ({change.place.short})"
    left = {ROOT, *(item.node for item in state_after(history, {}).values())}
    if unsynced := [index for index in history.unsynced() if changes[index].node in left]:
        last = changes[unsynced[-1]]
        return f"no fsync of {target_of(last)} follows {what_changed(last)} ({last.place.short})"
    return ""


def _listed(names: Collection[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(sorted(names)[:_NAMES_SHOWN]) + f" and {more} more" * (more > 0)
