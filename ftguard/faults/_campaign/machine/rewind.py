"""Puts a stopped runner back as it was just before the call: mappings, memory and registers.

Every trial thus starts from the same warm state, whatever the last one damaged. A new fork would
cost more than a short call, and its page faults would stretch the very moments that are measured.
"""

from __future__ import annotations

import errno
import mmap
import os
from collections import defaultdict
from collections.abc import Callable, Iterator

from ftguard.faults._campaign.machine import pages
from ftguard.faults._campaign.machine.children import Family
from ftguard.faults._campaign.machine.spans import Spans, pid_and_address
from ftguard.faults._process import registers
from ftguard.faults._process.memory import Mapping, Transfer, mappings
from ftguard.faults._process.registers import Registers
from ftguard.faults._process.syscalls import NUMBERS
from ftguard.faults._process.system import PAGE

_RESTARTS = (-512, -513, -514)  # what an interrupted call returns inside the kernel
_RESTARTS_BY_BLOCK = -516
_SYSCALL_LENGTH = 2
_MAP_FIXED = 0x10
_BLOCK = 64
_MOST_PAGES_BY_BLOCK = 500
_LARGE_BUFFER = 1 << 16
_MOST_LITTER = 1 << 15
_PATIENCE = 5.0


class Image:
    """The contents of some spans."""

    def __init__(self, spans: Spans) -> None:
        self.spans = spans
        by_process: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._by_process = by_process
        for start, end in spans:
            pid, address = pid_and_address(start)
            by_process[pid].append((address, end - start))
        self.data = bytearray(spans.size)
        self._parts = []
        view = memoryview(self.data)
        for pid, ranges in by_process.items():
            size = sum(length for _, length in ranges)
            self._parts.append((pid, Transfer(ranges), view[:size]))
            view = view[size:]

    def read(self) -> Image:
        """Not with process_vm_readv, which would give the process its own copy of each page."""
        view = memoryview(self.data)
        for pid, ranges in self._by_process.items():
            with open(f"/proc/{pid}/mem", "rb", buffering=0) as file:
                for address, length in ranges:
                    part, view = view[:length], view[length:]
                    file.seek(address)
                    while part:
                        if not (count := file.readinto(part)):
                            raise OSError(errno.ESRCH, "the process has ended")
                        part = part[count:]
        return self

    def write(self) -> None:
        for pid, transfer, view in self._parts:
            transfer.write(pid, view)

    def part(self, spans: Spans) -> Image:
        """What this image does not hold is zero, as a page is that was never touched."""
        part = Image(spans)
        for start, end in spans & self.spans:
            to, source = spans.offset_of(start), self.spans.offset_of(start)
            part.data[to : to + end - start] = memoryview(self.data)[source : source + end - start]
        return part


