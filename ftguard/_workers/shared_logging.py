"""Logging from the user's own forked processes, through the parent's handlers."""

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
    """Have processes forked inside the block log through this process's handlers.

    It covers the handlers that `logger` has on entry; by default, those of every logger.
    """
    import multiprocessing

    if not isinstance(logger, logging.Logger | str | None):
        raise TypeError(f"shared_logging() takes a logger or a logger's name; got {logger!r}")
    method = multiprocessing.get_start_method(allow_none=True)
    if (method := method or multiprocessing.get_all_start_methods()[0]) != "fork":
        raise RuntimeError(
            f'shared_logging() works only with the "fork" start method, not "{method}"; '
            "give your workers a logging.handlers.QueueHandler instead"
        )
    if isinstance(logger, str):
        logger = logging.getLogger(logger)
    funnel_type = _funnel_type()
    with ExitStack() as undo:
        for each in records.all_loggers() if logger is None else [logger]:
            for handler in list(each.handlers):
                if not isinstance(handler, (logging.NullHandler, funnel_type)):
                    funnel = funnel_type(handler)
                    undo.callback(funnel.close)
                    undo.callback(_swap, each, funnel, handler)
                    _swap(each, handler, funnel)
        yield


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
    from multiprocessing_logging import MultiProcessingHandler

    class Funnel(MultiProcessingHandler):  # type: ignore[misc]
        def __init__(self, handler: logging.Handler) -> None:
            self._home = os.getpid()
            super().__init__("ftguard-shared-logging", _Outlet(handler))

        def emit(self, record: logging.LogRecord) -> None:
            if os.getpid() == self._home:  # so a child that died mid-write cannot block the parent
                self.sub_handler.handler.handle(record)
            else:
                super().emit(record)

        def _format_record(self, record: logging.LogRecord) -> records.Packed:
            return records.pack(record)

        def _send(self, packed: records.Packed) -> None:
            # Queue.put leaves the writing to a thread, which the end of `with Pool()` cuts short.
            with self.queue._wlock:
                self.queue._sem.acquire()
                self.queue._writer.send_bytes(pickle.dumps(packed))

    return Funnel
