"""Adapters for the standard library's constants, exceptions and threads."""

from __future__ import annotations

import os
from typing import Any

from ftguard._core.objects.adapter import Adapter, Items, Parts, Reader, dict_of
from ftguard._core.objects.basic import PartlyOwned, Single


def _moment(value: Any) -> object:
    return value.isoformat(), getattr(value.tzinfo, "key", None)


def _bounds(value: Any) -> object:
    return value.start, value.stop, value.step


# What stands for each constant in a digest, by package and class, so that nothing is imported.
CONSTANT_KEYS: dict[tuple[str, str], Reader] = {
    ("builtins", "range"): _bounds,
    ("builtins", "slice"): _bounds,
    ("builtins", "ellipsis"): lambda value: None,
    ("datetime", "datetime"): _moment,
    ("datetime", "time"): _moment,
    ("datetime", "date"): lambda value: value.isoformat(),
    ("datetime", "timedelta"): lambda value: (value.days, value.seconds, value.microseconds),
    ("datetime", "timezone"): lambda value: value.utcoffset(None),
    ("decimal", "Decimal"): lambda value: tuple(value.as_tuple()),
    ("enum", "Flag"): lambda value: value.value,
    ("enum", "Enum"): lambda value: value.name,
    ("fractions", "Fraction"): lambda value: (value.numerator, value.denominator),
    ("ipaddress", "_IPAddressBase"): str,
    ("pathlib", "PurePath"): os.fspath,
    ("re", "Pattern"): lambda value: (value.pattern, value.flags),
    ("uuid", "UUID"): lambda value: value.int,
    ("zoneinfo", "ZoneInfo"): str,
}


class Error(Adapter):
    has_state = False

    def parts(self, obj: Any) -> Parts | None:
        return {}

    def labels(self, obj: Any) -> Any:
        return obj.args


class Arguments(Adapter):
    """`argparse.Namespace`."""

    keyable = True

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


class Runner(PartlyOwned, Single):
    """A user's subclass of Thread or Process: a resource that has data of its own."""

    # fmt: off
    machinery = frozenset({
        "_args", "_closed", "_config", "_context", "_daemonic", "_handle", "_ident", "_identity",
        "_initialized", "_invoke_excepthook", "_is_stopped", "_kwargs", "_name", "_native_id",
        "_os_thread_handle", "_parent_name", "_parent_pid", "_popen", "_sentinel", "_started",
        "_stderr", "_target", "_tstate_lock",
    })
    # fmt: on

    def blank(self, original: Any, items: Items = ()) -> Any:
        blank = super().blank(original)
        dict_of(blank).update(dict_of(original))
        return blank

    def key(self, obj: Any) -> Any:
        return Adapter.parts(self, obj)
