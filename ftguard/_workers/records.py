"""A log record in a form that reaches another process, whatever it holds."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import Any

from ftguard._workers import shipping
from ftguard.errors import _shown

# Every field as a plain value, and beside them the pickles of those that are objects.
Packed = tuple[dict[str, Any], dict[str, bytes]]

_PLAIN = (str, int, float, bool, type(None))


def pack(record: logging.LogRecord) -> Packed:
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


def unpack(packed: Packed) -> logging.LogRecord:
    fields, objects = packed
    for name, payload in objects.items():
        with suppress(Exception):
            fields[name] = shipping.loads(payload)
    return logging.makeLogRecord(fields)


def all_loggers() -> list[logging.Logger]:
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(logger for logger in named if isinstance(logger, logging.Logger))]
