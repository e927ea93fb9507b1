"""The system calls that change files, and what one that is about to be made will do."""

from __future__ import annotations

import mmap
import os
import re
import stat
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from ftguard.faults._process import memory

_AT_FDCWD, _AT_REMOVEDIR, _AT_SYMLINK_NOFOLLOW = -100, 0x200, 0x100
_RWF_SYNCS, _RWF_APPEND = 0x2 | 0x4, 0x10
_FALLOC_FREES, _FALLOC_MOVES_DATA = 0x2 | 0x8, 0x2 | 0x8 | 0x10 | 0x20
_MS_SYNC = 4
_NOT_DATA = re.compile(
    r"^/(dev(?!/shm/)|proc|sys)/"
    r"|^/memfd:|^/dev/shm/(sem\.|psm_|pym-|torch_)"  # shared memory; but TMPDIR may be there too
    r"|/__pycache__(/|$)"
    r"|/ftguard-fault-[^/]*$"  # where `inject` counts calls
)
_OWN_PROCESS = re.compile(r"^/proc/(?:self|thread-self)(?=/)|^/dev(?=/fd/)")


class Effect(Enum):
    WRITE = auto()
    RESIZE = auto()
    ALLOCATE = auto()
    CREATE = auto()
    CREATE_UNNAMED = auto()
    LINK = auto()
    RENAME = auto()
    REMOVE = auto()
    METADATA = auto()
    SYNC = auto()
    SYNC_ALL = auto()
    MAP = auto()  # changes nothing yet, but lets the job write without a call


@dataclass(frozen=True)
class FileCall:
    name: str  # as a Python programmer knows it
    effect: Effect
    path: str
    handle: str  # leads the tracer to the file, even if that has lost its name
    source: str = ""  # of a rename
    offset: int = 0
    length: int = 0
    overwrites: int = 0  # how many of those bytes have their space already
    synced: bool = False
    moves_data: bool = False
    may_block: bool = False  # on another thread of the job

    @property
    def is_overwrite(self) -> bool:
        return self.effect is Effect.WRITE and self.overwrites >= self.length

    @property
    def needs_space(self) -> bool:
        taking = Effect.WRITE, Effect.ALLOCATE, Effect.CREATE, Effect.CREATE_UNNAMED, Effect.LINK
        return self.effect in taking

    @property
    def short_length(self) -> int:
        """How many bytes fit if the disk fills up during this call; 0 if it cannot be cut."""
        return self.length // 2 if self.is_overwrite else max(self.length // 2, self.overwrites)

    def handle_after(self, result: int) -> str:
        """An open() has its descriptor only once it is over."""
        return f"{self.handle}/{result}" if self.effect is Effect.CREATE_UNNAMED else self.handle


def is_data(path: str) -> bool:
    return not _NOT_DATA.search(path)


def decode(thread: int, name: str, args: tuple[int, ...]) -> FileCall | None:
    """None if the call is not about a file, changes nothing, or is going to fail."""
    try:
        return DECODERS[name](_Caller(thread), *args)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except OSError:
        os.stat(f"/proc/{thread}/cwd")  # a process that we may not look into is an error
        return None


