"""SQLAlchemy: mapped rows, which are changed only through SQLAlchemy, and what they belong to.

A session knows what has changed since its last flush, so rollback asks it to forget the changes to
columns. Anything more needs the database's own savepoint, and is left whole with a warning.
"""

from __future__ import annotations

import copy
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import event, inspect, select
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.mutable import Mutable
from sqlalchemy.orm import make_transient_to_detached, object_session
from sqlalchemy.orm.attributes import set_committed_value

from ftguard._core.objects.adapter import Adapter, Items, Parts, dict_of
from ftguard._core.objects.basic import Constant, Kept, LeftWhole, Untouched
from ftguard._core.objects.lookup import has_state, registered
from ftguard._core.objects.messages import derives_from

_SHARED = (
    "sqlalchemy.event",
    "sqlalchemy.ext.asyncio.engine",
    "sqlalchemy.ext.asyncio.scoping",
    "sqlalchemy.ext.asyncio.session.async_sessionmaker",
    "sqlalchemy.orm.attributes.QueryableAttribute",
    "sqlalchemy.orm.collections.CollectionAdapter",
    "sqlalchemy.orm.mapper",
    "sqlalchemy.orm.scoping",
    "sqlalchemy.sql.schema",
)
_SESSIONS = "sqlalchemy.orm.session.Session", "sqlalchemy.ext.asyncio.session.AsyncSession"
_COLLECTIONS = tuple(
    f"sqlalchemy.orm.collections.{name}" for name in ("InstrumentedList", "InstrumentedSet")
)
_STATEMENTS = "sqlalchemy.sql.elements.ClauseElement", "sqlalchemy.orm.query.Query"
_ADVICE = "Do the work of each attempt inside `with session.begin_nested():`."
_STATE = "_sa_instance_state"


def adapter_for(cls: type) -> Adapter | None:
    if "_sa_class_manager" in vars(cls):
        return Row(cls)
    if derives_from(cls, *_SESSIONS):
        return Session(cls)
    if derives_from(cls, *_COLLECTIONS):
        return Collection(cls)
    if derives_from(cls, *_STATEMENTS) and not derives_from(cls, "sqlalchemy.sql.schema"):
        return Statement(cls)
    return Untouched(cls) if derives_from(cls, *_SHARED) else None


class Session(Untouched):
    """A row that a failed attempt added would be stored beside the one that the next adds."""

    advice = _ADVICE

    def watch(self, obj: Any) -> Callable[[], bool]:
        changes = _changes_of(getattr(obj, "sync_session", obj))
        before = _marked(changes)
        return lambda: _holds_nothing_new(_marked(changes), before)


class Statement(Constant):
    """A query or a part of one. It never changes, and its `==` only builds another."""

    def key(self, obj: Any) -> Any:
        compiled = getattr(obj, "statement", obj).compile()
        return str(compiled), compiled.params

    def equals(self, obj: Any, other: Any) -> bool | None:
        return type(other) is type(obj) and bool(self.key(obj) == self.key(other))


class Collection(LeftWhole):
    """The rows of a relationship. Changing it also changes them, and their session."""

    is_resource = False

    def __init__(self, cls: type) -> None:
        super().__init__(cls, _ADVICE)
        self.unordered = issubclass(cls, set)

    def parts(self, obj: Any) -> Parts | None:
        return dict(enumerate(obj))

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return (set if isinstance(obj, set) else list)(parts.values())

    def simplest(self, obj: Any) -> Any:
        return self.rebuild(obj, dict(enumerate(obj)))

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


