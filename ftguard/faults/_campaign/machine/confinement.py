"""Keeps a process with flipped bits, which can make any system call, away from all else."""

from __future__ import annotations

import errno
import os
import resource
import struct
import tempfile
from collections.abc import Collection
from contextlib import suppress

from ftguard.faults._process import seccomp
from ftguard.faults._process.registers import Syscall
from ftguard.faults._process.seccomp import ALLOW, REFUSE, TRACE, UNKNOWN, ByArgument
from ftguard.faults._process.syscalls import NUMBERS
from ftguard.faults._process.system import syscall

# Linux has never implemented this call, so a child can use it to speak to its tracer.
CALL_TO_HOST = "tuxcall"

_HARMLESS = """
access alarm arch_prctl brk chdir chmod clock_getres clock_gettime clock_nanosleep clone clone3
close close_range copy_file_range creat dup dup2 dup3 epoll_create epoll_create1 epoll_ctl
epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2 execve exit exit_group faccessat faccessat2
fadvise64 fallocate fchdir fchmod fchmodat fdatasync fgetxattr flistxattr flock fork fstat fstatfs
fsync ftruncate futex futex_waitv get_mempolicy get_robust_list getcpu getcwd getdents getdents64
getegid geteuid getgid getgroups getitimer getpeername getpgid getpgrp getpid getppid getpriority
getrandom getresgid getresuid getrlimit getrusage getsid getsockname getsockopt gettid gettimeofday
getuid getxattr lgetxattr link linkat listxattr llistxattr lseek lstat madvise mbind membarrier
memfd_create mincore mkdir mkdirat mmap mprotect mremap msync munmap nanosleep newfstatat open
openat pause pipe pipe2 poll ppoll pread64 preadv preadv2 pselect6 pwrite64 pwritev pwritev2 read
readlink readlinkat readv recvfrom recvmsg rename renameat renameat2 restart_syscall rmdir rseq
rt_sigaction rt_sigpending rt_sigprocmask rt_sigreturn rt_sigsuspend rt_sigtimedwait
sched_get_priority_max sched_get_priority_min sched_getaffinity sched_getparam sched_getscheduler
sched_yield select sendfile sendmsg sendto set_robust_list set_tid_address setitimer setpgid
setrlimit setsid setsockopt shutdown sigaltstack stat statfs statx symlink symlinkat sysinfo time
timer_create timer_delete timer_getoverrun timer_gettime timer_settime timerfd_create
timerfd_gettime timerfd_settime times truncate umask uname unlink unlinkat utimensat vfork wait4
waitid write writev
"""
_SET_OWNER, _SET_OWNER_EX, _SET_LEASE = 8, 15, 1024  # of fcntl; an owner gets signals
# TCGETS, TIOCGWINSZ, FIONREAD, FIONBIO, FIONCLEX and FIOCLEX.
_HARMLESS_IOCTLS = 0x5401, 0x5413, 0x541B, 0x5421, 0x5450, 0x5451
_STREAMS = 0x1, 0x801, 0x80001, 0x80801  # a pair of datagram sockets could send to others
_THREAD_NAMES = 15, 16  # of prctl
_ON_ITSELF = ByArgument(0, {0: ALLOW}, REFUSE)
_RULES: dict[str, int | ByArgument] = {
    **dict.fromkeys(_HARMLESS.split(), ALLOW),
    **dict.fromkeys((CALL_TO_HOST, "kill", "tkill", "tgkill"), TRACE),
    "fcntl": ByArgument(1, {_SET_OWNER: TRACE, _SET_OWNER_EX: REFUSE, _SET_LEASE: REFUSE}, ALLOW),
    "ioctl": ByArgument(1, dict.fromkeys(_HARMLESS_IOCTLS, ALLOW), REFUSE),
    "prctl": ByArgument(0, dict.fromkeys(_THREAD_NAMES, ALLOW), REFUSE),
    "prlimit64": _ON_ITSELF,
    "sched_setaffinity": _ON_ITSELF,
    "socket": REFUSE,
    "socketpair": ByArgument(1, dict.fromkeys(_STREAMS, ALLOW), REFUSE),
}

_WRITE_FILE = 1 << 1
_CHANGES_BY_LANDLOCK_VERSION = {1: 0x1FF2, 2: 0x3FF2, 3: 0x7FF2}  # each way to change files
_LARGEST_FILE = 1 << 32


def confine(scratch: str) -> None:
    """In a new fork, which has one thread."""
    os.setsid()
    os.chdir(scratch)
    os.environ["TMPDIR"] = tempfile.tempdir = scratch
    _blank_descriptors()
    # A core of one byte is the one size that also keeps it from a program in core_pattern.
    for limit, most in ((resource.RLIMIT_CORE, 1), (resource.RLIMIT_FSIZE, _LARGEST_FILE)):
        with suppress(ValueError):  # it is lower already
            resource.setrlimit(limit, (most, most))
    if version := landlock_version():
        _write_only_in(scratch, _CHANGES_BY_LANDLOCK_VERSION[min(version, 3)])
    seccomp.install(_RULES, otherwise=UNKNOWN)


def refusal(call: Syscall, living: Collection[int], gone: Collection[int]) -> int:
    """The errno for a traced call that would signal a process outside the trial; else 0."""
    position = {"kill": 0, "tkill": 0, "tgkill": 1, "fcntl": 2}.get(call.name)
    if position is None:
        return errno.ENOSYS
    target = (call.args[position] + 2**31) % 2**32 - 2**31  # the kernel reads a C int
    only_asks = call.name == "kill" and call.args[1] == 0
    if only_asks or target == 0 or (target != -1 and abs(target) in living):
        return 0  # a group lies within one session, and every session here is the trial's own
    return errno.ESRCH if abs(target) in gone else errno.EPERM


def landlock_version() -> int:
    try:
        return syscall(NUMBERS["landlock_create_ruleset"], 0, 0, 1)
    except OSError:
        return 0


def _blank_descriptors() -> None:
    """Closed, their numbers would go to other files, which their owners would then write to."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    for name in os.listdir("/proc/self/fd"):
        if int(name) != nowhere and os.path.lexists(f"/proc/self/fd/{name}"):
            os.dup2(nowhere, int(name), inheritable=int(name) <= 2)
    os.close(nowhere)


def _write_only_in(scratch: str, changes: int) -> None:
    rules = syscall(NUMBERS["landlock_create_ruleset"], struct.pack("Q", changes), 8, 0)
    # The locks of multiprocessing are files in /dev/shm.
    for path, allowed in ((scratch, changes), ("/dev/shm", changes), (os.devnull, _WRITE_FILE)):
        with suppress(FileNotFoundError):
            fd = os.open(path, os.O_PATH)
            syscall(NUMBERS["landlock_add_rule"], rules, 1, struct.pack("=Qi", allowed, fd), 0)
            os.close(fd)
    seccomp.forbid_new_privileges()
    syscall(NUMBERS["landlock_restrict_self"], rules, 0)
    os.close(rules)
