"""Running a body once for each key: claiming it, waiting for its owner, recording the result."""

from __future__ import annotations

import enum
import json
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from ftguard._core import clock
from ftguard._core.ambient import witnesses
from ftguard._core.call import Call
from ftguard._core.callbacks import Callback
from ftguard._core.reporter import Reporter
from ftguard.durable._comparison import Arguments
from ftguard.durable._identity import Identity, Work
from ftguard.durable.stores._open import StoreChoice
from ftguard.durable.stores._owners import Claim, Watch, describe
from ftguard.durable.stores._rows import DONE, IN_DOUBT, RUNNING, Entry, Record
from ftguard.errors import InDoubt, InProgress, KeyConflict, StoreError, WorkerDied

RESULT = "result", 0
_SWEEP_SECONDS = 10.0
_SWEEP_ROWS = 200
_REAL_TIME = clock.Clock()  # a fake clock cannot hurry another process
_enclosing: ContextVar[tuple[Claim, ...]] = ContextVar("ftguard.sections", default=())


class _Verdict(enum.Enum):
    RERUN = "the call had no effect, so the body may run again"


RERUN = _Verdict.RERUN
"""Settles a key in doubt: the call had no effect, so the body may run again."""


@dataclass
class SectionPolicy:
    """What a keyed section was told at decoration."""

    identity: Identity
    reporter: Reporter
    store: StoreChoice
    in_doubt: str | Callback
    ttl: float | None
    max_wait: float
    ignore: frozenset[str]
    next_sweep: float = float("-inf")


def record_result(claim: Claim, result: object) -> None:
    ttl = claim.entry.facts["ttl"]
    record = Record.of(claim.entry.id, *RESULT, result)
    claim.write([record], status=DONE, expires=None if ttl is None else clock.wall() + ttl)
    claim.let_go()