class Row(Adapter):
    varies = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self._mapper: Any = inspect(cls)

    @cached_property
    def _columns(self) -> list[str]:
        return list(self._mapper.column_attrs.keys())

    @cached_property
    def _relationships(self) -> list[str]:
        return list(self._mapper.relationships.keys())

    @cached_property
    def _mapped(self) -> set[str]:
        return {*self._mapper.attrs.keys(), _STATE}

    def read_attributes(self, obj: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        pairs = zip(*super().read_attributes(obj), strict=True)
        found = {name: value for name, value in pairs if name not in self._mapped}
        return tuple(found), tuple(found.values())

    def write_attributes(self, obj: Any, names: Items, values: Items) -> None:
        kept = {name: value for name, value in dict_of(obj).items() if name in self._mapped}
        super().write_attributes(obj, [*kept, *names], [*kept.values(), *values])

    def read(self, obj: Any) -> tuple[Any, ...]:
        # Nothing is loaded here: a later SELECT ... FOR UPDATE would not refresh what had been.
        loaded, session = dict_of(obj), object_session(obj)
        columns = {name: loaded[name] for name in self._columns if name in loaded}
        related = {name: _plain(loaded[name]) for name in self._relationships if name in loaded}
        changes = None if session is None else _changes_of(session)
        state = inspect(obj)
        return Kept((obj, state.key, state.unmodified)), columns, related, changes

    def write(self, obj: Any, items: Items) -> None:
        kept, columns, related, changes = items
        original, identity, unmodified = kept.value
        if obj is not original and self._is_blank(obj):
            self._fill_copy(obj, original, columns | related)
        elif obj is not original:  # a live row takes the values that a checkpoint has
            self._assign(
                obj, columns | {name: _merged(obj, rows) for name, rows in related.items()}
            )
        elif changes is not None:
            self._unload_changeable(obj, columns)  # its session restores the rest
        elif object_session(obj) is not None or inspect(obj).key != identity:
            _warn_left("a row has been added to a session")
        else:
            self._restore_unattached(obj, columns | related, unmodified)

    def _is_blank(self, obj: Any) -> bool:
        return bool(inspect(obj).transient) and dict_of(obj).keys().isdisjoint(self._columns)

    def _assign(self, obj: Any, saved: dict[str, Any]) -> None:
        loaded = dict_of(obj)
        for name, value in saved.items():
            if name not in loaded or not _is_same(_plain(loaded[name]), value):
                setattr(obj, name, value)

    def _unload_changeable(self, obj: Any, saved: dict[str, Any]) -> None:
        """A value that was loaded since, such as JSON, may have been changed in place, unseen."""
        loaded, state = dict_of(obj), inspect(obj)
        for name in state.unmodified_intersection(self._columns).difference(saved):
            if state.persistent and has_state(loaded.get(name)):
                state.session.expire(obj, [name])

    def _restore_unattached(self, obj: Any, saved: dict[str, Any], unmodified: set[str]) -> None:
        loaded = dict_of(obj)
        # A session that had it for a while may have expired it, and it can load nothing now.
        for name in unmodified.intersection(saved).difference(loaded):
            self._set_loaded(obj, name, saved[name])
        try:
            self._assign(obj, saved)
        except SQLAlchemyError:
            _warn_left("a row has been expired, and is in no session")
        _forget_composites(obj)
        for name in {*self._columns, *self._relationships}.intersection(loaded).difference(saved):
            if inspect(obj).detached:
                _warn_left(f"the value of {name} had not been loaded")
            else:
                delattr(obj, name)

    def _fill_copy(self, twin: Any, original: Any, saved: dict[str, Any]) -> None:
        """A copy is in no session. What it lacks raises an error, and never reads as None."""
        if not inspect(original).has_identity:
            for name, value in saved.items():
                setattr(twin, name, value)
            return
        missing = [name for name in self._columns if name not in saved]
        for name, value in (self._stored(original, missing) | saved).items():
            self._set_loaded(twin, name, value)
        for column, value in zip(self._mapper.primary_key, inspect(original).identity, strict=True):
            set_committed_value(twin, self._mapper.get_property_by_column(column).key, value)
        if inspect(twin).transient:
            make_transient_to_detached(twin)

    def _set_loaded(self, obj: Any, name: str, value: Any) -> None:
        set_committed_value(obj, name, value.values() if self._is_keyed(name) else value)

    def _is_keyed(self, name: str) -> bool:
        relationship = self._mapper.relationships.get(name)
        kind = relationship and relationship.collection_class
        return bool(kind) and isinstance(kind(), dict)

    def _stored(self, obj: Any, names: list[str]) -> dict[str, Any]:
        """Columns from the database, read so that the row itself stays as it is."""
        session = object_session(obj)
        if not names or session is None or not _can_load(session):
            return {}
        keys = zip(self._mapper.primary_key, inspect(obj).identity, strict=True)
        query = select(*(getattr(self.cls, name) for name in names))
        with suppress(SQLAlchemyError), _looking(session):
            found = session.execute(query.where(*(column == value for column, value in keys))).one()
            return dict(zip(names, found, strict=True))
        return {}

    def blank(self, original: Any, items: Items = ()) -> Any:
        return self._mapper.class_manager.new_instance()

    def reduce(self, obj: Any) -> Any:
        """A commit empties a row, and a copy of it in a store could never load its columns."""
        state = inspect(obj)
        missing = [name for name in self._columns if name not in dict_of(obj)]
        if not state.persistent or not state.expired_attributes:
            return NotImplemented
        make, arguments, attributes, *rest = obj.__reduce_ex__(4)
        if type(attributes) is not dict or _STATE not in attributes:  # its class pickles it
            return NotImplemented
        return make, arguments, attributes | self._stored(obj, missing), *rest

    def for_object(self, obj: Any) -> Adapter:
        session = object_session(obj)
        is_loaded = dict_of(obj).keys() >= set(self._columns) or not inspect(obj).has_identity
        return self if is_loaded or (session is not None and _can_load(session)) else self._unseen

    @cached_property
    def _unseen(self) -> Adapter:
        twin = copy.copy(self)
        twin.unseen = True
        twin.advice = "Load its columns first, as with `session.refresh(row)`."
        return twin

    def parts(self, obj: Any) -> Parts | None:
        """Its columns, and the relationships with changes that the columns do not yet show."""
        if self.unseen:
            return None
        loaded, state = dict_of(obj), inspect(obj)
        missing = [name for name in self._columns if name not in loaded]
        stored = self._stored(obj, missing) if state.has_identity else {}
        found = {name: loaded.get(name, stored.get(name)) for name in self._columns}
        # The same whether or not it is loaded, when it becomes a subclass that tracks changes.
        found |= {name: _plain(each) for name, each in found.items() if isinstance(each, Mutable)}
        changed = (name for name in self._relationships if state.attrs[name].history.has_changes())
        return found | {name: _plain(loaded.get(name)) for name in changed}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = self.blank(obj)
        self.write_attributes(twin, *self.read_attributes(obj))
        for name, value in parts.items():
            self._set_loaded(twin, name, value)
        return twin

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


def _can_load(session: Any) -> bool:
    """An async session can run no query from plain code."""
    asyncio_extension = sys.modules.get("sqlalchemy.ext.asyncio")
    return asyncio_extension is None or asyncio_extension.async_session(session) is None


@contextmanager
def _looking(session: Any) -> Iterator[None]:
    """For a query that leaves no trace: a transaction left open would fail `session.begin()`."""
    was_idle = not session.in_transaction()
    try:
        with session.no_autoflush:
            yield
    finally:
        if was_idle and session.in_transaction():
            session.get_transaction().close()


def _forget_composites(row: Any) -> None:
    """SQLAlchemy builds each from its columns again when it is next read."""
    for name in inspect(row).mapper.composites.keys():  # noqa: SIM118  (it iterates over values)
        dict_of(row).pop(name, None)


def _plain(related: Any) -> Any:
    kinds = (kind for kind in (list, set, dict) if isinstance(related, kind))
    return next((kind(related) for kind in kinds), related)


def _merged(row: Any, related: Any) -> Any:
    """The rows of `row`'s session that stand for some loaded ones, now with their values."""
    session = object_session(row)
    if session is None or related is None:
        return related
    if isinstance(related, dict):
        return {key: _merged(row, each) for key, each in related.items()}
    if isinstance(related, list | set):
        return type(related)(_merged(row, each) for each in related)
    return session.merge(related)


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (type(one) in (list, set, dict) and _ids(one) == _ids(other))


def _ids(rows: Any) -> list[int]:
    return list(map(id, rows.values() if isinstance(rows, dict) else rows or ()))


class _Changes:
    """Stands for a session's unflushed changes, so that a snapshot saves them once."""

    def __init__(self, session: Any) -> None:
        self.session = weakref.ref(session)
        self.flushes = 0  # that have not been rolled back
        self._at_start: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
        event.listen(session, "after_flush", self._flushed)
        event.listen(session, "after_transaction_create", self._begun)
        event.listen(session, "after_soft_rollback", self._rolled_back)

    def _flushed(self, session: Any, context: Any) -> None:
        self.flushes += 1

    def _begun(self, session: Any, transaction: Any) -> None:
        self._at_start[transaction] = self.flushes

    def _rolled_back(self, session: Any, transaction: Any) -> None:
        self.flushes = self._at_start.get(transaction, 0)


def _changes_of(session: Any) -> _Changes:
    if __name__ not in session.info:
        session.info[__name__] = _Changes(session)
    return session.info[__name__]  # type: ignore[no-any-return]


class _Structure(NamedTuple):
    """What only the database could take back."""

    flushes: int
    members: object
    links: object


class _Mark(NamedTuple):
    structure: _Structure
    rows: list[Any]  # keeps alive the objects whose ids are in `structure`
    columns: dict[int, dict[str, Any]]  # the unflushed values, by the id of their row


class _ChangesAdapter(Adapter):
    whole = True

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (Kept(_marked(obj)),)

    def blank(self, original: Any, items: Items = ()) -> Any:
        return _Copied()

    def write(self, obj: Any, items: Items) -> None:
        if type(obj) is _Copied:
            return
        before, now, session = items[0].value, _marked(obj), obj.session()
        if before.structure != now.structure:
            _warn_left("rows were added, deleted, linked or flushed")
            return
        for row in {id(row): row for row in (*before.rows, *now.rows)}.values():
            earlier = before.columns.get(id(row), {})
            for name in now.columns.get(id(row), {}).keys() - earlier.keys():
                _forget_change(session, row, name)
            for name, value in earlier.items():
                if name not in dict_of(row) or dict_of(row)[name] is not value:
                    setattr(row, name, value)
            _forget_composites(row)


class _Copied:
    pass


registered[_Changes] = _ChangesAdapter


def _marked(changes: _Changes) -> _Mark:
    session: Any = changes.session()
    rows = [*session.new, *session.dirty, *session.deleted]
    columns: dict[int, dict[str, Any]] = {}
    links = {}
    for row in rows:
        state = inspect(row)
        for name in state.mapper.column_attrs.keys():  # noqa: SIM118  (it iterates over values)
            if state.attrs[name].history.has_changes():
                columns.setdefault(id(row), {})[name] = dict_of(row).get(name)
        for name in state.mapper.relationships.keys():  # noqa: SIM118
            added, _, removed = state.attrs[name].history
            if added or removed:
                links[id(row), name] = _ids(added), _ids(removed)
    members = set(_ids(session.new)), set(_ids(session.deleted))
    return _Mark(_Structure(changes.flushes, members, links), rows, columns)


def _holds_nothing_new(now: _Mark, before: _Mark) -> bool:
    """A session that its user has rolled back may hold less than it did."""
    if not now.rows and now.structure.flushes <= before.structure.flushes:
        return True
    return now.structure == before.structure and _value_ids(now) == _value_ids(before)


def _value_ids(mark: _Mark) -> dict[tuple[int, str], int]:
    rows = mark.columns.items()
    return {(row, name): id(value) for row, values in rows for name, value in values.items()}


def _forget_change(session: Any, row: Any, name: str) -> None:
    state = inspect(row)
    if state.pending:
        delattr(row, name)
    elif stored := state.attrs[name].history.deleted:
        set_committed_value(row, name, stored[0])
    else:
        session.expire(row, [name])


def _warn_left(reason: str) -> None:
    from ftguard._core.lost import warn

    warn(f"cannot roll back SQLAlchemy's rows, which stay as they are: {reason}. {_ADVICE}")
