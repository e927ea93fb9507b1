"""What a worker takes over from its parent before each call, however old the worker is."""

from __future__ import annotations

import logging
import os
import sys
from contextlib import suppress
from typing import Any, NamedTuple


class LogSettings(NamedTuple):
    levels: dict[str, int]
    disabled_up_to: int
    configured: bool


class Surroundings(NamedTuple):
    folder: str | None
    environment: dict[bytes, bytes]
    path: list[str]
    argv: list[str]
    script: str | None
    logs: LogSettings


_levels: dict[str, int] = {}
_LEVELS_READ = -1  # no real level


def current(extra_environment: dict[bytes, bytes] | None = None) -> Surroundings:
    """A view, to compare with; `frozen` makes one to keep."""
    try:
        folder = os.getcwd()
    except OSError:
        folder = None
    root = logging.root
    return Surroundings(
        folder,
        _environment() | extra_environment if extra_environment else _environment(),
        sys.path,
        sys.argv,
        getattr(sys.modules.get("__main__"), "__file__", None),
        LogSettings(_log_levels(), root.manager.disable, bool(root.handlers)),
    )


def frozen(view: Surroundings) -> Surroundings:
    return view._replace(
        environment=dict(view.environment), path=list(view.path), argv=list(view.argv)
    )


def adopt(wanted: Surroundings) -> None:
    """Make this process match, undoing whatever an earlier call changed."""
    have = current()
    if have == wanted:
        return
    if wanted.folder is not None:
        os.chdir(wanted.folder)
    if have.environment != wanted.environment:
        for name in have.environment.keys() - wanted.environment.keys():
            del os.environb[name]
        os.environb.update(wanted.environment)
    sys.path[:], sys.argv[:] = wanted.path, wanted.argv
    if wanted.script is not None:
        sys.modules["__main__"].__file__ = wanted.script
    adopt_logs(wanted.logs)


def adopt_logs(wanted: LogSettings) -> None:
    for name in _log_levels().keys() | wanted.levels.keys():
        logging.getLogger(name).setLevel(wanted.levels.get(name, logging.NOTSET))
    logging.disable(wanted.disabled_up_to)
    # With a handler in place basicConfig() does nothing, as it would in the parent.
    logging.root.handlers = [logging.NullHandler()] if wanted.configured else []


def _environment() -> dict[bytes, bytes]:
    with suppress(AttributeError):  # reading it key by key costs more than the rest of a call
        return os.environb._data  # type: ignore[attr-defined, no-any-return]
    return dict(os.environb)


def _log_levels() -> dict[str, int]:
    global _levels
    # logging empties this cache whenever any level changes.
    cache: dict[int, Any] = getattr(logging.root, "_cache", {})
    if _LEVELS_READ not in cache:
        cache[_LEVELS_READ] = False
        loggers = {**logging.root.manager.loggerDict, "": logging.root}
        _levels = {name: n for name, log in loggers.items() if (n := getattr(log, "level", 0))}
    return _levels
