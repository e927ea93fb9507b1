"""`Journal`: a state in memory, kept safe by a log of the transactions that made it."""

from __future__ import annotations

import inspect
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar, overload

from ftguard._core import keys, options
from ftguard._core.call import Args, Call, Function, Kwargs, Unguardable
from ftguard._core.guard import check_guardable, is_async, name_of
from ftguard._core.objects import Resource
from ftguard._core.parameters import POSITIONAL, parameters_of
from ftguard._core.reporter import Reporter
from ftguard.durable import _in_place
from ftguard.durable._log import Compacted, Log, Transaction, running
from ftguard.durable._writer import Writer
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.durable.stores._rows import LOG, SNAPSHOT, Record

_S = TypeVar("_S")
_R = TypeVar("_R")
_P = ParamSpec("_P")


class _Registrar(Protocol):
    def __call__(self, fn: Callable[Concatenate[Any, _P], _R], /) -> Callable[_P, _R]: ...


class Journal(Resource, Generic[_S]):
    """A state that only its transactions change, and that outlives the process.

    `state` is copied, and is used only if the store does not have this journal yet. The journal
    opens on first use, so define every transaction before that.
    """

    def __init__(
        self,
        name: str,
        state: _S | None = None,
        store: StoreLike = None,
        *,
        snapshot_every: int | None = None,
        verify: bool = True,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f'a journal needs a name, as in Journal("ledger"); got {name!r}')
        initial: object = {} if state is None else state
        if not _in_place.can_refill(initial):
            raise TypeError(
                f"a transaction cannot change a state of type {type(state).__name__} in place; "
                'keep it in a dict, a list or an object, as in state={"count": 0}'
            )
        if snapshot_every is not None:
            options.count("snapshot_every", snapshot_every)
        self._reporter = Reporter(name, "journal")
        self._log = Log(self._reporter, options.flag("verify", verify))
        self._initial = Record.of(self._log.entry.id, SNAPSHOT, 0, initial)
        self._store = StoreChoice(store)
        self._snapshot_every = snapshot_every
        self._closed = False
        self._start_unopened()

    def _start_unopened(self) -> None:
        self._writer = Writer(self._log, self._snapshot_every)
        self._mutex = threading.RLock()
        self._pid = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_writer", "_mutex")}
        return {**state, "_classes": self._initial.value()}  # so that a worker is sent those too

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _classes=None)
        self._start_unopened()

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Journal {self._reporter.name!r}>"

    def __enter__(self) -> Self:
        """Become the writer now. The replay still waits for first use."""
        with self._alone():
            self._acquire()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @overload
    def transaction(self, fn: Callable[Concatenate[_S, _P], _R], /) -> Callable[_P, _R]: ...

    @overload
    def transaction(
        self, /, *, name: str | None = None, check: Callable[..., object] | None = None
    ) -> _Registrar: ...

    def transaction(self, fn: Any = None, /, *, name: Any = None, check: Any = None) -> Any:
        """Make `fn(state, ...)` a transaction, which is called without its first argument.

        `name` is what the log calls it. `check` gets the same arguments first, must change
        nothing, and refuses the call by raising or returning False, with no undo to pay for.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f'name takes a non-empty string, as in name="deposit"; got {name!r}')
        if options.optional_function("check", check) and is_async(check):
            raise TypeError("check takes a plain function of the state and the arguments")
        if fn is None:
            return partial(self.transaction, name=name, check=check)
        check_guardable(fn, "@journal.transaction")
        label = name or name_of(fn).rpartition(".")[2]
        transaction = Transaction(label, fn, check, is_async(fn))
        entry = self._entry_for(transaction)
        known = self._log.transactions.get(label)
        if known and (name_of(known.body) != name_of(fn) or label == "<lambda>"):
            raise ValueError(f"{self!r} already has a transaction {label!r}; give this one a name=")
        self._log.transactions[label] = transaction
        return entry

    def _entry_for(self, transaction: Transaction) -> Function:
        fn = transaction.body

        def enter(*args: Any, **kwargs: Any) -> Any:
            return self._transact(transaction, args, kwargs)

        async def enter_async(*args: Any, **kwargs: Any) -> Any:
            if running.get():
                return enter(*args, **kwargs)
            return await Call(fn, args, kwargs, True).blocking(lambda: enter(*args, **kwargs))

        entry: Any = wraps(fn)(enter_async if transaction.is_async else enter)
        entry._reporter = self._reporter
        if (parameters := parameters_of(fn)) is not None:
            first = parameters[0] if parameters else None
            if first is None or first.kind not in (*POSITIONAL, first.VAR_POSITIONAL):
                raise TypeError("a transaction takes the state first: def deposit(state, amount)")
            if first.kind in POSITIONAL:
                entry.__signature__ = inspect.signature(fn).replace(parameters=parameters[1:])
        return entry  # type: ignore[no-any-return]

    def _transact(self, transaction: Transaction, args: Args, kwargs: Kwargs) -> Any:
        if (run := running.get()) is not None:
            if run.log is not self._log:
                raise Unguardable(
                    f"{transaction.name} was called in another journal's transaction, so every "
                    "replay would apply it again; call it after that transaction has returned"
                )
            if transaction.check:
                transaction.admit(run.state, args, kwargs)
            return transaction.apply(run.state, args, kwargs)  # a part of the one that is running
        with self._alone():
            self._reporter.calls += 1
            writer = self._open()
            try:
                writer.busy_in = threading.get_ident()
                return writer.transact(transaction, args, kwargs)
            finally:
                writer.busy_in = None

    @property
    def state(self) -> _S:
        """The live state. Change it only in a transaction."""
        if (run := running.get()) is not None and run.log is self._log:
            return run.state  # type: ignore[no-any-return]
        if self._writer.busy_in == threading.get_ident():  # in a check, or under record()
            return self._writer.state  # type: ignore[no-any-return]
        with self._alone():
            return self._open().state  # type: ignore[no-any-return]

    @property
    def position(self) -> int:
        """How many transactions have been committed."""
        with self._alone():
            return self._open().position

    def record(self, fn: Callable[_P, _R], /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        """In a transaction: call `fn` and log its result, which a replay gets without the call."""
        run = running.get()
        if run is None or run.log is not self._log:
            raise Unguardable("record() works only inside one of this journal's transactions")
        if not callable(fn):
            raise Unguardable("record() takes the function, not its result: record(time.time)")
        if run.to_replay is not None:
            run.recorded.append(None)
            return run.to_replay[len(run.recorded) - 1]  # type: ignore[no-any-return]
        outside = running.set(None)
        try:
            value = fn(*args, **kwargs)
            if inspect.iscoroutine(value):
                value.close()
                raise Unguardable(
                    "record() cannot await; await that before the transaction, and pass its "
                    "result in"
                )
            saved = Record.of(self._log.entry.id, LOG, 0, value)
            run.recorded.append(saved.value())
            return saved.value()  # type: ignore[no-any-return]
        except Exception as error:
            run.unrecorded = error
            raise
        finally:
            running.reset(outside)

    def replay(self, until: int | None = None) -> _S:
        """A new state, as it was after `until` transactions, or after the latest.

        This only reads, so it works while another process is the writer.
        """
        if until is not None:
            options.count("until", until, least=0)
        with self._alone():
            log, writer, live, ours = self._log, self._writer, None, 0
            if writer.is_current and until in (None, writer.position):
                writer.undo()
                ours, live = writer.position, keys.fingerprint(writer.state)[0]
            source = (
                nullcontext(writer.claim.store) if writer.claim else self._store.open()._reader()
            )
        with source as store:
            while True:
                with suppress(Compacted):
                    state, position = log.rebuild(store, self._initial, until, ours)
                    break
        if position < (least := until or ours):
            raise ValueError(f"{self!r} has {position} transactions; until={least} is past them")
        if position == ours:
            log.compare(state, live, position)
        return state  # type: ignore[no-any-return]

    def snapshot(self) -> None:
        """Save the state now, so that opening the journal replays nothing from before."""
        with self._alone():
            self._open().snapshot()

    def compact(self) -> None:
        """Save the state, and delete the history that led to it."""
        with self._alone():
            self._open().snapshot(compact=True)

    def close(self) -> None:
        """Let another writer in. Only `replay` works afterwards."""
        with self._alone():
            self._closed = True
            self._writer.close()

    def _alone(self) -> threading.RLock:
        """The lock that gives one thread at a time the journal."""
        if self._pid != os.getpid():
            self._start_unopened()
        if self._writer.busy_in == threading.get_ident():
            raise Unguardable(f"{self!r} is in mid-transaction; do this once that has returned")
        return self._mutex

    def _acquire(self) -> None:
        if self._closed:
            raise ValueError(f"{self!r} is closed; make a new Journal to open it again")
        if not self._writer.owns:
            self._writer.acquire(self._store.open())

    def _open(self) -> Writer:
        writer = self._writer
        if not writer.is_current:
            self._acquire()
            try:
                writer.load(self._initial)
            except BaseException:
                writer.close()  # a journal that cannot be opened keeps nobody out
                raise
        writer.undo()  # in case an interrupt cut the last one short
        return writer
