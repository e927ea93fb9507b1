import os
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

PATIENCE = 60


def until(condition):
    """For what gives no event, such as the end of a process that is not our child."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return True


def holdings():
    """This process's children, threads and file descriptors."""
    children = set()
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(") ")[2].split()[1]) == os.getpid():
                children.add(stat.parent.name)
        except OSError:
            continue
    fds = {fd for fd in os.listdir("/proc/self/fd") if os.path.exists(f"/proc/self/fd/{fd}")}
    return {*(("child", c) for c in children), *threading.enumerate(), *fds}


def start_script(folder, text, *args, how="file", **options):
    text = textwrap.dedent(text)
    (folder / "script.py").write_text(text)
    source = {"file": ["script.py"], "-c": ["-c", text], "-m": ["-m", "script"], "stdin": ["-"]}
    with open(folder / "script.py") as stdin:
        return subprocess.Popen(
            [sys.executable, "-u", "-W", "error", *source[how], *args],
            cwd=folder,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )


def run_script(folder, text, *args, **options):
    """Its output, once it has ended well and silently."""
    with start_script(folder, text, *args, **options) as script:
        try:
            out, err = script.communicate(timeout=PATIENCE)
        finally:
            script.kill()
    assert (script.returncode, err) == (0, ""), err
    return out


def in_thread(function):
    """Its result or its exception, from a thread that is not the main one."""
    outcome = []

    def run():
        try:
            outcome.append((function(), None))
        except BaseException as error:
            outcome.append((None, error))

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(PATIENCE)
    ((result, error),) = outcome
    if error is not None:
        raise error
    return result
