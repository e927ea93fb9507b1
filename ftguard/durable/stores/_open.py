"""From what `store=` says to a store."""

from __future__ import annotations

import os
import weakref

from ftguard.durable.stores._base import Store
from ftguard.durable.stores._postgres import SCHEMES, PostgresStore

StoreLike = str | os.PathLike[str] | Store | None

DEFAULT_PATH = os.path.join(".ftguard", "store.db")
_FORMS = "store takes a file's path, a postgresql:// URL or a store such as MemoryStore()"
_shared: weakref.WeakValueDictionary[str, Store] = weakref.WeakValueDictionary()


class StoreChoice:
    """A `store=` option, checked at once and opened on first use."""

    def __init__(self, store: StoreLike) -> None:
        self._folder = os.getcwd()  # a later chdir must not move the store
        self._given = store if store is None or isinstance(store, Store) else self._place(store)
        self._last: Store | None = None  # keeps its connection open between calls

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last": None}

    def where(self) -> Store | str:
        if self._given is not None:
            return self._given
        return self._place(os.environ.get("FTGUARD_STORE") or DEFAULT_PATH)

    def open(self) -> Store:
        if isinstance(place := self.where(), Store):
            return place
        self._last = store = _shared.get(place) or _shared.setdefault(place, _new_store(place))
        return store

    def _place(self, given: object) -> str:
        text = os.fspath(given) if isinstance(given, os.PathLike) else given
        if not isinstance(text, str):
            raise TypeError(f"{_FORMS}; got {type(given).__name__}")
        if text.startswith(SCHEMES):
            return text
        # Not shown, since a mistyped URL may hold a password.
        if text in ("", ":memory:") or any(
            sign in text for sign in ("://", "postgresql:", "password=", "dbname=", "\0")
        ):
            raise ValueError(_FORMS)
        return os.path.join(self._folder, os.path.expanduser(text))


def existing_store(given: str | None) -> Store:
    """A store to inspect. Creating it would make a typo or an empty backup look healthy."""
    store = _new_store(str(StoreChoice(given).where()))
    store._may_create = False
    return store


def _new_store(place: str) -> Store:
    if place.startswith(SCHEMES):
        return PostgresStore(place)
    from ftguard.durable.stores._sqlite import SQLiteStore

    return SQLiteStore(place)