class Once:
    """One call of a keyed section."""

    def __init__(self, policy: SectionPolicy, call: Call) -> None:
        self._policy = policy
        self._call = call
        self._name = policy.reporter.name
        self._work = Work(policy.identity, call)
        self._arguments = Arguments(policy.identity, call, policy.ignore)
        self._entry, self._key = self._work.entry, self._work.key
        self._store = policy.store.open()
        self._claim = Claim(self._store, self._entry, self._name, self._key)
        self._watch = Watch(self._store)
        self._owner = ""  # whom this call is waiting for
        self._was_in_doubt = False
        self._cut_short = False  # a try inside the body was, whatever came after it
        self._recorded: list[Any] = []

    async def run(self, body: Callable[[Call], Awaitable[Any]]) -> Any:
        call, claim, outside = self._call, self._claim, _enclosing.get()
        if any(c.held and c.entry.id == self._entry.id and c.store is self._store for c in outside):
            await call.blocking(self._step)  # other arguments are a conflict here too
            raise self._error(
                InProgress, "it was called from inside its own body, with its own key"
            )
        handling, began, ended = sys.exception(), False, False
        others = witnesses.get()

        def witness(masked: Exception) -> None:
            if _was_cut_short(masked, handling):
                self._cut_short = True

        try:
            await self._wait_for_turn()
            if self._recorded:
                self._policy.reporter.emit("duplicate")
                return self._recorded[0]
            _enclosing.set((*outside, claim))
            result = await self._reconcile() if self._was_in_doubt else RERUN
            if result is RERUN:
                began = True
                witnesses.set((*others, witness))
                result = await body(call)
            ended = True
            await call.blocking(self._record, result)
            return result
        except GeneratorExit:  # its event loop is gone, so nothing can be awaited
            claim.let_go()
            raise
        except BaseException as error:
            if claim.held:
                doubtful = ended or self._cut_short or (began and _was_cut_short(error, handling))
                if doubtful:
                    self._policy.reporter.emit("in_doubt", error=error, id=self._entry.short_id)
                await call.blocking(self._give_up, doubtful or self._was_in_doubt)
            raise
        finally:
            _enclosing.set(outside)
            witnesses.set(others)

    async def _wait_for_turn(self) -> None:
        deadline, pause = time.monotonic() + self._policy.max_wait, 0.005
        while not await self._call.blocking(self._step):
            if time.monotonic() >= deadline:
                raise self._error(
                    InProgress,
                    f"{describe(self._owner)} is still running this key after max_wait; "
                    "call again later for its result",
                )
            if self._call.is_async:
                await _REAL_TIME.async_sleep(pause)
            else:
                _REAL_TIME.sleep(pause)
            pause = min(pause * 2, 0.1)

    def _step(self) -> bool:
        """Get the recorded result or the claim, or else say that another call has the key."""
        while True:
            found = self._store._entry(self._work.entry.id) or self._work.find_v1(self._store)
            self._entry = found or self._work.entry
            if found is None or found.expired:
                detail = self._work.detail(**self._arguments.facts, ttl=self._policy.ttl)
                if self._claim.take(found, detail=detail, expires=None):
                    return True
                continue
            self._compare(found)
            if found.status == DONE:
                if self._read_result(found):
                    return True
            elif self._watch.alive(found) is not False:
                self._owner = found.owner
                return False
            elif self._take_doubtful(found):
                return True

    def _compare(self, found: Entry) -> None:
        if differing := self._arguments.differing(found.facts):
            raise self._error(
                KeyConflict,
                f"this key was first used with another value of {', '.join(differing)}. Give new "
                "work a new key, or list in ignore= what does not describe the work",
                parameters=tuple(differing),
            )
        self._work.check_origin(found, partial(self._error, KeyConflict))

    def _read_result(self, found: Entry) -> bool:
        try:
            record = self._store._record(found.id, *RESULT)
        except StoreError:
            if self._store._entry(found.id) == found:
                raise
            return False  # it expired or was purged in between
        if found.expires is not None and self._store._entry(found.id) != found:
            return False
        self._recorded.append(record.value())
        return True

    def _take_doubtful(self, found: Entry) -> bool:
        emit = self._policy.reporter.emit
        if self._policy.in_doubt != "raise":
            self._was_in_doubt = True
            detail = json.dumps({**found.facts, "ttl": self._policy.ttl})
            if self._claim.take(found, detail=detail):
                emit("in_doubt", id=found.short_id)
                return True
        # The owner stays the owner: if it was only cut off, it can still record its result.
        elif found.status != RUNNING or self._store._swap(found, found.changed(status=IN_DOUBT)):
            emit("in_doubt", id=found.short_id)
            raise self._error(
                InDoubt,
                "an earlier call with this key was cut short, so its effects may or may not have "
                f"happened. Find out, then run {self._store._command('resolve', found)} with "
                "--result or --rerun, or set in_doubt=",
            )
        self._was_in_doubt = False
        return False

    async def _reconcile(self) -> Any:
        reconciler = self._policy.in_doubt
        if not isinstance(reconciler, Callback):
            return RERUN
        verdict = await self._call.invoke(reconciler.fn, *reconciler.arguments(self._call))
        word = verdict if type(verdict) is str else None
        if verdict is None or word == "raise":  # None is also what a failed look-up gives
            raise self._error(
                InDoubt,
                f"the in_doubt function returned {verdict!r}, so the key stays in doubt. Return "
                "ftguard.durable.RERUN if the call had no effect, as in charges.get(order, RERUN), "
                "or else its result, or True if it has none",
            )
        return RERUN if word == "rerun" else verdict

    def _record(self, result: object) -> None:
        try:
            record_result(self._claim, result)
        except StoreError as error:
            raise self._error(
                StoreError,
                f"the body ran but its result was not stored, so the key is in doubt: {error}",
                result=result,
            ) from error
        except InProgress as error:
            self._claim.let_go()
            vars(error).update(result=result)
            raise
        policy = self._policy
        if policy.ttl is not None and clock.now() >= policy.next_sweep:
            with suppress(StoreError):  # the result is safe, and a later call sweeps again
                if self._store._remove(self._store._expired(_SWEEP_ROWS)) < _SWEEP_ROWS:
                    policy.next_sweep = clock.now() + _SWEEP_SECONDS

    def _give_up(self, in_doubt: bool) -> None:
        try:
            if not in_doubt:
                with suppress(StoreError, InProgress):
                    self._claim.remove()
                    self._claim.let_go()
        finally:
            self._claim.leave(IN_DOUBT)

    def _error(self, kind: type[Any], message: str, **data: object) -> Any:
        return kind(message, guard=self._name, key=self._key, id=self._entry.id, **data)


def _was_cut_short(error: BaseException, handling: BaseException | None) -> bool:
    """Whether a kill, a timeout or a cancellation is among the causes of `error`."""
    causes, seen = [error], {id(None), id(handling)}
    for cause in causes:
        if not isinstance(cause, Exception) or isinstance(cause, WorkerDied) or _is_timeout(cause):
            return True
        failures = getattr(cause, "failures", None) or getattr(cause, "exceptions", None)
        if isinstance(failures, dict):
            failures = list(failures.values())
        inner = failures if isinstance(failures, list | tuple) else ()
        for other in (cause.__cause__, cause.__context__, *inner):
            if isinstance(other, BaseException) and id(other) not in seen:
                seen.add(id(other))
                causes.append(other)
    return False


def _is_timeout(error: Exception) -> bool:
    # Many clients' timeouts, such as those of requests and subprocess, are no TimeoutError.
    return any("Timeout" in base.__name__ for base in type(error).__mro__)
