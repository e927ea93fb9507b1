"""Locks on bytes of a file, which the system drops when their process dies."""

from __future__ import annotations

import errno
import os
import struct
import sys
import threading
from contextlib import closing, suppress

_REQUEST = struct.Struct("hhqqi4x")  # struct flock on 64-bit Linux

if sys.platform == "win32":  # pragma: no cover
    import msvcrt

    HAS_DESCRIPTION_LOCKS = False
    SHARED, SOLE, _FREE = range(3)

    def _set(descriptor: int, offset: int, *, locked: bool, shared: bool = False) -> None:
        os.lseek(descriptor, offset, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    # Unlike a classic lock, such a one survives other code opening and closing the file.
    HAS_DESCRIPTION_LOCKS = sys.platform == "linux" and sys.maxsize > 2**32
    SHARED, SOLE, _FREE = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK

    def _set(descriptor: int, offset: int, *, locked: bool, shared: bool = False) -> None:
        if HAS_DESCRIPTION_LOCKS:
            kind = (SHARED if shared else SOLE) if locked else _FREE
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _REQUEST.pack(kind, 0, offset, 1, 0))
        else:  # pragma: no cover
            kind = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
            fcntl.lockf(descriptor, kind if locked else fcntl.LOCK_UN, 1, offset)


class LockedFile:
    """A descriptor with locks of its own.

    Where the system has no such locks, the file is not opened, since closing it would drop
    SQLite's. Every lock is then granted, and the file reads as empty.
    """

    def __init__(self, path: str, *, writable: bool) -> None:
        flags = os.O_RDWR if writable else os.O_RDONLY
        self._descriptor = os.open(path, flags) if HAS_DESCRIPTION_LOCKS else -1

    def try_lock(self, kind: int, offset: int, length: int = 1) -> bool:
        if (descriptor := self._descriptor) < 0:
            return True
        try:
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _REQUEST.pack(kind, 0, offset, length, 0))
        except OSError as error:
            if error.errno != errno.EBADF:  # else another thread has just closed it
                return False
        return True

    def unlock(self, offset: int, length: int = 1) -> None:
        self.try_lock(_FREE, offset, length)

    def is_locked(self, offset: int) -> bool:
        """Whether another descriptor has a lock there."""
        if self._descriptor < 0:
            return False
        found = fcntl.fcntl(
            self._descriptor, fcntl.F_OFD_GETLK, _REQUEST.pack(SOLE, 0, offset, 1, 0)
        )
        return bool(_REQUEST.unpack(found)[0] != _FREE)

    def read(self, offset: int, size: int) -> bytes:
        return b"" if self._descriptor < 0 else os.pread(self._descriptor, size, offset)

    def size(self) -> int:
        return 0 if self._descriptor < 0 else os.lseek(self._descriptor, 0, os.SEEK_END)

    def has_a_name(self) -> bool:
        return os.fstat(self._descriptor).st_nlink > 0

    def is_start_of(self, path: str) -> bool:
        with suppress(OSError), open(path, "rb") as other:
            while ours := self.read(other.tell(), 1 << 20):
                if other.read(len(ours)) != ours:
                    return False
            return True
        return False

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


# For owners: one descriptor for each file, open while this process holds a lock in it.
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
        if not os.path.exists(path):
            return False
        if HAS_DESCRIPTION_LOCKS:
            with closing(LockedFile(path, writable=False)) as file:
                return file.is_locked(offset)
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
