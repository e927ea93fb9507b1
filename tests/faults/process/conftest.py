import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftguard.faults._process.system import CannotTrace, require_platform
from ftguard.faults._process.tracer import Tracer


@pytest.fixture
def trace():
    """Runs `code` in a traced child, and returns what it printed. `handle` sees each event."""
    try:
        require_platform("this test")
    except CannotTrace as error:
        pytest.skip(str(error))

    def run(code, handle):
        command = [sys.executable, "-c", f"input()\n{code}"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe) as child, Tracer() as tracer:
            tracer.seize(child.pid)
            child.stdin.write(b"\n")
            child.stdin.flush()
            while event := tracer.wait(60):
                if not handle(tracer, event):
                    tracer.pass_on(event)
            return child.stdout.read().decode().split()

    def in_own_thread(code, handle):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(run, code, handle).result()

    return in_own_thread
