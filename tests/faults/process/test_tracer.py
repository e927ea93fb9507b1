import errno
import platform
import signal

import pytest

from ftguard.faults._process import memory, registers
from ftguard.faults._process.system import CannotTrace, require_platform

FILTER = """
import os
from ftguard.faults._process import seccomp
seccomp.install({"mkdir": seccomp.TRACE}, seccomp.ALLOW)
"""


def test_threads_and_children_are_followed_to_their_ends(trace):
    code = """
import os, threading
thread = threading.Thread(target=int)
thread.start()
thread.join()
os.system("exit 3")
os.kill(os.getpid(), 15)
"""
    events = []
    trace(code, lambda tracer, event: events.append(event))
    exits = [event.value for event in events if event.kind == "exited"]
    assert sorted(exits) == [-signal.SIGTERM, 0, 3]
    assert sum(event.kind == "spawned" for event in events) == 2


def test_a_system_call_is_seen_and_can_be_made_to_fail(trace, tmp_path):
    code = f"""{FILTER}
os.chdir({str(tmp_path)!r})
os.mkdir("made")
try:
    os.mkdir("refused")
except OSError as error:
    print(error.errno)
"""
    results = []

    def handle(tracer, event):
        if event.kind == "returned":
            results.append(registers.current_syscall(event.tid).result)
        if event.kind != "syscall":
            return False
        call = registers.current_syscall(event.tid)
        if memory.read_string(event.tid, call.args[0]) == b"refused":
            registers.skip_syscall(event.tid, -errno.ENOSPC)
        tracer.resume(event.tid, until_return=True)
        return True

    assert trace(code, handle) == [str(errno.ENOSPC)]
    assert results == [0, -errno.ENOSPC]
    assert [path.name for path in tmp_path.iterdir()] == ["made"]


def test_memory_is_written(trace, tmp_path):
    def handle(tracer, event):
        if event.kind == "syscall":
            address = registers.current_syscall(event.tid).args[0]
            assert any(each.start <= address < each.end for each in memory.mappings(event.tid))
            memory.write(event.tid, address, b"new")

    trace(f"{FILTER}os.chdir({str(tmp_path)!r})\nos.mkdir('old')", handle)
    assert [path.name for path in tmp_path.iterdir()] == ["new"]


def test_another_platform_is_named(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "riscv64")
    with pytest.raises(CannotTrace, match=r"a feature needs ptrace on Linux x86-64.*riscv64"):
        require_platform("a feature")
