"""Values as source code."""

from __future__ import annotations

import copyreg
import dataclasses
import datetime
import enum
import inspect
import math
import pickle
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

from ftguard._core.agreement import Agreement
from ftguard._core.codec import lookup
from ftguard.faults._mutation.model import shown

_DEEPEST = 40
_DATES = (datetime.date, datetime.time, datetime.datetime, datetime.timedelta)
_ZONES = (type(None), datetime.timezone)  # whose repr needs only `import datetime`
MADE = '''

def made(kind, attributes):
    """An object with these attributes, whatever its constructor takes."""
    instance = kind.__new__(kind)
    vars(instance).update(attributes)
    return instance
'''


class Literals:
    """Notes what its expressions need: their imports, and whether `MADE` must be defined."""

    def __init__(self) -> None:
        self.imports: set[str] = set()
        self.makes_objects = False
        self._depth = 0

    def module(self, name: str) -> str:
        if name == "__main__" or name.startswith("_file_"):
            stem = Path(getattr(sys.modules[name], "__file__", None) or "").stem
            if not stem.isidentifier():
                raise ValueError("a test cannot import this code; move it to a module")
            name = stem
        self.imports.add(name)
        return name

    def literal(self, value: Any) -> str:
        """Source code for a value: written out where that is faithful, and else as a pickle."""
        self._depth += 1
        try:
            if self._depth > _DEEPEST:  # Python could not parse it, or it contains itself
                raise RecursionError
            return self._written(value)
        except RecursionError:
            if self._depth > 1:
                raise
            return self._pickled(value)
        finally:
            self._depth -= 1

    def _written(self, value: Any) -> str:
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return f'float("{value}")'
        if kind is int and value.bit_length() > 10_000:
            return hex(value)  # too long for Python to read in decimal
        if value is None or kind in (bool, int, float, str, bytes, bytearray, range):
            return repr(value)
        if kind is complex:
            return f"complex({self._items([value.real, value.imag])})"
        if kind is list:
            return f"[{self._items(value)}]"
        if kind is tuple:
            return f"({self._items(value)}{',' if len(value) == 1 else ''})"
        if kind in (set, frozenset):
            return f"{kind.__name__}([{self._items(sorted(value, key=repr))}])"
        if kind is dict:
            pairs = (f"{self.literal(key)}: {self.literal(item)}" for key, item in value.items())
            return f"{{{', '.join(pairs)}}}"
        return self._object(value)

    def _object(self, value: Any) -> str:
        kind = type(value)
        if isinstance(value, type) or inspect.isfunction(value):
            return self._named(value)
        if isinstance(value, enum.Enum):
            return f"{self._named(kind)}({self.literal(value.value)})"
        if kind is UUID or kind.__module__ in ("decimal", "fractions"):
            return f"{self._named(kind)}({str(value)!r})"
        if (fields := _fields(value)) is not None:
            given = ", ".join(f"{name}={self.literal(item)}" for name, item in fields.items())
            return f"{self._named(kind)}({given})"
        if kind in _DATES and type(getattr(value, "tzinfo", None)) in _ZONES:
            self.module("datetime")
            return repr(value)
        if isinstance(value, PurePath) and kind.__module__.startswith("pathlib"):
            return f"{self.module('pathlib')}.{kind.__name__}({str(value)!r})"
        if kind in (Counter, OrderedDict):
            return f"{self._named(kind)}({self.literal(dict(value))})"
        if kind is defaultdict:
            return f"{self._named(kind)}({self._items([value.default_factory, dict(value)])})"
        if kind is deque:
            return f"{self._named(kind)}({self._items([list(value), value.maxlen])})"
        if _is_plain_object(value):
            self.makes_objects = True
            return f"made({self._named(kind)}, {self.literal(vars(value))})"
        return self._pickled(value)

    def _pickled(self, value: Any) -> str:
        try:
            data = pickle.dumps(value, 4)
        except Exception as error:
            raise ValueError(f"{shown(value)} cannot be written in a test ({error})") from error
        if b"__main__" in data:
            raise ValueError(f"a test cannot import {shown(value)}; move its class to a module")
        return f"{self.module('pickle')}.loads({data!r})"

    def _items(self, values: Iterable[Any]) -> str:
        return ", ".join(map(self.literal, values))

    def _named(self, value: Any) -> str:
        module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<>")
        if lookup(sys.modules.get(module), name) is not value:
            raise ValueError(f"a test cannot import {shown(value)}; define it in a module")
        return name if module == "builtins" else f"{self.module(module)}.{name}"


def _fields(value: Any) -> dict[str, Any] | None:
    """The keywords that build a dataclass or a named tuple again."""
    try:
        if dataclasses.is_dataclass(value):
            fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        else:
            fields = value._asdict()
        return fields if Agreement()(type(value)(**fields), value) else None
    except Exception:
        return None


def _is_plain_object(value: Any) -> bool:
    """Whether pickle would do no more than make an instance and fill its `__dict__`."""
    try:
        make, given, state, *items = value.__reduce_ex__(4)
        return (
            make is copyreg.__newobj__  # type: ignore[attr-defined]
            and len(given) == 1
            and not any(items)
            and not hasattr(value, "__setstate__")
            and (state or {}) == vars(value)
        )
    except Exception:
        return False
