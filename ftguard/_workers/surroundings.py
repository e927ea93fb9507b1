"""What a worker takes over from its parent before each call, however old the worker is."""

from __future__ import annotations

import logging
import os
import sys
from typing import Any, NamedTuple

from ftguard._workers.arithmetic import Arithmetic
from ftguard._workers.records import all_loggers

# Its bytes, where we can have them: reading it key by key costs more than the rest of a call.
_environment: Any = getattr(os.environ, "_data", os.environ)
# logging empties this cache whenever any level changes.
_level_cache: dict[int, Any] | None = getattr(logging.root, "_cache", None)
_LEVELS = -1  # no real level


class Surroundings(NamedTuple):
    folder: str | None
    environment: dict[bytes, bytes]
    path: list[str]
    argv: list[str]
    log_levels: dict[str, int]
    logs_configured: bool
    logs_disabled_up_to: int
    script: str | None
    arithmetic: Arithmetic

    @classmethod
    def capture(cls) -> Surroundings:
        return cls(
            _folder(),
            dict(_environment),
            list(sys.path),
            list(sys.argv),
            _log_levels(),
            bool(logging.root.handlers),
            logging.root.manager.disable,
            getattr(sys.modules.get("__main__"), "__file__", None),
            Arithmetic.capture(),
        )

    def still_hold(self) -> bool:
        folder, environment, path, argv, log_levels, logs_configured, _, _, arithmetic = self
        return (
            _level_cache is not None
            and _level_cache.get(_LEVELS) is log_levels
            and environment == _environment
            and path == sys.path
            and argv == sys.argv
            and logs_configured == bool(logging.root.handlers)
            and folder == _folder()
            and arithmetic == Arithmetic.capture()
        )

    def adopt(self) -> None:
        """Make this process match, undoing whatever an earlier call changed."""
        if self.folder is not None and self.folder != _folder():
            os.chdir(self.folder)
        if self.environment != _environment:
            for name in os.environb.keys() - self.environment.keys():
                del os.environb[name]
            os.environb.update(self.environment)
        sys.path[:], sys.argv[:] = self.path, self.argv
        if self.script is not None:
            sys.modules["__main__"].__file__ = self.script
        self.adopt_logs()
        self.arithmetic.adopt()

    def adopt_logs(self) -> None:
        for name in _log_levels().keys() | self.log_levels.keys():
            logging.getLogger(name).setLevel(self.log_levels.get(name, logging.NOTSET))
        logging.disable(self.logs_disabled_up_to)
        # With a handler in place basicConfig() does nothing, as it would in the parent.
        logging.root.handlers = [logging.NullHandler()] if self.logs_configured else []


def _folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:
        return None


def _log_levels() -> dict[str, int]:
    cache = {} if _level_cache is None else _level_cache
    if (levels := cache.get(_LEVELS)) is None:
        levels = cache[_LEVELS] = {log.name: log.level for log in all_loggers() if log.level}
    return levels
