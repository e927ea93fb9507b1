"""Digests of values that are the same in every process, whatever the hash seed or dict order.

Stores keep these digests. Plain data is encoded as in `keys_v1.py`; whoever stores a digest of
anything else notes `ENCODING` beside it, and compares older ones with the `_v1` functions.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from math import inf
from typing import Any

from ftguard._core.keys_v1 import EncoderV1
from ftguard._core.keys_v1 import Unstable as Unstable
from ftguard._core.names import main_name as main_name
from ftguard._core.names import stable_name as stable_name

ENCODING = 2


def digest(value: object) -> str:
    """The digest of a value that is plain data all through, or else `Unstable`."""
    return Encoder(strict=True).digest(value)


def fingerprint(value: object, limit: float = inf) -> tuple[str | None, int]:
    """A digest for comparing any two values, and the work that it took, in values visited.

    Ordinary objects count by their attributes, and live ones, such as sockets, by their type.
    The digest is None if it would take more work than `limit`, or could not be repeated.
    """
    return Encoder(strict=False, limit=limit).fingerprint(value)


def digest_v1(value: object) -> str:
    return EncoderV1(strict=True).digest(value)


def fingerprint_v1(value: object, limit: float = inf) -> tuple[str | None, int]:
    return EncoderV1(strict=False, limit=limit).fingerprint(value)


def bind(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments by name, less those at their defaults: a new option leaves keys alone."""
    return {
        name: value
        for name, value in signature.bind(*args, **kwargs).arguments.items()
        if not _is_default(value, signature.parameters[name].default)
    }


def _is_default(value: object, default: object) -> bool:
    if value is default:
        return True
    try:
        return type(value) is type(default) and digest(value) == digest(default)
    except Unstable:
        return False


class Encoder(EncoderV1):
    is_as_v1 = True  # all that it met was plain data
    sees_more = False  # it met a part that `EncoderV1` leaves out

    def _compound(self, value: Any, kind: type) -> bytes:
        if kind in (list, tuple, dict, set, frozenset):
            return super()._compound(value, kind)
        self.is_as_v1 = False
        if (plain := as_builtin(value)) is not value:
            return self._encode(plain)
        return super()._compound(value, kind)


def as_builtin(value: Any) -> Any:
    """An id that was read from an array or a frame is the same id as Python's own."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.generic):
        if value.dtype.kind in "mM" and numpy.datetime_data(value.dtype)[0] == "ns":
            coarse = value.astype(f"{value.dtype.kind}8[us]")
            return coarse.item() if coarse == value else value
        item = value if value.dtype.kind == "V" else value.item()
        # A long double stays one, and a time that `datetime` cannot hold becomes a bare count.
        is_lossy = value.dtype.kind in "mM" and isinstance(item, int)
        return value if is_lossy or isinstance(item, numpy.generic) else item
    if pandas := sys.modules.get("pandas"):
        if type(value) is pandas.Timestamp and not value.nanosecond:
            return value.to_pydatetime()
        if type(value) is pandas.Timedelta and not value.nanoseconds:
            return value.to_pytimedelta()
    return value
