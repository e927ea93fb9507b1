"""The registers of a stopped thread, and the system call that it is making."""

from __future__ import annotations

import ctypes
import struct
from typing import NamedTuple

from ftguard.faults._process.syscalls import NAMES
from ftguard.faults._process.system import ptrace

_GET, _SET, _GET_SET, _SET_SET = 12, 13, 0x4204, 0x4205
_XSAVE, _MOST_XSAVE_BYTES = 0x202, 16384
_LAYOUT = """
r15 r14 r13 r12 rbp rbx r11 r10 r9 r8 rax rcx rdx rsi rdi orig_rax rip cs eflags rsp ss
fs_base gs_base ds es fs gs
"""


class Registers(ctypes.Structure):
    """The kernel's user_regs_struct, as signed numbers."""

    _fields_ = tuple((name, ctypes.c_int64) for name in _LAYOUT.split())

    @property
    def in_syscall(self) -> bool:
        return bool(self.orig_rax >= 0)


class Syscall(NamedTuple):
    """`args` are signed. `result` means something at a "returned" event only: -errno on failure."""

    name: str
    args: tuple[int, ...]
    result: int


def read(tid: int) -> Registers:
    registers = Registers()
    ptrace(_GET, tid, None, ctypes.byref(registers))
    return registers


def write(tid: int, registers: Registers) -> None:
    ptrace(_SET, tid, None, ctypes.byref(registers))


def read_vectors(tid: int) -> bytearray:
    """The floating-point and vector registers, as the XSAVE instruction lays them out."""
    area = ctypes.create_string_buffer(_MOST_XSAVE_BYTES)
    span = (ctypes.c_uint64 * 2)(ctypes.addressof(area), len(area))
    ptrace(_GET_SET, tid, _XSAVE, span)
    return bytearray(memoryview(area)[: span[1]])


def write_vectors(tid: int, state: bytes | bytearray) -> None:
    area = ctypes.create_string_buffer(bytes(state))
    ptrace(_SET_SET, tid, _XSAVE, struct.pack("PN", ctypes.addressof(area), len(state)))


def current_syscall(tid: int) -> Syscall:
    """At a "syscall" or "returned" event."""
    now = read(tid)
    name = NAMES.get(now.orig_rax, str(now.orig_rax))
    return Syscall(name, (now.rdi, now.rsi, now.rdx, now.r10, now.r8, now.r9), now.rax)


def skip_syscall(tid: int, result: int) -> None:
    """At a "syscall" event: the call is not made, and returns `result` (-errno for a failure)."""
    registers = read(tid)
    registers.orig_rax = -1
    registers.rax = result
    write(tid, registers)
