"""Places in a user's code, and which code counts as the user's."""

from __future__ import annotations

import os
from types import FrameType
from typing import NamedTuple

from ftguard._workers.diagnosis import is_users
from ftguard.faults._injection import aim

_APPARATUS = ("ftguard._workers", "ftguard.faults", "logging")

BEFORE_LINE = "before this line"
AFTER_JOB = "after the job's last line"


class Place(NamedTuple):
    file: str
    line: int
    function: str
    moment: str = ""

    @classmethod
    def of(cls, frame: FrameType, moment: str = "") -> Place:
        return cls(frame.f_code.co_filename, frame.f_lineno or 0, frame.f_code.co_qualname, moment)

    @property
    def short(self) -> str:
        return f"{os.path.basename(self.file)}:{self.line}"


class Scope(NamedTuple):
    """Whose lines count: those of `modules`, or else all but installed libraries."""

    modules: tuple[str, ...] | None
    home: str  # the job's own package counts even if it is installed

    def has(self, frame: FrameType) -> bool:
        module, file = module_of(frame), frame.f_code.co_filename
        if is_apparatus(module) or file == aim.FILE:
            return False
        if self.modules is not None:
            return is_within(module, self.modules)
        if file.startswith("<attrs "):  # generated code belongs to the module of its class
            file = str(frame.f_globals.get("__file__", file))
        return is_within(module, (self.home,)) or not is_library(file)


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def is_within(module: str, packages: tuple[str, ...]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def is_apparatus(module: str) -> bool:
    return is_within(module, _APPARATUS)


def is_library(file: str) -> bool:
    installed = "site-packages" in file or "dist-packages" in file
    return installed or not is_users(file) or file == "<string>"
