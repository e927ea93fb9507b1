"""The C library, and the check that this platform can trace processes."""

from __future__ import annotations

import ctypes
import os
import platform
import sys
from functools import cache

from ftguard.errors import FtguardError

PAGE = 4096


class CannotTrace(FtguardError):
    """This platform, or its security policy, does not let us trace or confine a child."""


def require_platform(feature: str) -> None:
    """`feature` names what the user asked for, such as 'level="machine"'."""
    bits = 8 * ctypes.sizeof(ctypes.c_void_p)
    if (sys.platform, platform.machine(), bits) != ("linux", "x86_64", 64):
        raise CannotTrace(
            f"{feature} needs ptrace on Linux x86-64, and this is a {bits}-bit Python on "
            f"{sys.platform} {platform.machine()}"
        )


def syscall(number: int, *args: object) -> int:
    """Make a system call, or raise OSError. Each argument is an int, bytes or a ctypes array."""
    words = [ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args]
    return checked(libc().syscall(ctypes.c_long(number), *words))


def checked(result: int) -> int:
    if result == -1:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


@cache
def libc() -> ctypes.CDLL:
    library = ctypes.CDLL(None, use_errno=True)
    word, pointer = ctypes.c_long, ctypes.c_void_p
    library.syscall.restype = word
    library.ptrace.restype = word
    library.ptrace.argtypes = word, word, pointer, pointer
    for transfer in (library.process_vm_readv, library.process_vm_writev):
        transfer.restype = word
        transfer.argtypes = ctypes.c_int, pointer, word, pointer, word, word
    return library


def ptrace(request: int, tid: int, address: object = None, data: object = None) -> int:
    """Raises ProcessLookupError if the thread is not stopped, as when it has just been killed."""
    return checked(libc().ptrace(request, tid, address, data))
