"""The memory of a traced process: its mappings, and reading and writing them."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
from array import array
from collections.abc import Sequence
from typing import NamedTuple

from ftguard.faults._process.system import PAGE, checked, libc

Span = tuple[int, int]  # an address and a length

_MOST_SPANS = 1024  # IOV_MAX
_MOST_BYTES = 1 << 30  # one transfer moves less than 2 GiB


class Mapping(NamedTuple):
    """A line of /proc/PID/maps. `mode` is like "rw-p"; `name` is a path, "[heap]" or empty."""

    start: int
    end: int
    mode: str
    name: str


def mappings(pid: int) -> list[Mapping]:
    found = []
    for line in os.fsdecode(proc_file(pid, "maps")).splitlines():
        span, mode, _, _, _, *name = line.split(maxsplit=5)
        start, _, end = span.partition("-")
        found.append(Mapping(int(start, 16), int(end, 16), mode, "".join(name)))
    return found


def proc_file(pid: int, name: str) -> bytes:
    fd = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
    try:
        return b"".join(iter(lambda: os.read(fd, 4096), b""))
    finally:
        os.close(fd)


def read(pid: int, address: int, length: int) -> bytes:
    """Raises OSError unless all of it can be read."""
    data = bytearray(length)
    Transfer([(address, length)]).read(pid, data)
    return bytes(data)


def write(pid: int, address: int, data: bytes) -> None:
    scatter(pid, [(address, len(data))], bytearray(data))


def read_string(pid: int, address: int) -> bytes:
    """Up to the first zero byte, as for a path given to a system call."""
    text = b""
    while b"\0" not in text:
        start = address + len(text)
        text += read(pid, start, PAGE - start % PAGE)
    return text.partition(b"\0")[0]


def gather(pid: int, spans: Sequence[Span]) -> bytearray:
    """The contents of all the spans, end to end."""
    data = bytearray(sum(length for _, length in spans))
    Transfer(spans).read(pid, data)
    return data


def scatter(pid: int, spans: Sequence[Span], data: bytearray) -> None:
    Transfer(spans).write(pid, data)


class Transfer:
    """Spans of another process, laid out once for any number of reads and writes."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self._batches: list[tuple[array[int], int]] = []
        vector, size = array("Q"), 0
        for address, length in spans:
            while length > 0:
                part = min(length, _MOST_BYTES - size)
                vector.extend((address % 2**64, part))
                address, length, size = address + part, length - part, size + part
                if size == _MOST_BYTES or len(vector) == 2 * _MOST_SPANS:
                    self._batches.append((vector, size))
                    vector, size = array("Q"), 0
        if size:
            self._batches.append((vector, size))

    @classmethod
    def of_words(cls, addresses: Sequence[int], width: int) -> Transfer:
        """Quicker to make, for many small spans of one length."""
        transfer = cls(())
        for first in range(0, len(addresses), _MOST_SPANS):
            some = addresses[first : first + _MOST_SPANS]
            vector = array("Q", [width]) * (2 * len(some))
            vector[::2] = array("Q", some)
            transfer._batches.append((vector, width * len(some)))
        return transfer

    def read(self, pid: int, into: bytearray | memoryview) -> None:
        self._move(pid, into, outward=False)

    def write(self, pid: int, data: bytearray | memoryview) -> None:
        self._move(pid, data, outward=True)

    def _move(self, pid: int, data: bytearray | memoryview, outward: bool) -> None:
        move = libc().process_vm_writev if outward else libc().process_vm_readv
        offset = 0
        for vector, size in self._batches:
            if len(data) < offset + size:
                raise ValueError("the buffer is shorter than the spans")
            ours = ctypes.c_char.from_buffer(data, offset)
            local = struct.pack("PN", ctypes.addressof(ours), size)
            if checked(move(pid, local, 1, vector.buffer_info()[0], len(vector) // 2, 0)) < size:
                raise OSError(errno.EFAULT, os.strerror(errno.EFAULT))
            offset += size
