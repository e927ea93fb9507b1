"""Filters that allow a system call, refuse it, or stop it for the tracer to look at."""

from __future__ import annotations

import ctypes
import errno
import struct
from collections.abc import Mapping
from typing import NamedTuple

from ftguard.faults._process.syscalls import NUMBERS
from ftguard.faults._process.system import CannotTrace, syscall

ALLOW = 0x7FFF0000
TRACE = 0x7FF00000  # a "syscall" event for the tracer; with no tracer the call fails
REFUSE = 0x00050000 | errno.EPERM
UNKNOWN = 0x00050000 | errno.ENOSYS  # libraries then fall back on an older call

_LOAD, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x15, 0x35, 0x06
_NUMBER, _ARCHITECTURE, _ARGUMENTS = 0, 4, 16  # offsets in struct seccomp_data
_X86_64, _X32_CALLS = 0xC000003E, 0x40000000
_NO_NEW_PRIVILEGES, _SET_FILTER, _ALL_THREADS = 38, 1, 1


class ByArgument(NamedTuple):
    """The action depends on the low 32 bits of the argument at `position`."""

    position: int
    actions: Mapping[int, int]
    otherwise: int


def install(rules: Mapping[str, int | ByArgument], otherwise: int) -> None:
    """Filter this process and all that it starts, for good. `rules` go by the call's name."""
    program = b"".join(_compile(rules, otherwise))
    code = ctypes.create_string_buffer(program)
    header = struct.pack("HP", len(program) // 8, ctypes.addressof(code))
    try:
        forbid_new_privileges()
        if syscall(NUMBERS["seccomp"], _SET_FILTER, _ALL_THREADS, header):
            raise OSError("another thread has a filter of its own")
    except OSError as error:
        raise CannotTrace(f"this system does not allow seccomp filters ({error})") from error


def forbid_new_privileges() -> None:
    syscall(NUMBERS["prctl"], _NO_NEW_PRIVILEGES, 1, 0, 0, 0)


def _compile(rules: Mapping[str, int | ByArgument], otherwise: int) -> list[bytes]:
    program = [
        _instruction(_LOAD, _ARCHITECTURE),
        _instruction(_IF_EQUAL, _X86_64, skip_if_true=1),
        _instruction(_RETURN, UNKNOWN),
        _instruction(_LOAD, _NUMBER),
        _instruction(_IF_AT_LEAST, _X32_CALLS, skip_if_false=1),
        _instruction(_RETURN, UNKNOWN),
    ]
    for name, rule in rules.items():
        program += _case(NUMBERS[name], rule)
    return [*program, _instruction(_RETURN, otherwise)]


def _case(value: int, rule: int | ByArgument) -> list[bytes]:
    if isinstance(rule, ByArgument):
        body = [_instruction(_LOAD, _ARGUMENTS + 8 * rule.position)]
        for argument, action in rule.actions.items():
            body += _case(argument, action)
        body.append(_instruction(_RETURN, rule.otherwise))
    else:
        body = [_instruction(_RETURN, rule)]
    return [_instruction(_IF_EQUAL, value, skip_if_false=len(body)), *body]


def _instruction(code: int, value: int, skip_if_true: int = 0, skip_if_false: int = 0) -> bytes:
    return struct.pack("HBBI", code, skip_if_true, skip_if_false, value)
