"""What happens in the process of one run: the job, watched, up to the point of its death."""

from __future__ import annotations

import inspect
import os
import sys
import threading
import time
import traceback
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from itertools import count
from typing import Any, NamedTuple

from ftguard._core.call import Args, Function, Kwargs, is_unfinished, refuse
from ftguard._workers import relay
from ftguard.faults._crash.cursor import Cursor, Stage
from ftguard.faults._crash.lines import CursorWatcher, LineWatcher, NameWatcher, Visit, run_job
from ftguard.faults._crash.monitor import install_filter
from ftguard.faults._crash.places import AFTER_JOB, Place, Scope, is_library, is_within
from ftguard.faults._injection.spared import spared
from ftguard.faults._invariants import finished
from ftguard.faults._process.system import CannotTrace

_SIGKILL = 9
_NO_DESCRIPTOR = 2**31 - 1
_kill, _getpid = os.kill, os.getpid  # faults may be injected into the originals
_AUDITED = {
    "os.rename": "rename",
    **dict.fromkeys(("subprocess.Popen", "os.fork", "os.posix_spawn", "os.system"), "child"),
}


class Run(NamedTuple):
    function: Function
    args: Args
    kwargs: Kwargs
    wants_result: bool

    def __call__(self) -> Any:
        result = finished(self.function(*self.args, **self.kwargs))
        if is_unfinished(type(result)):
            refuse(self.function, result)
        return result if self.wants_result else None


class TraceMe(NamedTuple):
    """A message from a run to the tracer."""

    pid: int


class Lines(NamedTuple):
    """The nth point that the job's own process sees, from 0, lies at `places[points[n]]`."""

    places: list[Place]
    points: array[int]
    imported: list[str]
    idle_modules: dict[str, bool]  # the names in modules= of which nothing ran; does each exist?
    audited: set[str]


def survey(run: Run, scope: Scope, cursor_path: str | None) -> Lines:
    """Run the job with no fault."""
    places: dict[Place, int] = {}
    points, modules, lock = array("I"), set(sys.modules), threading.RLock()
    audited: set[str] = set()

    def visit(place: Place) -> None:
        with lock:
            points.append(places.setdefault(place, len(places)))
            if cursor is not None:
                cursor.lines = len(points)

    def audit(event: str, args: object) -> None:
        if event in _AUDITED and "__pycache__" not in str(args):
            audited.add(_AUDITED[event])

    with _traced(run, cursor_path) as cursor:
        if cursor is None:
            sys.addaudithook(audit)
        watcher = _watcher(scope, visit, cursor)
        with watcher.watching():
            run_job(run.__call__)
    with lock:  # the job's threads may still be running
        seen = list(places), points[:]
    imported = [
        name
        for name, module in list(sys.modules.items())
        if name not in modules and is_library(getattr(module, "__file__", None) or "<string>")
    ]
    idle = {
        name: _exists(name)
        for name in scope.modules or ()
        if not any(is_within(module, (name,)) for module in list(watcher.modules))
    }
    return Lines(*seen, imported, idle, set(audited))


def run_to_death(run: Run, scope: Scope, line: int | None, cursor_path: str | None) -> None:
    """Die before the nth line, or else after the last one, unless the tracer strikes first."""
    numbers, latest = count(1), _definition_of(run.function)

    def die(place: Place) -> None:
        relay.tell_parent(place)
        if cursor is not None:
            # The tracer kills all of the job's processes, once no file call is under way.
            cursor.stage = Stage.DYING
            with suppress(OSError):
                spared(os.fsync, _NO_DESCRIPTOR)
        _kill(_getpid(), _SIGKILL)

    def visit(place: Place) -> None:
        nonlocal latest
        latest = place
        if next(numbers) == line:
            die(place)

    with _traced(run, cursor_path) as cursor:
        with _watcher(scope, visit, cursor).watching():
            run_job(run.__call__)
        die(latest._replace(moment=AFTER_JOB))


def run_to_end(run: Run, scope: Scope, cursor_path: str | None) -> None:
    """For a fault that the job lives through."""
    with _traced(run, cursor_path) as cursor, _watcher(scope, lambda _: None, cursor).watching():
        try:
            run_job(run.__call__)
        except BaseException as error:
            # The files that those frames hold are closed while the fault lasts.
            traceback.clear_frames(error.__traceback__)
            raise


def _watcher(scope: Scope, visit: Visit, cursor: Cursor | None) -> LineWatcher:
    return NameWatcher(scope, visit) if cursor is None else CursorWatcher(scope, visit, cursor)


@contextmanager
def _traced(run: Run, cursor_path: str | None) -> Iterator[Cursor | None]:
    if cursor_path is None:
        yield None
        return
    cursor = spared(_be_traced, run, cursor_path)
    try:
        yield cursor
    finally:
        cursor.stage = Stage.OVER


def _be_traced(run: Run, cursor_path: str) -> Cursor:
    try:
        cursor = Cursor(cursor_path)
    except OSError as error:
        raise CannotTrace(f"a child cannot reach its parent's files in /proc ({error})") from error
    relay.tell_parent(TraceMe(_getpid()))
    cursor.show(0, _definition_of(run.function), latest=True)
    while cursor.stage == Stage.STARTING:
        time.sleep(0.0002)
    if cursor.stage == Stage.REFUSED:
        raise CannotTrace("the tracer was refused")
    install_filter()
    cursor.stage = Stage.RUNNING
    return cursor


def _definition_of(function: Any) -> Place:
    """Stands for the user's line until one has run."""
    while isinstance(function, partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None:
        return Place("<unknown>", 0, type(function).__qualname__)
    return Place(code.co_filename, code.co_firstlineno, code.co_qualname)


def _exists(module: str) -> bool:
    try:
        return module in sys.modules or find_spec(module) is not None
    except (ImportError, ValueError):
        return False
