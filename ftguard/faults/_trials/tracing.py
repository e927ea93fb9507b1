"""Counts the executed lines of a call, and stops at chosen ones."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

from ftguard.faults._trials.access import GLOBALS, LOCALS, Holder
from ftguard.faults._trials.scope import Scope, role_of_module

NEVER = 1 << 29  # the largest step that is still a fast int


class Tracer:
    """Inside `with`, calls `visit(frame, step)` before the exposed line number `first`.

    The visit returns the next step at which it wants to be called, or NEVER.
    """

    def __init__(
        self, scope: Scope, visit: Callable[[FrameType, int], int], first: int = NEVER
    ) -> None:
        self._scope = scope
        due = left = first
        known, exposed = scope.roles, scope.exposed_roles

        def on_line(frame: FrameType, event: str, arg: Any) -> Any:
            nonlocal due, left
            if event == "line":
                if not left:
                    step, due = due, visit(frame, due)
                    left = due - step
                left -= 1

        def on_call(frame: FrameType, event: str, arg: Any) -> Any:
            role = known.get(id(frame.f_code)) or scope.role(frame)
            if role in exposed:
                return on_line
            if role == "library" and frame.f_back and frame.f_back.f_trace is on_line:
                return on_line
            return None

        self._on_line, self._on_call = on_line, on_call
        self.steps: Callable[[], int] = lambda: due - left

    def __enter__(self) -> Self:
        self._previous, self._collecting = sys.gettrace(), gc.isenabled()
        gc.disable()  # a collection would run finalizers, and so lines, in the middle of the call
        sys.settrace(self._on_call)
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.intact = sys.gettrace() is self._on_call
        sys.settrace(self._previous)
        if self._collecting:
            gc.enable()

    def exposes(self, frame: FrameType) -> bool:
        return (
            frame.f_trace is self._on_line or self._scope.role(frame) in self._scope.exposed_roles
        )

    def roots(self, innermost: FrameType) -> list[Holder]:
        """The variables of the stack's exposed frames. The user's come first, so that data is
        known by the user's names for it."""
        users: list[Holder] = []
        others: list[Holder] = []
        frame: FrameType | None = innermost
        while frame is not None:
            if frame.f_trace is self._on_line:
                mine = self._scope.role(frame) == "user"
                (users if mine else others).append(Holder(frame, LOCALS, None, None))
                if mine and role_of_module(frame.f_globals.get("__name__")) == "user":
                    users.append(Holder(frame, GLOBALS, None, None))
            frame = frame.f_back
        return users + others
