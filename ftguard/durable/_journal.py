"""`Journal`: a state in memory, kept safe by a log of the transactions that made it."""

from __future__ import annotations

import inspect
import os
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar, overload

from ftguard._core import blocking, options
from ftguard._core.call import Args, Call, Function, Kwargs, Unguardable
from ftguard._core.guard import check_guardable, is_async, name_of
from ftguard._core.objects import Resource
from ftguard._core.parameters import POSITIONAL, parameters_of
from ftguard._core.reporter import Reporter
from ftguard._core.shield import shielded
from ftguard.durable import _in_place
from ftguard.durable._log import Compacted, Log, state_digest
from ftguard.durable._transaction import Transaction, running
from ftguard.durable._writer import Writer
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.durable.stores._owners import Claim
from ftguard.durable.stores._rows import SNAPSHOT, Record
from ftguard.durable.stores._waiting import queued_since

_S = TypeVar("_S")
_R = TypeVar("_R")
_P = ParamSpec("_P")


class _Registrar(Protocol):
    def __call__(self, fn: Callable[Concatenate[Any, _P], _R], /) -> Callable[_P, _R]: ...


class Journal(Resource, Generic[_S]):
    """A state that only its transactions change, and that outlives the process.

    The journal opens on first use, so define every transaction before that. It is then the one
    writer until `close()`, the end of a `with` block, or the end of its process. Whatever opens
    it can raise `InProgress` if there is another writer, `ReplayDiverged` if the transactions do
    not do what they did, and `StoreError`.

    Args:
        name: Its name in the store and in events.
        state: A picklable dict, list or object; by default, `{}`. A copy is the first state if
            the store does not have this journal yet. Otherwise it is not used.
        store: A file's path, a `postgresql://` URL or a `Store`. By default, what
            `FTGUARD_STORE` names, or else `.ftguard/store.db`.
        snapshot_every: Transactions between snapshots. By default 1,000, or more until the log
            since the last snapshot is as large as that snapshot.
        verify: Whether a replay compares results, states and the order of `record()` calls
            with what was logged.

    Raises:
        TypeError: If `state` cannot be changed in place, as a number or a tuple cannot.
        StoreError: If `state` cannot be pickled.

    Example:
        ```python
        ledger = Journal("ledger", state={"total": 0})

        @ledger.transaction
        def deposit(state, amount):
            state["total"] += amount

        deposit(50)
        ```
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
        self._in_turn(self._acquire)
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @overload
    def transaction(self, fn: Callable[Concatenate[_S, _P], _R], /) -> Callable[_P, _R]: ...

    @overload
    def transaction(
        self, /, *, name: str | None = None, check: Callable[..., object] | None = None
    ) -> _Registrar: ...

    def transaction(
        self,
        fn: Function | None = None,
        /,
        *,
        name: str | None = None,
        check: Callable[..., object] | None = None,
    ) -> Any:
        """Make `fn(state, ...)` a transaction, which is called without its first argument.

        Use it as `@journal.transaction` or `@journal.transaction(name=..., check=...)`.

        Args:
            fn: A plain or async function that depends only on the state, on its picklable
                arguments, and on what it gets through `record`.
            name: What the log calls it; by default, the function's name.
            check: Gets the same arguments first, and must change nothing. It refuses the call by
                raising, or by returning False, which raises `ValueError`. Unlike an error in
                `fn`, that leaves nothing to undo.

        Returns:
            A function whose call is durable once it returns, and leaves no trace if it raises.

        Raises:
            ValueError: If another transaction has that name.
            TypeError: If `fn` is a generator function or takes no state, or `check` is async.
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
        return self._in_turn(self._commit, transaction, args, kwargs)

    def _commit(self, transaction: Transaction, args: Args, kwargs: Kwargs) -> Any:
        self._reporter.calls += 1
        writer = self._open()
        try:
            writer.busy_in = threading.get_ident()
            return writer.transact(transaction, args, kwargs)
        finally:
            writer.busy_in = None

    @property
    def state(self) -> _S:
        """The live state. Change it only in a transaction. Reading it opens the journal."""
        if (run := running.get()) is not None and run.log is self._log:
            return run.state  # type: ignore[no-any-return]
        if self._writer.busy_in == threading.get_ident():  # in a check, or under record()
            return self._writer.state  # type: ignore[no-any-return]
        return self._in_turn(lambda: self._open().state)  # type: ignore[no-any-return]

    @property
    def position(self) -> int:
        """How many transactions have been committed. Reading it opens the journal."""
        return self._in_turn(lambda: self._open().position)

    def record(self, fn: Callable[_P, _R], /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        """In a transaction: call `fn` and log its result, which a replay gets without the call.

        Args:
            fn: A clock, a source of random values, or any other call to the outside. If it
                raises, the transaction fails, even if it catches the error.
            *args: Passed to `fn`.
            **kwargs: Passed to `fn`.

        Returns:
            A copy of what `fn` returned, which must be picklable.

        Raises:
            TypeError: Outside this journal's transactions, if `fn` is async, or if another
                thread of the same transaction is in `record` just then.

        Example:
            ```python
            state["changed"] = ledger.record(time.time)
            ```
        """
        run = running.get()
        if run is None or run.log is not self._log:
            raise Unguardable("record() works only inside one of this journal's transactions")
        if not callable(fn):
            raise Unguardable("record() takes the function, not its result: record(time.time)")
        return run.record(fn, args, kwargs)  # type: ignore[no-any-return]

    def replay(self, until: int | None = None) -> _S:
        """Build a new state from the store, as it was at some position.

        This only reads. It works while another process is the writer, and on a read-only copy.

        Args:
            until: After how many transactions; by default, after the latest.

        Returns:
            A state that shares nothing with the live one.

        Raises:
            ValueError: If `until` is past the end, or before the last `compact()`.
            ReplayDiverged: If the transactions do not do what they did.
            StoreError: If the store does not have this journal, or a record is damaged.
        """
        if until is not None:
            options.count("until", until, least=0)
        claim, ours, live = self._in_turn(self._live_facts, until)
        with nullcontext(claim.store) if claim else self._store.open()._reader() as store:
            while True:
                with suppress(Compacted):
                    state, position = self._log.rebuild(store, self._initial, until, ours)
                    break
        if position < (least := until or ours):
            raise ValueError(f"{self!r} has {position} transactions; until={least} is past them")
        if position == ours:
            self._log.compare(state, live, position)
        return state  # type: ignore[no-any-return]

    def _live_facts(self, until: int | None) -> tuple[Claim | None, int, str | None]:
        """The claim; and the live position and state's digest, if a replay is to end there."""
        writer = self._writer
        if not (writer.is_current and until in (None, writer.position)):
            return writer.claim, 0, None
        writer.undo()
        return writer.claim, writer.position, state_digest(writer.state)[0]

    def snapshot(self) -> None:
        """Save the state now, so that opening the journal replays nothing from before.

        Raises:
            StoreError: If the state cannot be saved, or could not be loaded again.
        """
        self._in_turn(lambda: self._open().snapshot())

    def compact(self) -> None:
        """Save the state, and delete the history that led to it.

        Raises:
            StoreError: If the state does not come back from its pickle as it is. The history is
                then kept.
        """
        self._in_turn(lambda: self._open().snapshot(compact=True))

    def close(self) -> None:
        """Let another writer in. Only `replay` works afterwards."""
        self._in_turn(self._close)

    def _close(self) -> None:
        self._closed = True
        self._writer.close()

    def _in_turn(self, work: Callable[..., _R], *args: object) -> _R:
        """One thread at a time has the journal. A caller that is cancelled leaves the queue."""
        if self._pid != os.getpid():
            self._start_unopened()
        if self._writer.busy_in == threading.get_ident():
            raise Unguardable(f"{self!r} is in mid-transaction; do this once that has returned")
        mutex, held, queued = self._mutex, False, None
        try:
            with shielded():
                if not (held := mutex.acquire(False)):
                    queued = queued_since.set(time.monotonic())
                    held = blocking.acquire(mutex, None)
            return work(*args)
        finally:
            if held:
                mutex.release()
            if queued is not None:
                queued_since.reset(queued)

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
