"""What a worker tells its parent during a call: log records, events, heartbeats and data."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from ftguard import events
from ftguard._core.shield import shielded
from ftguard._workers import protocol, shipping
from ftguard.errors import _shown

_PLAIN = (str, int, float, bool, type(None))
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
    rest = protocol.frame(kind, payload)
    with shielded(), _lock, suppress(ConnectionError):  # with no parent, the end is near
        while rest:
            rest = rest[os.write(_pipe, rest) :]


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
    for logger in (logging.root, *logging.root.manager.loggerDict.values()):
        if isinstance(logger, logging.Logger):
            logger.handlers = []
    for subscription in listeners():
        if subscription not in keep:
            subscription()


def handle_record(payload: bytes) -> None:
    """In the parent: give a worker's record to the handlers here."""
    fields, objects, already_shown = shipping.loads(payload)
    for name, packed in objects.items():
        with suppress(Exception):
            fields[name] = shipping.loads(packed)
    record = logging.makeLogRecord(fields)
    logger = logging.getLogger(record.name)
    if not already_shown or logger.hasHandlers() or in_worker():
        logger.handle(record)


def _forward_record(logger: logging.Logger, record: logging.LogRecord) -> None:
    shown = any(not isinstance(handler, logging.NullHandler) for handler in _handlers(logger))
    if shown:
        _call_handlers(logger, record)
    try:
        payload = shipping.dumps((*_flattened(record), shown))
    except Exception:
        logging.Handler().handleError(record)
    else:
        send(protocol.LOG, payload)


def _flattened(record: logging.LogRecord) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The record's fields as plain values, and beside them those objects that can travel."""
    fields = {**vars(record), "msg": record.getMessage(), "args": None, "exc_info": None}
    if record.exc_info and not record.exc_text:
        fields["exc_text"] = logging.Formatter().formatException(record.exc_info)
    objects = {}
    for name, value in fields.items():
        if type(value) not in _PLAIN:
            fields[name] = _shown(value, repr)
            with suppress(Exception):
                objects[name] = shipping.dumps(value, to_parent=True)
    return fields, objects


def _handlers(logger: logging.Logger | None) -> Iterator[logging.Handler]:
    while logger is not None:
        yield from logger.handlers
        logger = logger.parent if logger.propagate else None
