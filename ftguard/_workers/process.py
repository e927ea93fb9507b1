"""One worker process as its parent sees it: starting it, its pipes, and ending it."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import NoReturn

from ftguard._core.shield import shielded
from ftguard._workers import child, protocol
from ftguard._workers.surroundings import Surroundings

# It imports this very ftguard, even if the path has another first.
_BOOT = (
    "import sys; sys.path.insert(0, sys.argv[4]); import ftguard; sys.path[:] = sys.argv[5:]; "
    "__import__('ftguard._workers.child')._workers.child.serve(*map(int, sys.argv[1:4]))"
)
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)
_MEASURE_EVERY = 0.01
_REAPING_TIME = 5.0  # a process stuck in the kernel outlasts even SIGKILL

_running: set[Process] = set()


class Process:
    def __init__(self, fork: bool, env: dict[bytes, bytes]) -> None:
        if os.name != "posix":
            raise OSError("worker processes need Linux or macOS; leave isolation off here")
        self.inbox = protocol.Inbox()
        self.surroundings: Surroundings | None = None
        self.returncode: int | None = None  # stays None if someone else reaps the process
        self.doomed = False
        self.owes_answer = False
        self._reaped = False
        self._least_memory = sys.maxsize
        self._next_measurement = 0.0
        self._lock = threading.RLock()  # so that no signal goes to a process id after its reaping
        self._fds: list[int] = []
        theirs: list[int] = []
        _running.add(self)
        try:
            self.fd = self._connect([end.detach() for end in socket.socketpair()], theirs)
            self._pipe = socket.socket(fileno=self._fds.pop())
            self._pipe.setblocking(False)
            self._connect(os.pipe()[::-1], theirs)  # the lifeline
            self._last_words = self._connect(os.pipe(), theirs)
            self.pid = _fork(theirs) if fork and _single_threaded() else _spawn(theirs, env)
        except BaseException:
            self.release()
            raise
        finally:
            for fd in theirs:
                os.close(fd)

    def _connect(self, ends: tuple[int, int] | list[int], theirs: list[int]) -> int:
        ours, other = map(_clear_of_stdio, ends)
        self._fds.append(ours)
        theirs.append(other)
        os.set_blocking(ours, False)
        os.set_blocking(other, True)  # whatever socket.setdefaulttimeout() says
        return ours

    def write(self, data: bytes | memoryview) -> int:
        try:
            return self._pipe.send(data, _NO_SIGPIPE)
        except BlockingIOError:
            return 0
        except ConnectionError:
            return len(data)  # the next read tells of its death

    def read(self) -> bool | None:
        """Fill the inbox. True if something came, False if nothing yet, None at the end."""
        try:
            data = self._pipe.recv(1 << 16)
        except BlockingIOError:
            return False
        except ConnectionError:
            return None
        self.inbox.feed(data)
        return True if data else None

    def last_words(self) -> str:
        """What faulthandler wrote as the process died."""
        try:
            return os.read(self._last_words, 1 << 16).decode(errors="replace")
        except BlockingIOError:
            return ""

    def memory_growth(self) -> int:
        """0 where there is no /proc, and between measurements, which would slow short calls."""
        now = time.monotonic()
        if now < self._next_measurement:
            return 0
        self._next_measurement = now + _MEASURE_EVERY
        try:
            with open(f"/proc/{self.pid}/statm", "rb") as sizes:
                resident = int(sizes.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        except OSError:
            return 0
        self._least_memory = min(self._least_memory, resident)
        return resident - self._least_memory

    def signal(self, number: int, *, group: bool = True) -> None:
        with self._lock, suppress(ProcessLookupError, PermissionError):
            if not self._reaped:
                if group:
                    with suppress(ProcessLookupError):  # a new fork has no group yet
                        return os.killpg(self.pid, number)
                os.kill(self.pid, number)

    def kill(self) -> None:
        self.doomed = True
        self.signal(signal.SIGKILL)

    def ended(self) -> bool:
        """Has it exited? If so it is reaped, and what is left of its group is killed."""
        with self._lock:
            if not self._reaped:
                try:
                    pid, status = os.waitpid(self.pid, os.WNOHANG)
                    if not pid:
                        return False
                    self.returncode = os.waitstatus_to_exitcode(status)
                except ChildProcessError:
                    pass
                self._reaped = True
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.pid, signal.SIGKILL)
            return True

    def join(self, seconds: float = _REAPING_TIME) -> None:
        start = time.monotonic()
        while not self.ended() and (waited := time.monotonic() - start) < seconds:
            time.sleep(min(0.0002 + waited / 4, 0.02))

    def hang_up(self) -> None:
        """Ask an idle worker to exit."""
        self.doomed = True
        with suppress(OSError):
            self._pipe.shutdown(socket.SHUT_WR)

    def release(self) -> None:
        _running.discard(self)
        with suppress(AttributeError):  # it failed to start
            self._pipe.close()
        while self._fds:
            os.close(self._fds.pop())

    def disown(self) -> None:
        """In a fork of the parent, whose copy of the lifeline would keep the worker alive."""
        self._lock = threading.RLock()
        self._reaped = self.doomed = True
        self.release()


def _spawn(fds: list[int], env: dict[bytes, bytes]) -> int:
    flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    home = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    path = [*(entry for entry in sys.path if isinstance(entry, str)), home]
    if "t" in sys.abiflags:
        # Its allocator would reserve a gigabyte of address space, which no later cap could limit.
        env = {b"MIMALLOC_ARENA_RESERVE": b"0", **env}
    process = subprocess.Popen(
        [sys.executable, *flags, "-c", _BOOT, *map(str, fds), home, *path],
        stdin=subprocess.DEVNULL,
        env={**os.environb, **env} if env else None,
        pass_fds=fds,
        start_new_session=True,
    )
    process.returncode = 0  # we reap it ourselves
    return process.pid


def _fork(fds: list[int]) -> int:
    child.flush_output()
    return os.fork() or _serve_as_fork(fds)


def _serve_as_fork(fds: list[int]) -> NoReturn:
    try:
        os.setsid()
        shielded().depth = 0  # the section that started us ends in the parent
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        child.serve(*fds)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def _single_threaded() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _clear_of_stdio(fd: int) -> int:
    """A daemon may have closed 0, 1 and 2, which mean something else in the worker."""
    if fd > 2:
        return fd
    moved = _clear_of_stdio(os.dup(fd))
    os.close(fd)
    return moved


def _disown_all() -> None:
    for process in list(_running):
        process.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