class Rewind:
    """Create it while the family is frozen, with the leader at a message to the host."""

    def __init__(self, family: Family, scratch: str) -> None:
        self._family = family
        self._quick: Image | None = None
        self._scratch = scratch
        self._processes = family.processes
        self._descriptors = self._open_descriptors()
        self.start = pages.scan(self._processes)
        targets = {os.readlink(path) for path in self._descriptors} - {os.devnull}
        self._has_channels = bool(targets) or len(self._processes) > 1
        self.is_possible = not os.listdir(scratch) and not any(map(os.path.isabs, targets))
        self._stamp: object = None
        try:
            if self.is_possible:
                self._record()
        except OSError:  # a worker is still busy
            self.is_possible = False
        finally:
            family.founds_families = False

    def _record(self) -> None:
        threads = self._family.threads
        self._whole = Image(self.start.resident | _of_files(self.start)).read()
        self._dirty = Image(Spans())
        self._found = {tid: registers.read(tid) for tid in threads}
        self._registers = {tid: _resumable(each) for tid, each in self._found.items()}
        self._vectors = {tid: registers.read_vectors(tid) for tid in threads}
        self._share_pages()

    def expect_flips_in(self, spans: Spans) -> None:
        """Our own writes cause the runner no page fault, which is how its writes are noticed."""
        whole_pages = Spans((start - start % PAGE, end + -end % PAGE) for start, end in spans)
        self._dirty = self._whole.part(self._dirty.spans | whole_pages)

    def expect_flips_anywhere(self) -> None:
        """A run that goes as usual writes the pages that it always does; any other may write all.

        With several threads no two runs go alike.
        """
        self._quick = self._dirty if len(self._found) == 1 else None
        self._dirty = self._whole.part(self._dirty.spans | self._whole.spans)

    def changes(self) -> Spans:
        """The large buffers that have been written, and elsewhere the blocks that now differ."""
        written = pages.scan(self._processes).written & self.start.resident
        buffers = Spans((start, end) for start, end in written if end - start >= _LARGE_BUFFER)
        after = Image(written - buffers).read()
        before = self._whole.part(after.spans)
        found = Spans(_differences(before, after, after.spans, PAGE))
        if found.size <= _MOST_PAGES_BY_BLOCK * PAGE:
            found = Spans(_differences(before, after, found, _BLOCK))
        return buffers | found

    def go_back(self, call_ended: bool, as_usual: bool, undo_flips: Callable[[], object]) -> bool:
        """False if the kernel holds something new for the runner, which must then be killed."""
        try:
            if not (self.is_possible and self._is_settled(call_ended)):
                return False
            same_pages = self._stamp == pages.stamp(self._processes)
            if not same_pages and not self._follow_pages():
                return False
            if self._quick is not None and same_pages and as_usual:
                undo_flips()
                self._quick.write()
            else:
                self._dirty.write()
            for tid, saved in self._registers.items():
                registers.write(tid, saved)
                registers.write_vectors(tid, self._vectors[tid])
        except OSError:  # a process has died, or has unmapped what was there
            return False
        self._family.forget_events()
        return True

    def _share_pages(self) -> None:
        """Give each process a twin that never runs. A page that it no longer shares is written."""
        family = self._family
        family.founds_families = True
        for pid in self._processes:
            self._make_call(pid, "clone", 0, 0)  # with no exit signal, so no wait() sees it
            registers.write(pid, self._registers[pid])
            if self._has_channels and family.founded:  # or a worker's pipes would outlive it
                twin = family.founded[-1]
                twin.freeze(_PATIENCE)
                make_call(twin, twin.leader, self._found[pid], "close_range", 0, 2**31, 0)

    def _is_settled(self, call_ended: bool) -> bool:
        family = self._family
        if self._has_channels and not call_ended:  # a pipe may hold half a message
            return False
        for pause in (0.001, 0.004, 0.02, 0.0):
            if not family.freeze(_PATIENCE):
                return False
            if family.threads == self._found.keys() and self._workers_are_idle():
                left_files = bool(os.listdir(self._scratch))
                return not left_files and self._open_descriptors() == self._descriptors
            if not family.threads >= self._found.keys() or family.leader not in family.stopped:
                return False
            family.thaw(leader_too=False)
            if family.wait(pause) is not None:
                return False
        return False

    def _workers_are_idle(self) -> bool:
        """Is each waiting in the system call in which it waited before?"""
        workers = (pid for pid in self._processes if pid != self._family.leader)
        pairs = ((registers.read(pid), self._found[pid]) for pid in workers)
        return all(now.in_syscall and now.rip == then.rip for now, then in pairs)

    def _open_descriptors(self) -> list[str]:
        folders = (f"/proc/{pid}/fd" for pid in self._processes)
        return [f"{folder}/{name}" for folder in folders for name in os.listdir(folder)]

    def _follow_pages(self) -> bool:
        for pid, layout in self.start.layouts.items():
            if not self._restore_layout(pid, layout):
                return False
        now = pages.scan(self._processes)
        new = (now.written | (self.start.resident - now.resident)) - self._dirty.spans
        litter = new - self._whole.spans
        if self._stamp is not None and litter.size > _MOST_LITTER:
            # Left in place, what one wild run touched would count as memory of all later runs.
            for start, end in litter:
                pid, address = pid_and_address(start)
                self._make_call(pid, "madvise", address, end - start, mmap.MADV_DONTNEED)
            new -= litter
        if new:
            self._dirty = self._whole.part(self._dirty.spans | new)
        self._stamp = pages.stamp(self._processes)
        return True

    def _restore_layout(self, pid: int, wanted: list[Mapping]) -> bool:
        """Undo what the allocators did: their own records are about to be put back."""
        found = mappings(pid)
        if found == wanted:
            return True
        if (heap_end := _heap_end(wanted)) != _heap_end(found):
            self._make_call(pid, "brk", heap_end)
            found = mappings(pid)
        for start, end in _mapped(found) - _mapped(wanted):
            self._make_call(pid, "munmap", start, end - start)
        anonymous = [each for each in wanted if each.mode == "rw-p" and not each.name]
        for start, end in _mapped(anonymous) - _mapped(found):
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
            self._make_call(pid, "mmap", start, end - start, 3, flags, -1, 0)
        return _by_sort(mappings(pid)) == _by_sort(wanted)

    def _make_call(self, pid: int, name: str, *args: int) -> None:
        make_call(self._family, pid, self._found[pid], name, *args)


