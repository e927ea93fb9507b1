"""A call's arguments as they were on entry, for guards that run code more than once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import partial
from types import MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

from ftguard._core.agreement import Agreement
from ftguard._core.ambient import positions
from ftguard._core.call import Args, Call, Kwargs, Unguardable
from ftguard._core.guard import Guard, layers_of
from ftguard._core.held import HeldOnce, hash_arrays
from ftguard._core.lost import warn, warn_lost
from ftguard._core.objects import has_state
from ftguard._core.replay import ReplayedIterator, Stream, View
from ftguard._core.snapshot import Snapshot
from ftguard._core.streams import note_type, ordinary, stream_of
from ftguard._core.transaction import check_restorable

Rollback = bool | str | Iterable[str]


class Saving:
    """What a guard saves on each call, from its `rollback=` and `state=` options.

    `copies` says that it needs the arguments as they were, whatever is rolled back.
    """

    def __init__(
        self, guard: Guard, rollback: Rollback = True, state: Any = (), *, copies: bool = False
    ) -> None:
        self.reporter = guard.reporter
        self.parameters = guard.parameters
        self.everything = rollback is True
        self.names = () if isinstance(rollback, bool) else self._checked_names(rollback)
        self.state = checked_state(state)
        if self.everything:
            self.state += _bound_to(guard.target)
        self.copies = copies
        self.saves_arguments = self.everything or copies
        # The state goes in one snapshot with the arguments, or else in one of its own.
        self.state_with_arguments = self.state if self.everything else ()
        self.saves_apart = not self.everything and bool(self.names or self.state)
        self.told: set[type] = set()

    def _checked_names(self, rollback: Any) -> tuple[str, ...]:
        names = [rollback] if isinstance(rollback, str) else rollback
        if not isinstance(names, (list, tuple, set)) or not all(isinstance(n, str) for n in names):
            raise TypeError(
                'rollback takes True, False or parameter names, as in rollback=["cart"]; '
                f"got {rollback!r}. Objects from outside the arguments go in state=[...]."
            )
        for name in names:
            self.parameters.require("rollback", name)
        return tuple(names)


def _bound_to(fn: Any) -> tuple[Any, ...]:
    """The data that a bound method or a partial passes to its function."""
    bound: list[Any] = []
    for layer in layers_of(fn):
        if type(layer) is MethodType:
            bound.append(layer.__self__)
        elif type(layer) is partial:
            bound += [*layer.args, *layer.keywords.values()]
    return tuple(each for each in bound if has_state(each))


def checked_state(state: Any) -> tuple[Any, ...]:
    if type(state) not in (list, tuple):
        check_restorable("state=", state)
        return (state,)
    # A list may be the objects, or itself the data. Saving it covers both.
    if type(state) is list:
        for obj in state:
            if isinstance(obj, (ModuleType, type)):
                check_restorable("state=", obj)
        return (state,)
    for obj in state:
        check_restorable("state=", obj)
    return tuple(state)


class Inputs:
    """Saves on creation. `lend` and `restore` serve attempts in place; `copy`, private ones.

    `saved` is a snapshot of the arguments that the caller has taken already, having made sure that
    none of them is a stream.
    """

    __slots__ = (
        "_all",
        "_args",
        "_is_restored",
        "_kwargs",
        "_saving",
        "_undo",
        "_uses",
        "flow",
        "streams",
    )

    def __init__(self, saving: Saving, call: Call, saved: Snapshot | None = None) -> None:
        self._saving = saving
        args = self._args = call.args
        kwargs = self._kwargs = call.kwargs
        self.streams: dict[int, Stream] = {}
        if saved is None:
            values = (*args, *kwargs.values())
            hashed = hash_arrays(values) if saving.saves_arguments else ()
            if not ordinary.issuperset(map(type, values)):
                self._find_streams()
            if saving.saves_arguments:
                saved = self._save(args, kwargs, saving.state_with_arguments, hashed=hashed)
        self._all = saved
        undo = saved if saving.everything else None
        if saving.saves_apart:
            named = [saving.parameters.pick(name, args, kwargs) for name in saving.names]
            undo = self._save(named, saving.state)
        self._undo = undo
        self.flow = positions.get()
        self._uses = 0
        self._is_restored = False
        if undo is not None and undo.opaque:
            self._warn(undo.opaque, "cannot roll back")

    def lend(self) -> tuple[Args, Kwargs]:
        """The caller's own objects, with each stream at its start."""
        self._is_restored = False
        return self._with_streams(self._args, self._kwargs, lambda stream: stream.lend())

    def restore(self) -> None:
        if self._undo is not None:
            roots = self._undo.restore()
            if self._undo is self._all:
                self._args, self._kwargs = roots[:2]
        for stream in self.streams.values():
            stream.rewind()
        positions.set(self.flow)
        self._is_restored = True

    def give_back(self) -> None:
        """End a call that failed: restore what is still lent, and free what was saved."""
        if not self._is_restored:
            self.restore()
        self.discard()

    def discard(self) -> None:
        """Free what was saved. Nothing can be restored or copied afterwards."""
        for saved in {self._all, self._undo}:
            if saved is not None:
                saved.discard()

    def rewind_files(self) -> None:
        for stream in self.streams.values():
            if not isinstance(stream, ReplayedIterator):
                stream.rewind()

    def copy(self, *, concurrent: bool = False) -> tuple[Args, Kwargs]:
        """Arguments that nobody else holds. A seekable file is shared unless `concurrent`."""
        assert self._all is not None
        args, kwargs, _ = self._all.copy()
        if self._all.shared:
            self._warn(self._all.shared, "cannot give each run its own copy of")
        if positions.get() is not self.flow:
            positions.set(self.flow)
        if not self.streams:
            return args, kwargs
        return self._with_streams(args, kwargs, lambda stream: stream.copy(concurrent))

    def as_on_entry(self) -> tuple[Args, Kwargs]:
        """Copies to look at, which disturb no stream."""
        assert self._all is not None
        args, kwargs, _ = self._all.copy()
        if self.streams:
            return self._replace(args, kwargs, lambda stream: stream.peek())
        return args, kwargs

    def old(self) -> SimpleNamespace:
        return SimpleNamespace(**self._saving.parameters.by_name(*self.as_on_entry()))

    def for_test(self, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
        """An attempt's arguments, with the iterators that it used up at their start again."""
        if not self.streams:
            return args, kwargs
        fresh = {
            id(v): v._self_stream.peek()
            for v in (*args, *kwargs.values())
            if issubclass(type(v), View)
        }
        return _swapped(args, kwargs, fresh)

    def as_now(self) -> list[Any]:
        """A copy of what rollback covers, as it is now, to compare with another."""
        return self._save(self._args, self._kwargs, self._saving.state).copy(share_opaque=True)

    def warn_if_changed(self, args: Args, kwargs: Kwargs) -> None:
        """A run that returned nothing and changed only its own copy has worked in vain."""
        assert self._all is not None
        told = self._saving.told
        reads_a_stream = any(stream.is_read for stream in self.streams.values())
        if NoneType in told or reads_a_stream or self._all.opaque:
            return
        if not Agreement()(self._all.copy()[:2], [args, kwargs]):
            warn(
                f"{self._saving.reporter.name}: a version returned None and changed its own copy "
                "of the arguments, which the caller never sees. Return the result instead."
            )
            told.add(NoneType)

    def _save(self, *roots: Any, hashed: Collection[HeldOnce] = ()) -> Snapshot:
        streams = self.streams.items()
        leave = [key for key, stream in streams if isinstance(stream, ReplayedIterator)]
        return Snapshot(*roots, reporter=self._saving.reporter, leave=leave, hashed=hashed)

    def _find_streams(self) -> None:
        saving = self._saving
        for value in (*self._args[saving.parameters.is_method :], *self._kwargs.values()):
            if id(value) not in self.streams:
                protect = saving.everything or saving.copies or bool(saving.names)
                if stream := stream_of(value, protect_items=protect):
                    self.streams[id(value)] = stream
        if saving.parameters.is_method and self._args:
            note_type(type(self._args[0]))

    def _with_streams(
        self, args: Args, kwargs: Kwargs, view: Callable[[Stream], Any]
    ) -> tuple[Args, Kwargs]:
        if not self.streams:
            return args, kwargs
        self._uses += 1
        replaced = self._replace(args, kwargs, view)
        spent = [stream.source for stream in self.streams.values() if not stream.replays]
        if spent and self._uses > 1:
            self._warn(spent, "cannot replay what an earlier run did to")
        return replaced

    def _replace(
        self, args: Args, kwargs: Kwargs, view: Callable[[Stream], Any]
    ) -> tuple[Args, Kwargs]:
        return _swapped(args, kwargs, {key: view(each) for key, each in self.streams.items()})

    def _warn(self, lost: Collection[Any], problem: str) -> None:
        saving = self._saving
        if not saving.told.issuperset(map(type, lost)):
            try:
                roots = saving.parameters.by_name(self._args, self._kwargs)
            except Unguardable:  # a decorator below has changed the signature
                roots = {"args": self._args, **self._kwargs}
            roots["<state>"] = saving.state[0] if len(saving.state) == 1 else saving.state
            warn_lost(saving.reporter.name, list(lost), roots, saving.told, problem)


def _swapped(args: Args, kwargs: Kwargs, by_id: dict[int, Any]) -> tuple[Args, Kwargs]:
    return (
        tuple(by_id.get(id(value), value) for value in args),
        {name: by_id.get(id(value), value) for name, value in kwargs.items()},
    )
