"""Whose code a frame runs, which decides whether upsets can hit it."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from functools import cache
from types import CodeType, FrameType
from typing import Any, Literal

# "library" code belongs to whoever called it. "apparatus" is never hit: it depends on real time
# or on other threads, or it is the means by which a trial is observed.
Role = Literal["user", "guard", "library", "apparatus"]

_APPARATUS = (
    "_frozen_importlib",
    "_frozen_importlib_external",
    "_weakrefset",
    "asyncio",
    "concurrent",
    "ftguard._core.blocking",
    "ftguard._core.clock",
    "ftguard._core.loops",
    "ftguard._core.reporter",
    "ftguard._core.shield",
    "ftguard._workers",
    "ftguard.events",
    "ftguard.faults",
    "ftguard.monitors._alarms",
    "ftguard.monitors._deadline",
    "ftguard.monitors._frames",
    "ftguard.monitors._task_deadlines",
    "ftguard.monitors._tripwire",
    "ftguard.testing",
    "importlib",
    "logging",
    "multiprocessing",
    "queue",
    "selectors",
    "threading",
    "trio",
    "warnings",
    "weakref",
)
_HANDING_OVER = (
    "BaseProcess.start",
    "Pool._map_async",
    "Pool.apply_async",
    "ProcessPoolExecutor.submit",
    "ThreadPoolExecutor.submit",
    "Worker.steps",
)
_LIBRARIES = sys.stdlib_module_names | {"cloudpickle", "dill", "numpy", "tenacity", "wrapt"}


@cache
def role_of_module(name: object) -> Role:
    if not isinstance(name, str) or name.startswith("namedtuple_"):
        return "library"
    if any(f"{name}.".startswith(f"{apparatus}.") for apparatus in _APPARATUS):
        return "apparatus"
    package = name.partition(".")[0]
    if package == "ftguard":
        return "guard"
    return "library" if package in _LIBRARIES else "user"


class Scope:
    """The roles of code. `held` are the target and what it holds, such as a guard's alternates:
    these are the user's code even if they come from a library."""

    def __init__(self, name: str, held: Iterable[Any] = ()) -> None:
        self.exposed_roles = ("user", "guard") if name == "all" else ("user",)
        self.roles: dict[int, Role] = {}
        self._codes: list[CodeType] = []  # alive, so that their ids stay theirs
        for function in held:
            if role_of_module(function.__globals__.get("__name__")) == "library":
                self._assign(function.__code__, "user")

    def role(self, frame: FrameType) -> Role:
        return self.roles.get(id(frame.f_code)) or self._assign(
            frame.f_code, role_of_module(frame.f_globals.get("__name__"))
        )

    def hands_work_over(self) -> bool:
        """Has any of the code so far sent work to another thread or process?"""
        return any(code.co_qualname in _HANDING_OVER for code in self._codes)

    def _assign(self, code: CodeType, role: Role) -> Role:
        self._codes.append(code)
        self.roles[id(code)] = role
        return role


def file_of(frame: FrameType) -> str:
    """The frame's file from its top package down, which is the same on every machine."""
    return _short_path(frame.f_code.co_filename, str(frame.f_globals.get("__name__")))


@cache
def _short_path(path: str, module: str) -> str:
    parts = path.replace("\\", "/").split("/")
    depth = module.count(".") + 1 + (parts[-1] == "__init__.py")
    return "/".join(parts[-depth:])
