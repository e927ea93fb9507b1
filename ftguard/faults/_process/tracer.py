"""Traces a child of ours with all the threads and processes that it starts."""

from __future__ import annotations

import ctypes
import os
import signal
import time
from contextlib import suppress
from typing import Literal, NamedTuple, Self

from ftguard.faults._process.memory import proc_file
from ftguard.faults._process.system import CannotTrace, ptrace

_CONTINUE, _UNTIL_SYSCALL, _EVENT_MESSAGE = 7, 24, 0x4201
_SEIZE, _INTERRUPT, _LISTEN = 0x4206, 0x4207, 0x4208
# TRACESYSGOOD, TRACEFORK, TRACEVFORK, TRACECLONE, TRACEEXEC, TRACESECCOMP and EXITKILL.
_OPTIONS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x100000
_FORK, _VFORK, _CLONE, _EXEC, _SECCOMP, _STOP = 1, 2, 3, 4, 7, 128
_OF_THIS_THREAD = 0x40000000 | 0x20000000  # __WALL and __WNOTHREAD
_LOOK_EVERY = 0.01  # another thread may take the SIGCHLD

Kind = Literal["exited", "signal", "syscall", "returned", "spawned", "exec", "paused", "suspended"]


class Event(NamedTuple):
    """What the thread `tid` did. Unless it has exited, it stays stopped until it is resumed.

    exited: `value` is the exit code, or minus the signal that killed it.
    signal: it is about to get the signal `value`.
    syscall: a seccomp filter's TRACE has stopped it before a system call.
    returned: that call is over; comes only after `resume(tid, until_return=True)`.
    spawned: it has started the thread or process `value`, whose first event is "paused".
    exec: it has become another program.
    paused: it is new, or was interrupted.
    suspended: a signal such as SIGSTOP has stopped its process.
    """

    kind: Kind
    tid: int
    value: int = 0


class Tracer:
    """Use it from one thread, which has no other children: `wait` would reap those too.

    Whatever is traced is killed when the tracer is closed, or when that thread ends.
    """

    def __init__(self) -> None:
        self.threads: dict[int, int] = {}  # each live thread's id, and its process's

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.kill_all()

    def seize(self, pid: int) -> None:
        """Start to trace a child that has one thread. It goes on running."""
        try:
            ptrace(_SEIZE, pid, None, _OPTIONS)
        except OSError as error:
            raise CannotTrace(
                f"this system does not let a process trace its own child (ptrace: {error}). "
                "A debugger or strace may hold it already, kernel.yama.ptrace_scope may be above "
                "1, or a container's seccomp profile may forbid ptrace"
            ) from error
        self.threads[pid] = pid

    def wait(self, timeout: float | None = None) -> Event | None:
        """The next event; None after `timeout` seconds, or if nothing is left to trace."""
        try:
            if timeout is None:
                tid, status = os.waitpid(-1, _OF_THIS_THREAD)
            else:
                tid, status = _wait_until(time.monotonic() + timeout)
        except ChildProcessError:
            self.threads.clear()
            return None
        return self._event(tid, status) if tid else None

    def resume(self, tid: int, deliver: int = 0, *, until_return: bool = False) -> None:
        """Let a stopped thread go on. At a "signal" event, it gets only the signal `deliver`."""
        with suppress(ProcessLookupError):  # it has been killed, and its "exited" will come
            ptrace(_UNTIL_SYSCALL if until_return else _CONTINUE, tid, None, deliver)

    def pass_on(self, event: Event) -> None:
        """Let the thread do what it would have done untraced."""
        if event.kind == "suspended":
            with suppress(ProcessLookupError):
                ptrace(_LISTEN, event.tid)
        elif event.kind != "exited":
            self.resume(event.tid, event.value if event.kind == "signal" else 0)

    def interrupt(self, tid: int) -> None:
        """Ask a running thread to stop. Its next event, of whatever kind, says that it has."""
        with suppress(ProcessLookupError):
            ptrace(_INTERRUPT, tid)

    def kill(self, tid: int) -> None:
        """Kill the process of a traced thread. Its id cannot be reused before its "exited"."""
        if tid in self.threads:
            with suppress(ProcessLookupError):
                os.kill(tid, signal.SIGKILL)

    def kill_all(self) -> None:
        """Kill and reap all that is traced."""
        while self.threads:
            for tid in self.threads:
                self.kill(tid)
            self.wait()

    def _event(self, tid: int, status: int) -> Event:
        if not os.WIFSTOPPED(status):
            self.threads.pop(tid, None)
            return Event("exited", tid, os.waitstatus_to_exitcode(status))
        self._note(tid)
        number, cause = os.WSTOPSIG(status), status >> 16
        if cause in (_FORK, _VFORK, _CLONE):
            child = _message(tid)
            self._note(child)
            return Event("spawned", tid, child)
        if cause == _EXEC:
            if (former := _message(tid)) != tid:  # a thread that execs takes its leader's id
                self.threads.pop(former, None)
            return Event("exec", tid)
        if cause == _SECCOMP:
            return Event("syscall", tid)
        if cause == _STOP:
            return Event("paused" if number == signal.SIGTRAP else "suspended", tid)
        if number == signal.SIGTRAP | 0x80:
            return Event("returned", tid)
        return Event("signal", tid, number)

    def _note(self, tid: int) -> None:
        """A new thread's own events may come before its parent's "spawned", even its last."""
        if tid and tid not in self.threads:
            with suppress(OSError):
                status = proc_file(tid, "status")
                if _field(status, b"TracerPid"):
                    self.threads[tid] = _field(status, b"Tgid")


def _field(status: bytes, name: bytes) -> int:
    return int(status.partition(b"\n%b:" % name)[2].split(maxsplit=1)[0])


def _message(tid: int) -> int:
    message = ctypes.c_ulong()
    with suppress(ProcessLookupError):
        ptrace(_EVENT_MESSAGE, tid, None, ctypes.byref(message))
    return message.value


def _wait_until(deadline: float) -> tuple[int, int]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    try:
        while True:
            tid, status = os.waitpid(-1, _OF_THIS_THREAD | os.WNOHANG)
            left = deadline - time.monotonic()
            if tid or left <= 0:
                return tid, status
            signal.sigtimedwait([signal.SIGCHLD], min(left, _LOOK_EVERY))
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
