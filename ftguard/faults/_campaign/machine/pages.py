"""Which pages of a process are its own and in memory, by /proc/PID/pagemap."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ftguard.faults._campaign.machine.spans import Spans, place
from ftguard.faults._process.memory import Mapping, mappings, proc_file
from ftguard.faults._process.system import PAGE

# In the top byte of a page's entry: 0x80 present, 0x40 swapped, 0x20 of a file, 0x01 not shared.
_RESIDENT = bytes(bool(top & 0xC0) for top in range(256))
_WRITTEN = bytes(top & 0xA1 == 0x81 or bool(top & 0x40) for top in range(256))
_RUNS = re.compile(b"\x01+")
_PAGES_AT_ONCE = 1 << 20


class Pages(NamedTuple):
    """Of the private, writable memory. `written` is no longer shared with a parent or a file."""

    resident: Spans
    written: Spans
    layouts: dict[int, list[Mapping]]


class Usage(NamedTuple):
    state: str
    cpu_seconds: float
    page_faults: int
    size: int


def scan(processes: Iterable[int]) -> Pages:
    resident: list[tuple[int, int]] = []
    written: list[tuple[int, int]] = []
    layouts = {pid: mappings(pid) for pid in processes}
    for pid, layout in layouts.items():
        with open(f"/proc/{pid}/pagemap", "rb", buffering=0) as pagemap:
            for start, end in Spans(each[:2] for each in layout if is_data(each)):
                for first in range(start // PAGE, end // PAGE, _PAGES_AT_ONCE):
                    count = min(end // PAGE - first, _PAGES_AT_ONCE)
                    tops = os.pread(pagemap.fileno(), 8 * count, 8 * first)[7::8]
                    base = place(pid, first * PAGE)
                    resident += _runs(base, tops.translate(_RESIDENT))
                    written += _runs(base, tops.translate(_WRITTEN))
    return Pages(Spans(resident), Spans(written), layouts)


def is_data(mapping: Mapping) -> bool:
    return mapping.mode in ("rw-p", "rwxp")


def data_where(layouts: dict[int, list[Mapping]], test: Callable[[Mapping], bool]) -> Spans:
    return Spans(
        (place(pid, each.start), place(pid, each.end))
        for pid, layout in layouts.items()
        for each in layout
        if is_data(each) and test(each)
    )


def usage(tid: int) -> Usage:
    """The state is the thread's, and the rest is its whole process's."""
    fields = proc_file(tid, "stat").rpartition(b")")[2].split()
    ticks = int(fields[11]) + int(fields[12])
    faults = int(fields[7]) + int(fields[9])
    return Usage(fields[0].decode(), ticks / os.sysconf("SC_CLK_TCK"), faults, int(fields[20]))


def queue_time(tid: int) -> int:
    """The nanoseconds for which a thread has been ready, but without a core; 0 if unknown."""
    try:
        return int(proc_file(tid, "schedstat").split()[1])
    except OSError:
        return 0


def stamp(processes: Iterable[int]) -> list[tuple[int, ...]]:
    """Stays the same for as long as `scan` would, and costs far less."""
    return [(pid, *usage(pid)[2:]) for pid in processes]


def _runs(base: int, marks: bytes) -> list[tuple[int, int]]:
    return [(base + run.start() * PAGE, base + run.end() * PAGE) for run in _RUNS.finditer(marks)]
