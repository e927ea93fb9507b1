"""What a worker tells its parent during a call: log records, events, heartbeats and data."""

from __future__ import annotations

import logging
import os
import pickle
import threading
import time
from collections.abc import Collection, Iterator

from ftguard import events
from ftguard._core.shield import shielded
from ftguard._workers import protocol, records, shipping

_call_handlers = logging.Logger.callHandlers

_pipe: int | None = None
_lock = threading.RLock()  # among this worker's threads only
_next_beat = 0.0


def in_worker() -> bool:
    return _pipe is not None


def connect(pipe: int) -> None:
    global _pipe, _lock
    _pipe, _lock = pipe, threading.RLock()
    logging.Logger.callHandlers = _forward_record  # type: ignore[method-assign, assignment]
    drop_outlets()
    events.subscribe(lambda event: send(protocol.EVENT, shipping.dumps(event)))


def disconnect() -> None:
    global _pipe
    _pipe = None
    logging.Logger.callHandlers = _call_handlers  # type: ignore[method-assign]


def send(kind: int, payload: bytes = b"") -> None:
    if _pipe is None:
        return
    message = protocol.frame(kind, payload)
    with shielded(), _lock:
        try:
            sent = os.write(_pipe, message)
            while sent < len(message):
                sent += os.write(_pipe, memoryview(message)[sent:])
        except ConnectionError:
            pass  # with no parent, the end is near


def tell_parent(data: object, *, channel: int = 0) -> None:
    """Give `data` to the caller's `on_message` now, so that it outlives a crash."""
    send(protocol.DATA, shipping.dumps((channel, data), to_parent=True))


def beat() -> None:
    global _next_beat
    if _pipe is not None and (now := time.monotonic()) >= _next_beat:
        _next_beat = now + protocol.BEAT_GAP
        send(protocol.BEAT)


def listeners() -> list[events.Subscription]:
    return list(events._subscriptions)


def drop_outlets(keep: Collection[events.Subscription] = ()) -> None:
    """Remove this process's log handlers and listeners, so that the parent's alone are used."""
    for logger in records.all_loggers():
        logger.handlers = []
    for subscription in listeners():
        if subscription not in keep:
            subscription()


def handle_record(payload: bytes) -> None:
    """In the parent: give a worker's record to the handlers here."""
    packed, written_to = pickle.loads(payload)
    record = records.unpack(packed)
    logger = logging.getLogger(record.name)
    if not written_to:
        logger.handle(record)
    elif in_worker():
        send(protocol.LOG, payload)
    else:
        for handler in _handlers(logger):
            destination = _destination(handler)
            if record.levelno >= handler.level and not (destination and destination in written_to):
                handler.handle(record)


def _forward_record(logger: logging.Logger, record: logging.LogRecord) -> None:
    """Takes the place of Logger.callHandlers, so that `propagate` is the parent's to decide."""
    written_to = [  # by handlers that the call itself set up
        _destination(handler)
        for handler in _handlers(logger)
        if record.levelno >= handler.level and not isinstance(handler, logging.NullHandler)
    ]
    if written_to:
        _call_handlers(logger, record)
    try:
        payload = pickle.dumps((records.pack(record), written_to))
    except Exception:
        logging.Handler().handleError(record)
    else:
        send(protocol.LOG, payload)


def _destination(handler: logging.Handler) -> str:
    """The name of its file or stream, if it has one."""
    stream = getattr(handler, "stream", None)
    return str(getattr(handler, "baseFilename", None) or getattr(stream, "name", ""))


def _handlers(logger: logging.Logger | None) -> Iterator[logging.Handler]:
    while logger is not None:
        yield from logger.handlers
        logger = logger.parent if logger.propagate else None
