"""Random sequences of real file calls, against the model of what a power cut leaves."""

import os
import random
import shutil
import stat
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftguard.faults._crash import job, states
from ftguard.faults._crash.losses import nth_loss
from ftguard.faults._crash.places import Scope
from ftguard.faults._crash.processes import Processes, Seen, Watch
from ftguard.faults._invariants import fresh_folder
from tests.faults import crash_jobs as jobs
from tests.faults.crash import needs_tracing

pytestmark = needs_tracing


def on_descriptor(flags, action):
    def step(path, other, number):
        descriptor = os.open(path, os.O_WRONLY | flags)
        try:
            action(descriptor, number)
        finally:
            os.close(descriptor)

    return step


def data(number):
    return random.Random(number).randbytes(number)


STEPS = [
    on_descriptor(os.O_CREAT | os.O_TRUNC, lambda fd, n: os.write(fd, data(n))),
    on_descriptor(os.O_CREAT | os.O_APPEND, lambda fd, n: os.pwrite(fd, data(n), 0)),
    on_descriptor(0, lambda fd, n: os.pwritev(fd, [data(n), b"end"], n // 3)),
    on_descriptor(0, lambda fd, n: (os.lseek(fd, n, os.SEEK_SET), os.write(fd, b"far"))),
    on_descriptor(0, lambda fd, n: os.posix_fallocate(fd, 0, n + 1)),
    lambda path, other, n: os.truncate(path, n),
    lambda path, other, n: shutil.copy(path, other),
    lambda path, other, n: os.mkdir(path),
    lambda path, other, n: os.rename(path, other),
    lambda path, other, n: os.link(path, other),
    lambda path, other, n: os.symlink("a", path),
    lambda path, other, n: os.remove(path),
    lambda path, other, n: shutil.rmtree(path),
    lambda path, other, n: jobs.sync(path),
]
NAMES = st.sampled_from(["a", "b", "d", "d/a", "d/e", "d/e/f", "b/a"])
PROGRAMS = st.lists(
    st.tuples(st.integers(0, len(STEPS) - 1), NAMES, NAMES, st.integers(0, 2000)),
    min_size=8,
    max_size=30,
)


def perform(folder, program):
    os.chdir(folder)
    for step, *args in program:
        with suppress(OSError):
            STEPS[step](*args)


def files_in(root):
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (os.path.join(folder, name) for name in folders + files):
            mode, content = os.lstat(path).st_mode, b""
            if stat.S_ISLNK(mode):
                content = os.fsencode(os.readlink(path))
            elif stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    content = file.read()
            found[os.path.relpath(path, root)] = content
    return found


def modelled(history, loss):
    return {path: item.content for path, item in states.state_after(history, loss).items()}


@pytest.fixture(scope="module")
def processes():
    with Processes(60) as processes:
        yield processes


@settings(max_examples=25, deadline=None, derandomize=True)
@given(PROGRAMS, st.randoms(use_true_random=False))
def test_the_history_replays_to_the_real_files_and_back(processes, program, dice):
    with fresh_folder() as folder:
        (folder / "d").mkdir()
        (folder / "a").write_bytes(b"old")
        before, seen = files_in(folder.parent), Seen()
        args = job.Run(perform, (folder, program), {}, False), Scope(None, "tests")
        processes.run_traced("job", job.survey, args, seen, Watch(folder, None, "data"))
        history = seen.trace.history
        assert modelled(history, {}) == files_in(folder.parent)
        everything = dict.fromkeys(range(len(history.changes)), states.Fate.LOST)
        assert modelled(history, everything) == before
        loss = nth_loss(history, None, dice)
        states.undo(history, loss)
        assert modelled(history, loss) == files_in(folder.parent)
