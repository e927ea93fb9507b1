"""Different functions that would share their records, because their default name is the same."""

from __future__ import annotations

import gc
import weakref
from collections import defaultdict
from contextlib import suppress
from types import FunctionType
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Unguardable
from ftguard.durable._identity import unwrap
from ftguard.durable.stores._open import StoreChoice

_WORK_LIMIT = 500
_live: defaultdict[str, set[weakref.ref[DefaultName]]] = defaultdict(set)


class DefaultName:
    """One live section's use of the name that it got from its function."""

    def __init__(self, name: str, body: Any, store: StoreChoice) -> None:
        self._name, self._body, self._store = name, body, store
        self._checked = False
        _live[name].add(weakref.ref(self, _live[name].discard))

    def check(self) -> None:
        if self._checked:
            return
        if self._is_shared():
            gc.collect()  # the other may be garbage, and the answer must not depend on timing
            if self._is_shared():
                raise Unguardable(
                    f"different functions are stored as {self._name}, so each would be given the "
                    'results of the other. Give each its own name=, as in name="refund", or the '
                    "same one if they do the same work. A decorator without functools.wraps, or "
                    "a factory of closures, is the usual cause."
                )
        self._checked = True

    def _is_shared(self) -> bool:
        place = self._store.where()
        return any(
            other and other._store.where() == place and _differ(self._body, other._body, set())
            for other in (reference() for reference in _live[self._name].copy())
        )


def _differ(one: Any, other: Any, seen: set[int]) -> bool:
    """Whether they are two functions, and not one that was defined or guarded again."""
    if one is other or id(one) in seen or not type(one) is type(other) is FunctionType:
        return False
    seen.add(id(one))
    if keys.stable_name(one) != keys.stable_name(other):
        return True
    if one.__name__ == "<lambda>" and one.__code__.co_code != other.__code__.co_code:
        return True
    ours, theirs = _captured(one), _captured(other)
    pairs = [(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()]
    bodies = [(unwrap(a)[0], unwrap(b)[0]) for a, b in pairs if callable(a) and callable(b)]
    functions = [(a, b) for a, b in bodies if type(a) is type(b) is FunctionType]
    if any(_differ(a, b, seen) for a, b in functions):
        return True
    if any(a.__code__ is not b.__code__ for a, b in [(one, other), *functions]):
        return False  # compiled again, so what it captured may rightly be new
    return not all(_same_value(a, b) for a, b in pairs)


def _captured(function: FunctionType) -> dict[object, Any]:
    found: dict[object, Any] = dict(enumerate(function.__defaults__ or ()))
    found.update((function.__kwdefaults__ or {}).items())
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return found


def _same_value(one: object, other: object) -> bool:
    if one is other or all(
        callable(v) and type(unwrap(v)[0]) is FunctionType for v in (one, other)
    ):
        return True  # functions have been compared already
    digest = keys.fingerprint(one, _WORK_LIMIT)[0]
    return digest is not None and digest == keys.fingerprint(other, _WORK_LIMIT)[0]
