"""Following a job through the user's lines, from inside its process."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from inspect import CO_COROUTINE
from types import CodeType, FrameType
from typing import Any
from weakref import WeakKeyDictionary

from ftguard.faults._crash.cursor import IMPORTING, UNSCOPED, Cursor
from ftguard.faults._crash.places import BEFORE_LINE, Place, Scope, is_apparatus, module_of

Visit = Callable[[Place], None]

_WRITING_NAMES = frozenset(
    """close commit copy_file_range execute executemany executescript flush ftruncate link mkdir
    open pwrite remove rename replace rmdir sendfile symlink truncate unlink write writelines writev
    __exit__ dump print writerow writerows tofile""".split()  # noqa: SIM905
)
_WRITERS = frozenset({"posix", "io", "_io", "sqlite3", "_sqlite3", "_pickle", "_csv", "array"})
_IN_MEMORY = ("StringIO", "BytesIO")
_HANDING_OVER = Future.__init__.__code__
_TAKING_OVER = Future.set_running_or_notify_cancel.__code__
_getpid = os.getpid  # a fault may be injected into the original


class LineWatcher:
    """Calls `visit` before each line in scope, in every thread of this process."""

    def __init__(self, scope: Scope, visit: Visit) -> None:
        self.modules: set[str] = set()  # those in scope that have run
        self._scope, self._visit = scope, visit
        self._known: dict[CodeType, bool] = {}
        self._importing: set[int] = set()  # threads; only a process's first run would import
        self._pid = _getpid()

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = sys.gettrace(), threading.gettrace()
        threading.settrace(self._on_call)
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(before[0])
            threading.settrace(before[1])

    def _counts(self, frame: FrameType) -> bool:
        if (known := self._known.get(frame.f_code)) is None:
            known = self._known[frame.f_code] = self._scope.has(frame)
            if known:
                self.modules.add(module_of(frame))
        return known

    def _on_call(self, frame: FrameType, event: str, arg: Any) -> Any:
        if self._importing and threading.get_ident() in self._importing:
            return None
        if frame.f_code.co_name == "_find_and_load":
            self._importing.add(threading.get_ident())
            return self._in_import
        return self._in_scope if self._counts(frame) else None

    def _in_import(self, frame: FrameType, event: str, arg: Any) -> None:
        if event == "return":
            self._importing.discard(threading.get_ident())

    def _in_scope(self, frame: FrameType, event: str, arg: Any) -> None:
        if event == "line" and _getpid() == self._pid:
            self._visit(Place.of(frame, BEFORE_LINE))


class CursorWatcher(LineWatcher):
    """Also keeps the cursor at the line that a system call of each thread would be blamed on."""

    def __init__(self, scope: Scope, visit: Visit, cursor: Cursor) -> None:
        super().__init__(scope, visit)
        self._cursor = cursor
        self._submitted_at: WeakKeyDictionary[Future[Any], Place | None] = WeakKeyDictionary()
        # Where each thread is while none of the user's frames is on its stack.
        self._origins = {threading.get_ident(): UNSCOPED if scope.modules is not None else None}
        self._show(None)

    def _on_call(self, frame: FrameType, event: str, arg: Any) -> Any:
        code = frame.f_code
        if code is _HANDING_OVER:
            self._submitted_at[frame.f_locals["self"]] = self._place_of(frame)
        elif code is _TAKING_OVER:
            self._origins[threading.get_ident()] = self._submitted_at.get(frame.f_locals["self"])
            self._show(frame)
        local_trace = super()._on_call(frame, event, arg)
        if local_trace is None:
            return None
        if threading.get_ident() in self._importing:
            self._cursor.show(threading.get_native_id(), IMPORTING)
        else:
            self._show(frame)  # a generator resumes in the middle of a line
        return local_trace

    def _in_import(self, frame: FrameType, event: str, arg: Any) -> None:
        super()._in_import(frame, event, arg)
        if event == "return":
            self._show(frame.f_back)

    def _in_scope(self, frame: FrameType, event: str, arg: Any) -> None:
        if event == "line":
            place = Place.of(frame, BEFORE_LINE)
            self._cursor.show(threading.get_native_id(), place, latest=True)
            if _getpid() == self._pid:
                self._visit(place)
        elif event == "return":
            # A coroutine that waits is still the likeliest cause of what other threads do.
            self._show(frame.f_back, latest=not frame.f_code.co_flags & CO_COROUTINE)

    def _show(self, frame: FrameType | None, *, latest: bool = True) -> None:
        place = self._place_of(frame)
        is_line = place is not None and place is not UNSCOPED
        self._cursor.show(threading.get_native_id(), place, latest=latest and is_line)

    def _place_of(self, frame: FrameType | None) -> Place | None:
        while frame is not None and frame.f_code is not run_job.__code__:
            if self._counts(frame):
                return Place.of(frame)
            frame = frame.f_back
        return self._origins.get(threading.get_ident())


def run_job(job: Callable[[], Any]) -> Any:
    """Marks the bottom of the job's own stack: a fork has its parent's frames below it."""
    return job()


class NameWatcher(LineWatcher):
    """Where system calls cannot be watched: also visits after C functions with writers' names."""

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = sys.getprofile(), threading.getprofile()
        threading.setprofile(self._on_c_call)
        sys.setprofile(self._on_c_call)
        try:
            with super().watching():
                yield
        finally:
            sys.setprofile(before[0])
            threading.setprofile(before[1])

    def _on_c_call(self, frame: FrameType, event: str, function: Any) -> None:
        if event != "c_return" or function.__name__ not in _WRITING_NAMES or not _writes(function):
            return
        if threading.get_ident() in self._importing or _getpid() != self._pid:
            return
        caller: FrameType | None = frame
        while caller is not None and not self._counts(caller):
            if is_apparatus(module_of(caller)) and "._injection." not in module_of(caller):
                return
            caller = caller.f_back
        if caller is not None:
            self._visit(Place.of(caller, f"in this line, after {function.__name__}()"))


def _writes(function: Any) -> bool:
    if function.__module__ is not None:
        return function.__module__ in _WRITERS or function.__name__ == "print"
    kinds = type(function.__self__).__mro__
    return any(kind.__module__ in _WRITERS for kind in kinds) and not any(
        kind.__name__ in _IN_MEMORY for kind in kinds
    )