class _Caller:
    """A thread that is stopped before a call. Each method decodes one family of calls."""

    def __init__(self, thread: int) -> None:
        self._thread, self._home = thread, f"/proc/{thread}"

    def open(self, folder: int, address: int, flags: int) -> FileCall | None:
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            path = os.path.join(self._path(folder, address, follow=True), "(unnamed)")
            return FileCall("open", Effect.CREATE_UNNAMED, path, f"{self._home}/fd")
        if not flags & (os.O_CREAT | os.O_TRUNC):
            return None
        path = self._path(folder, address, follow=not flags & (os.O_EXCL | os.O_NOFOLLOW))
        if not os.path.lexists(path):
            return _creation("open", Effect.CREATE, path) if flags & os.O_CREAT else None
        if flags & os.O_TRUNC and os.path.isfile(path):
            return FileCall("open", Effect.RESIZE, path, path)
        return None

    def write(self, fd: int, length: int, offset: int = -1, options: int = 0) -> FileCall | None:
        call = self.on_descriptor("write", Effect.WRITE, fd)
        if call is None or length <= 0:
            return None
        position, flags = self._position_and_flags(fd)
        found = os.stat(call.handle)
        if flags & os.O_APPEND or options & _RWF_APPEND:
            offset = found.st_size
        elif offset < 0:
            offset = position
        has_holes = found.st_blocks * 512 < found.st_size
        overwrites = 0 if has_holes else max(0, found.st_size - offset)
        synced = bool(flags & os.O_DSYNC or options & _RWF_SYNCS)
        return replace(call, offset=offset, length=length, overwrites=overwrites, synced=synced)

    def write_vector(
        self, fd: int, address: int, count: int, offset: int = -1, options: int = 0
    ) -> FileCall | None:
        vector = memory.read(self._thread, address, 16 * min(count, 1024))
        length = sum(size for _, size in struct.iter_unpack("QQ", vector))
        return self.write(fd, length, offset, options)

    def copy(self, fd: int, at: int, source: int, source_at: int, length: int) -> FileCall | None:
        """`at` and `source_at` point to offsets, or are null."""
        found = os.stat(f"{self._home}/fd/{_int32(source)}")
        if is_file := stat.S_ISREG(found.st_mode):
            start = self.number_at(source_at) if source_at else self._position_and_flags(source)[0]
            length = min(length % 2**64, found.st_size - start)
        call = self.write(fd, length, self.number_at(at) if at else -1)
        return call and replace(call, may_block=not is_file)

    def allocate(self, fd: int, mode: int) -> FileCall | None:
        effect = Effect.RESIZE if mode & _FALLOC_FREES else Effect.ALLOCATE
        call = self.on_descriptor("fallocate", effect, fd)
        return call and replace(call, moves_data=bool(mode & _FALLOC_MOVES_DATA))

    def create(self, name: str, folder: int, address: int) -> FileCall | None:
        effect = Effect.LINK if name == "link" else Effect.CREATE
        return _creation(name, effect, self._path(folder, address))

    def remove(self, name: str, folder: int, address: int) -> FileCall:
        path = self._path(folder, address)
        return FileCall(name, Effect.REMOVE, path, path)

    def rename(self, old_folder: int, old: int, folder: int, new: int) -> FileCall:
        path = self._path(folder, new)
        return FileCall("rename", Effect.RENAME, path, path, self._path(old_folder, old))

    def truncate(self, address: int) -> FileCall | None:
        path = self._path(_AT_FDCWD, address, follow=True)
        return FileCall("truncate", Effect.RESIZE, path, path) if os.path.isfile(path) else None

    def metadata(self, name: str, folder: int, address: int, flags: int = 0) -> FileCall | None:
        if not address:
            return self.on_descriptor(name, Effect.METADATA, folder)
        path = self._path(folder, address, follow=not flags & _AT_SYMLINK_NOFOLLOW)
        return FileCall(name, Effect.METADATA, path, path)

    def map(self, protection: int, flags: int, fd: int) -> FileCall | None:
        if protection & mmap.PROT_WRITE and flags & mmap.MAP_SHARED and _int32(fd) >= 0:
            return self.on_descriptor("mmap", Effect.MAP, fd)
        return None

    def sync_mapping(self, address: int, flags: int) -> FileCall | None:
        for mapping in memory.mappings(self._thread) if flags & _MS_SYNC else ():
            if mapping.start <= address < mapping.end and os.path.isfile(mapping.name):
                return FileCall("msync", Effect.SYNC, mapping.name, mapping.name)
        return None

    def on_descriptor(self, name: str, effect: Effect, fd: int) -> FileCall | None:
        handle = f"{self._home}/fd/{_int32(fd)}"
        found = os.stat(handle)
        if not (stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)):
            return None
        return FileCall(name, effect, os.readlink(handle), handle)

    def number_at(self, address: int) -> int:
        return int.from_bytes(memory.read(self._thread, address, 8), "little")

    def _position_and_flags(self, fd: int) -> tuple[int, int]:
        words = memory.proc_file(self._thread, f"fdinfo/{_int32(fd)}").split()
        return int(words[1]), int(words[3], 8)

    def _path(self, folder: int, address: int, *, follow: bool = False) -> str:
        given = os.fsdecode(memory.read_string(self._thread, address))
        start = "cwd" if _int32(folder) == _AT_FDCWD else f"fd/{_int32(folder)}"
        path = os.path.join(self._home, start, _OWN_PROCESS.sub(self._home, given)).rstrip("/")
        if follow and not path.startswith("/dev/std"):
            return os.path.realpath(path)
        parent, name = os.path.split(path)
        return os.path.join(os.path.realpath(parent), name)


def _creation(name: str, effect: Effect, path: str) -> FileCall | None:
    if os.path.lexists(path) or not os.path.isdir(os.path.dirname(path)):
        return None
    return FileCall(name, effect, path, path)


def _int32(argument: int) -> int:
    return (argument + 2**31) % 2**32 - 2**31


_CWD = _AT_FDCWD
_SYNC_ALL = FileCall("sync", Effect.SYNC_ALL, "/", "/")