def make_call(family: Family, tid: int, once: Registers, name: str, *args: int) -> None:
    """Have a stopped thread make a system call, with the instruction at which it `once` stood."""
    if not once.in_syscall:
        raise OSError(errno.EINVAL, "the thread was not at a system call")
    call = Registers.from_buffer_copy(once)
    call.rip, call.rax, call.orig_rax = once.rip - _SYSCALL_LENGTH, NUMBERS[name], -1
    for register, value in zip(("rdi", "rsi", "rdx", "r10", "r8", "r9"), args, strict=False):
        setattr(call, register, value)
    registers.write(tid, call)
    stops = 0
    while stops < 2:  # on its way in, and on its way out
        if not family.run_until_return(tid):
            raise OSError(errno.EINTR, "the thread did not make the call")
        stops += family.stopped[tid].kind == "returned" and registers.read(tid).rip == once.rip


def _resumable(found: Registers) -> Registers:
    """Registers that need no help from the kernel's record of an interrupted call."""
    saved = Registers.from_buffer_copy(found)
    if found.in_syscall and found.rax in _RESTARTS:
        saved.rip, saved.rax = found.rip - _SYSCALL_LENGTH, found.orig_rax
    elif found.in_syscall and found.rax == _RESTARTS_BY_BLOCK:
        saved.rax = -errno.EINTR
    saved.orig_rax = -1
    return saved


def _differences(before: Image, after: Image, among: Spans, size: int) -> Iterator[tuple[int, int]]:
    for start, end in among:
        shift = after.spans.offset_of(start) - start
        for where in range(start, end, size):
            part = slice(where + shift, where + shift + size)
            if before.data[part] != after.data[part]:
                yield where, where + size


def _of_files(found: pages.Pages) -> Spans:
    """The small writable parts of libraries, whose untouched pages are not zero."""
    return pages.data_where(found.layouts, lambda each: each.name.startswith("/"))


def _heap_end(layout: list[Mapping]) -> int:
    return max((each.end for each in layout if each.name == "[heap]"), default=0)


def _mapped(layout: list[Mapping]) -> Spans:
    return Spans(each[:2] for each in layout if each.name != "[stack]")  # it never shrinks


def _by_sort(layout: list[Mapping]) -> dict[tuple[str, str], list[tuple[int, int]]]:
    """The same for layouts that differ only in where neighbours were merged."""
    sorts = defaultdict(list)
    for each in layout:
        sorts[each.mode, each.name].append(each)
    return {sort: list(_mapped(members)) for sort, members in sorts.items()}
