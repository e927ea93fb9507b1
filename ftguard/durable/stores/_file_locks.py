"""Locks on single bytes of an empty file, which the system drops when their process dies."""

from __future__ import annotations

import errno
import os
import struct
import sys
import threading

if sys.platform == "win32":  # pragma: no cover
    import msvcrt

    def _set(descriptor: int, offset: int, *, locked: bool, shared: bool = False) -> None:
        os.lseek(descriptor, offset, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set(descriptor: int, offset: int, *, locked: bool, shared: bool = False) -> None:
        if hasattr(fcntl, "F_OFD_SETLK") and sys.maxsize > 2**32:
            # Unlike a classic lock, this one survives other code opening and closing the file.
            kind = (fcntl.F_RDLCK if shared else fcntl.F_WRLCK) if locked else fcntl.F_UNLCK
            request = struct.pack("hhqqi4x", kind, os.SEEK_SET, offset, 1, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
        else:  # pragma: no cover
            kind = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
            fcntl.lockf(descriptor, kind if locked else fcntl.LOCK_UN, 1, offset)


# One descriptor for each file, open while this process holds a lock in it.
_files: dict[str, tuple[int, set[int]]] = {}
mutex = threading.RLock()


def hold(path: str, offset: int, mode: int, *, shared: bool = False) -> None:
    with mutex:
        if path not in _files:
            _files[path] = os.open(path, os.O_RDWR | os.O_CREAT, mode), set()
        descriptor, offsets = _files[path]
        offsets.add(offset)
        try:
            _set(descriptor, offset, locked=True, shared=shared)
        except BaseException:
            _forget(path, offset)
            raise


def let_go(path: str, offset: int) -> None:
    with mutex:
        if path in _files and offset in _files[path][1]:
            try:
                _set(_files[path][0], offset, locked=False)
            finally:
                _forget(path, offset)


def is_held(path: str, offset: int, mode: int) -> bool:
    """Whether another process holds the lock."""
    with mutex:
        try:
            hold(path, offset, mode, shared=True)  # or two who ask would see each other
        except OSError as error:
            if error.filename is None and error.errno in (errno.EAGAIN, errno.EACCES):
                return True
            raise
        let_go(path, offset)
        return False


def _forget(path: str, offset: int) -> None:
    descriptor, offsets = _files[path]
    offsets.discard(offset)
    if not offsets and _files.pop(path, None) is not None:
        os.close(descriptor)


def disown() -> None:
    """A child that kept the descriptors would make its dead parent seem alive."""
    while _files:
        os.close(_files.popitem()[1][0])