# Each takes the caller and the call's arguments, in the order of section 2 of Linux's manual.
DECODERS: dict[str, Callable[..., FileCall | None]] = {
    "open": lambda c, path, flags, *_: c.open(_CWD, path, flags),
    "openat": lambda c, at, path, flags, *_: c.open(at, path, flags),
    "openat2": lambda c, at, path, how, *_: c.open(at, path, c.number_at(how)),
    "creat": lambda c, path, *_: c.open(_CWD, path, os.O_CREAT | os.O_TRUNC),
    "write": lambda c, fd, data, length, *_: c.write(fd, length),
    "pwrite64": lambda c, fd, data, length, offset, *_: c.write(fd, length, offset),
    "writev": lambda c, fd, vector, count, *_: c.write_vector(fd, vector, count),
    "pwritev": lambda c, fd, vector, count, offset, *_: c.write_vector(fd, vector, count, offset),
    "pwritev2": lambda c, fd, vector, count, offset, high, options: c.write_vector(
        fd, vector, count, offset, options
    ),
    "sendfile": lambda c, fd, source, start, length, *_: c.copy(fd, 0, source, start, length),
    "splice": lambda c, source, start, fd, at, length, _: c.copy(fd, at, source, start, length),
    "copy_file_range": lambda c, source, start, fd, at, length, _: c.copy(
        fd, at, source, start, length
    ),
    "truncate": lambda c, path, *_: c.truncate(path),
    "ftruncate": lambda c, fd, *_: c.on_descriptor("truncate", Effect.RESIZE, fd),
    "fallocate": lambda c, fd, mode, *_: c.allocate(fd, mode),
    "mkdir": lambda c, path, *_: c.create("mkdir", _CWD, path),
    "mkdirat": lambda c, at, path, *_: c.create("mkdir", at, path),
    "mknod": lambda c, path, *_: c.create("mknod", _CWD, path),
    "mknodat": lambda c, at, path, *_: c.create("mknod", at, path),
    "symlink": lambda c, target, path, *_: c.create("symlink", _CWD, path),
    "symlinkat": lambda c, target, at, path, *_: c.create("symlink", at, path),
    "link": lambda c, old, path, *_: c.create("link", _CWD, path),
    "linkat": lambda c, old_at, old, at, path, *_: c.create("link", at, path),
    "rename": lambda c, old, new, *_: c.rename(_CWD, old, _CWD, new),
    "renameat": lambda c, old_at, old, at, new, *_: c.rename(old_at, old, at, new),
    "renameat2": lambda c, old_at, old, at, new, *_: c.rename(old_at, old, at, new),
    "unlink": lambda c, path, *_: c.remove("unlink", _CWD, path),
    "rmdir": lambda c, path, *_: c.remove("rmdir", _CWD, path),
    "unlinkat": lambda c, at, path, flags, *_: c.remove(
        "rmdir" if flags & _AT_REMOVEDIR else "unlink", at, path
    ),
    "chmod": lambda c, path, *_: c.metadata("chmod", _CWD, path),
    "fchmod": lambda c, fd, *_: c.metadata("chmod", fd, 0),
    "fchmodat": lambda c, at, path, *_: c.metadata("chmod", at, path),
    "fchmodat2": lambda c, at, path, mode, flags, *_: c.metadata("chmod", at, path, flags),
    "chown": lambda c, path, *_: c.metadata("chown", _CWD, path),
    "lchown": lambda c, path, *_: c.metadata("chown", _CWD, path, _AT_SYMLINK_NOFOLLOW),
    "fchown": lambda c, fd, *_: c.metadata("chown", fd, 0),
    "fchownat": lambda c, at, path, user, group, flags, _: c.metadata("chown", at, path, flags),
    "utimensat": lambda c, at, path, times, flags, *_: c.metadata("utime", at, path, flags),
    "setxattr": lambda c, path, *_: c.metadata("setxattr", _CWD, path),
    "fsetxattr": lambda c, fd, *_: c.metadata("setxattr", fd, 0),
    "fsync": lambda c, fd, *_: c.on_descriptor("fsync", Effect.SYNC, fd),
    "fdatasync": lambda c, fd, *_: c.on_descriptor("fdatasync", Effect.SYNC, fd),
    "msync": lambda c, address, length, flags, *_: c.sync_mapping(address, flags),
    "sync": lambda *_: _SYNC_ALL,
    "syncfs": lambda *_: _SYNC_ALL,
    "mmap": lambda c, address, length, protection, flags, fd, _: c.map(protection, flags, fd),
}

# Writes that are queued through these cannot be seen.
QUEUES = {"io_uring_setup": "io_uring", "io_setup": "Linux AIO"}
