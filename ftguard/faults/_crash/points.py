"""The moments at which `crash_test` can kill a run, and the processes in which runs happen.

A point lies before each executed line, and after each call that changes a file or a database:
`path.write_text(...)` tears a file without leaving its line.
"""

from __future__ import annotations

import os
import sys
import threading
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import count
from types import CodeType, FrameType
from typing import Any, NamedTuple

from ftguard._core.call import Args, Function, Kwargs, is_unfinished, refuse
from ftguard._workers import relay
from ftguard._workers.diagnosis import is_users
from ftguard._workers.worker import Worker
from ftguard.errors import WorkerDied
from ftguard.faults._injection import trampoline
from ftguard.faults._injection.plan import KILL
from ftguard.faults._invariants import finished

# fmt: off
_WRITES = frozenset({
    "close", "commit", "copy_file_range", "execute", "executemany", "executescript", "flush",
    "ftruncate", "link", "mkdir", "open", "pwrite", "remove", "rename", "replace", "rmdir",
    "sendfile", "symlink", "truncate", "unlink", "write", "writelines", "writev", "__exit__",
    "dump", "print", "writerow", "writerows", "tofile",
})
# fmt: on
_WRITERS = frozenset({"posix", "io", "_io", "sqlite3", "_sqlite3", "_pickle", "_csv", "array"})
_IN_MEMORY = ("StringIO", "BytesIO")
_APPARATUS = ("ftguard._workers", "ftguard.faults", "logging")
_kill, _getpid = os.kill, os.getpid


class Place(NamedTuple):
    file: str
    line: int
    function: str
    moment: str


class Scope(NamedTuple):
    """Whose lines count: those of `modules`, or else all but installed libraries."""

    modules: tuple[str, ...] | None
    home: str  # the job's own package counts even if it is installed

    def has(self, frame: FrameType) -> bool:
        module, file = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        if _within(module, _APPARATUS) or file == trampoline.FILE:
            return False
        if self.modules is not None:
            return _within(module, self.modules)
        return _within(module, (self.home,)) or not _is_library(file)


def _within(module: str, packages: tuple[str, ...]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def _is_library(file: str) -> bool:
    installed = "site-packages" in file or "dist-packages" in file
    return installed or not is_users(file) or file == "<string>"


class Watcher:
    """Calls `visit(frame, moment)` at each point, in every thread."""

    def __init__(self, scope: Scope, visit: Callable[[FrameType, str], None]) -> None:
        self._scope, self._visit = scope, visit
        self._known: dict[CodeType, bool] = {}
        self._importing: set[int] = set()  # threads; only a process's first run would import
        self._pid = _getpid()

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = sys.gettrace(), sys.getprofile(), threading.gettrace(), threading.getprofile()
        _install(self._on_call, self._on_c_call, self._on_call, self._on_c_call)
        try:
            yield
        finally:
            _install(*before)

    def _counts(self, frame: FrameType) -> bool:
        if (known := self._known.get(frame.f_code)) is None:
            known = self._known[frame.f_code] = self._scope.has(frame)
        return known

    def _on_call(self, frame: FrameType, event: str, arg: Any) -> Any:
        if self._importing and threading.get_ident() in self._importing:
            return None
        if frame.f_code.co_name == "_find_and_load":
            self._importing.add(threading.get_ident())
            return self._in_import
        return self._on_line if self._counts(frame) else None

    def _in_import(self, frame: FrameType, event: str, arg: Any) -> None:
        if event == "return":
            self._importing.discard(threading.get_ident())

    def _on_line(self, frame: FrameType, event: str, arg: Any) -> None:
        if event == "line" and _getpid() == self._pid:
            self._visit(frame, "before this line")

    def _on_c_call(self, frame: FrameType, event: str, function: Any) -> None:
        if event != "c_return" or function.__name__ not in _WRITES or not _writes(function):
            return
        if threading.get_ident() in self._importing or _getpid() != self._pid:
            return
        caller: FrameType | None = frame
        while caller is not None and not self._counts(caller):
            module = str(caller.f_globals.get("__name__"))
            if _within(module, _APPARATUS) and "._injection." not in module:
                return
            caller = caller.f_back
        if caller is not None:
            self._visit(caller, f"in this line, after {function.__name__}()")


def _install(trace: Any, profile: Any, threads_trace: Any, threads_profile: Any) -> None:
    threading.settrace(threads_trace)
    threading.setprofile(threads_profile)
    sys.settrace(trace)
    sys.setprofile(profile)


def _writes(function: Any) -> bool:
    if function.__module__ is not None:
        return function.__module__ in _WRITERS or function.__name__ == "print"
    kinds = type(function.__self__).__mro__
    return any(kind.__module__ in _WRITERS for kind in kinds) and not any(
        kind.__name__ in _IN_MEMORY for kind in kinds
    )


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


class Survey(NamedTuple):
    """Point number n, counted from 1, lies at `places[points[n - 1]]`."""

    places: list[Place]
    points: array[int]
    imported: list[str]
    result: Any


def survey(run: Run, scope: Scope) -> Survey:
    places: dict[Place, int] = {}
    points, modules, lock = array("I"), set(sys.modules), threading.RLock()

    def visit(frame: FrameType, moment: str) -> None:
        with lock:
            points.append(places.setdefault(_place(frame, moment), len(places)))

    with Watcher(scope, visit).watching():
        result = run()
    imported = [
        name
        for name, module in list(sys.modules.items())
        if name not in modules and _is_library(getattr(module, "__file__", None) or "<string>")
    ]
    with lock:  # the job's threads may still be running
        return Survey(list(places), points[:], imported, result)


def run_to_point(run: Run, scope: Scope, point: int) -> None:
    """Die at this point, or else after the last one."""
    numbers = count(1)

    def die(place: Place | None) -> None:
        relay.tell_parent(place)
        _kill(_getpid(), KILL)

    def visit(frame: FrameType, moment: str) -> None:
        if next(numbers) == point:
            die(_place(frame, moment))

    with Watcher(scope, visit).watching():
        run()
    die(None)


def _place(frame: FrameType, moment: str) -> Place:
    return Place(frame.f_code.co_filename, frame.f_lineno or 0, frame.f_code.co_qualname, moment)


def in_fork(function: Function, args: Args, timeout: float | None, name: str) -> Any:
    """Runs in a nursery, a worker that has made the imports and runs nothing, so that each run
    gets an untouched process for the price of a fork. Gives the place of a run's planned death."""
    deaths: list[Place | None] = []
    with Worker(fork=True) as worker:
        try:
            return worker.call(function, args, None, timeout, guard=name, on_message=deaths.append)
        except WorkerDied:
            if not deaths:
                raise
    return deaths[0]


def preload(modules: list[str]) -> None:
    for name in modules:
        with suppress(Exception):
            import_module(name)
