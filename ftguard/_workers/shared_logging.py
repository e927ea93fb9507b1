"""Logging from the user's own child processes, through the parent's handlers."""

from __future__ import annotations

import logging
import os
import pickle
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from ftguard._workers import records


@contextmanager
def shared_logging(logger: logging.Logger | str | None = None) -> Iterator[None]:
    """Have `multiprocessing` children log through this process's handlers.

    Only one process then writes to each file. Start and end the children inside the block. It
    works with the fork, forkserver and spawn start methods.

    Args:
        logger: The logger, or the name of the logger, whose handlers are shared. By default,
            those of every logger. Handlers that are added inside the block are not shared.

    Raises:
        TypeError: `logger` is neither a logger nor a name.

    Example:
        ```python
        with shared_logging(), multiprocessing.Pool(4) as pool:
            pool.map(work, items)
        ```
    """
    if not isinstance(logger, logging.Logger | str | None):
        raise TypeError(f"shared_logging() takes a logger or a logger's name; got {logger!r}")
    if isinstance(logger, str):
        logger = logging.getLogger(logger)
    funnel_type = _funnel_type()
    routes: dict[str, list[_Sender]] = {}
    with ExitStack() as undo:
        for each in records.all_loggers() if logger is None else [logger]:
            for handler in list(each.handlers):
                if not isinstance(handler, (logging.NullHandler, funnel_type)):
                    funnel = funnel_type(handler)
                    undo.callback(funnel.close)
                    undo.callback(_swap, each, funnel, handler)
                    _swap(each, handler, funnel)
            if funnels := [h for h in each.handlers if isinstance(h, funnel_type)]:
                routes[each.name] = [_Sender(funnel.queue, funnel.level) for funnel in funnels]
        undo.enter_context(_sent_to_children(_Routes(routes)))
        yield


@contextmanager
def _sent_to_children(routes: _Routes) -> Iterator[None]:
    """Have `routes` pickled along with every process that is started in the block."""
    import multiprocessing

    # No public hook runs in every child. This is how multiprocessing hands down its own settings.
    settings = getattr(multiprocessing.current_process(), "_config", None)
    if not isinstance(settings, dict):
        raise RuntimeError("shared_logging() does not know this Python's multiprocessing")
    key = f"ftguard logging {id(routes)}"
    settings[key] = routes
    try:
        yield
    finally:
        del settings[key]
        routes.senders = {}  # for a process that was made in the block, and is started after it


class _Routes:
    """Unpickling it sets up the logging of a child that is a fresh interpreter."""

    def __init__(self, senders: dict[str, list[_Sender]]) -> None:
        self.senders = senders

    def __getstate__(self) -> tuple[Any, ...]:
        loggers = records.all_loggers() if self.senders else []
        return self.senders, {each.name: (each.level, each.propagate) for each in loggers}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.senders, settings = state
        for name, (level, propagate) in settings.items():
            logging.getLogger(name).setLevel(level)
            logging.getLogger(name).propagate = propagate
        for name, senders in self.senders.items():
            logging.getLogger(name).handlers = list(senders)  # its imports may have added others


class _Sender(logging.Handler):
    """Stands for one of the parent's handlers in such a child."""

    def __init__(self, queue: Any, level: int) -> None:
        super().__init__(level)
        self._queue = queue

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sender, (self._queue, self.level)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            _put_now(self._queue, records.pack(record))
        except Exception:
            self.handleError(record)


def _put_now(queue: Any, packed: records.Packed) -> None:
    """Queue.put leaves the writing to a thread, which the end of `with Pool()` cuts short."""
    with queue._wlock:
        queue._sem.acquire()
        queue._writer.send_bytes(pickle.dumps(packed))


def _swap(logger: logging.Logger, old: logging.Handler, new: logging.Handler) -> None:
    logger.handlers = [new if handler is old else handler for handler in logger.handlers]


class _Outlet(logging.Handler):
    """Stands before the user's handler, which closing the funnel would otherwise close."""

    def __init__(self, handler: logging.Handler) -> None:
        super().__init__(handler.level)
        self.handler = handler

    def emit(self, packed: Any) -> None:
        record = records.unpack(packed)
        try:
            self.handler.handle(record)
        except Exception:  # it would end the receiving thread, and the children would block
            self.handleError(record)


@cache
def _funnel_type() -> Any:
    import multiprocessing

    from multiprocessing_logging import MultiProcessingHandler

    class Funnel(MultiProcessingHandler):  # type: ignore[misc]
        def __init__(self, handler: logging.Handler) -> None:
            self._home = os.getpid()
            super().__init__("ftguard-shared-logging", _Outlet(handler))
            # The locks of a queue that is made for forks cannot reach other children.
            self.queue = multiprocessing.get_context("spawn").Queue()

        def emit(self, record: logging.LogRecord) -> None:
            if os.getpid() == self._home:  # so a child that died mid-write cannot block the parent
                self.sub_handler.handler.handle(record)
            else:
                super().emit(record)

        def _format_record(self, record: logging.LogRecord) -> records.Packed:
            return records.pack(record)

        def _send(self, packed: records.Packed) -> None:
            _put_now(self.queue, packed)

    return Funnel
