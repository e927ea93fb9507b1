"""`@checkpointed`, and the functions that its body calls."""

from __future__ import annotations

import sys
from collections.abc import AsyncIterable, Awaitable, Iterable
from datetime import timedelta
from itertools import count
from typing import Any, TypeVar

from ftguard._core import clock, keys, lost, objects, options
from ftguard._core.call import Call, Function, Unguardable
from ftguard._core.callbacks import KeyOption, check_key
from ftguard._core.guard import Decorator, Guard, decorator
from ftguard._core.inputs import Inputs, Saving
from ftguard.durable import _in_place
from ftguard.durable._arguments import SavedArguments
from ftguard.durable._comparison import JobFinder
from ftguard.durable._identity import Identity, Work
from ftguard.durable._iteration import Checkpoints
from ftguard.durable._job_run import JobRun
from ftguard.durable._loops import (
    ItemLoop,
    Loop,
    LoopPlan,
    Place,
    current,
    place_of_call,
    site_of,
)
from ftguard.durable._variables import StateVariables
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.durable.stores._owners import Claim
from ftguard.errors import InDoubt, InProgress, KeyConflict, StoreError

_T = TypeVar("_T")

_NEVER_RETRIED = (Unguardable, StoreError, InProgress, InDoubt, KeyConflict)


def checkpointed(
    store: StoreLike = None,
    *,
    key: KeyOption = None,
    version: object = None,
    keep: int = 3,
    retries: int = 0,
    name: str | None = None,
) -> Decorator:
    """Let a call that was killed, or that raised, go on from where its `checkpoints()` loop was.

    A job is known by the function's name, its `version` and its arguments. Its checkpoints are
    deleted when it succeeds.

    Args:
        store: A file's path, a `postgresql://` URL or a `Store`. By default it is the one that
            `FTGUARD_STORE` names, or else `.ftguard/store.db`.
        key: Identifies the job in place of all its arguments: a parameter's name, or a function
            of the parameters that it names.
        version: Any plain value. Change it when old checkpoints no longer fit the code: the job
            starts over, and they are kept.
        keep: How many checkpoints are kept for each loop.
        retries: How often an exception leads back to a checkpoint within the same call.
        name: The name in events and in the store, in place of `module.function`.

    Returns:
        A decorator for a plain or `async def` function.

    Raises:
        TypeError: If an option has the wrong type; from a call, if an argument cannot be part of
            a key and there is no `key`.
        ValueError: If `keep` or `retries` is too small; from a call, if its key is None or empty.
        InProgress: From a call, if the same job is running elsewhere.
        KeyConflict: From a call, if its checkpoint does not fit its input or its state.
        StoreError: From a call, if a checkpoint cannot be saved or loaded.

    Example:
        ```python
        @checkpointed()
        def total_size(paths):
            state = {"bytes": 0}
            for path in checkpoints(paths, state):
                state["bytes"] += os.path.getsize(path)
            return state["bytes"]
        ```
    """
    options.needs_parentheses(store, "@checkpointed()")
    check_key(key)
    try:
        keys.digest(version)
    except keys.Unstable:
        raise TypeError(f"version takes plain data, as in version=2; got {version!r}") from None
    return decorator(
        _Checkpointed,
        store=StoreChoice(store),
        key=key,
        version=version,
        keep=options.count("keep", keep),
        retries=options.count("retries", retries, least=0),
        name=name,
    )


class _Checkpointed(Guard):
    technique = "checkpointed"

    def __init__(
        self,
        target: Function,
        *,
        store: StoreChoice,
        key: KeyOption,
        version: object,
        keep: int,
        retries: int,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        self._store = store
        self._identity = Identity(self, "checkpoint", name, key)
        self._finder = JobFinder(self._identity, self.reporter)
        self._version = version
        self._keep = keep
        self._retries = retries
        self._saving = Saving(self) if retries else None
        self._half_changed: set[tuple[object, ...]] = set()  # failed calls, not put back

    async def run(self, call: Call) -> Any:
        if call.is_async and self._identity.key_option is None:
            await objects.prepare_async([*call.args, *call.kwargs.values()])
        work = Work(self._identity, call, self._version)
        entry, key = work.entry, work.key
        if self._half_changed and self._mark(call, entry.id) in self._half_changed:
            raise KeyConflict(
                "a failed call left these arguments half changed, and they could not be put "
                "back. Load them afresh to resume, or keep what the job changes in its state",
                guard=self.name,
                key=key,
            )
        store = self._store.open()
        found = await call.blocking(self._finder.find, store, work, call)
        claim = Claim(store, found, self.name, key)
        job = JobRun(claim, self.reporter, self._keep, key, self._identity.told)
        try:
            await call.blocking(claim.take_alone, "wait for it, or give this run another key=")
            if key is None and not self._saving:
                job.arguments = SavedArguments(self._identity.parts(call).values(), self.reporter)
            result = await self._attempts(call, job)
            await call.blocking(job.succeed)
        except GeneratorExit:  # its event loop is gone, so nothing can be awaited
            claim.let_go()
            raise
        except BaseException:
            try:
                if job.arguments and self._id_now(call) != entry.id:
                    job.arguments.restore()
                    if (now := self._id_now(call)) not in (entry.id, None):
                        self._half_changed.add(self._mark(call, now))
            finally:
                await call.blocking(job.stop)
            raise
        return result

    def _id_now(self, call: Call) -> str | None:
        try:
            return Work(self._identity, call, self._version).entry.id
        except Exception:  # the job's own error matters more
            return None

    def _mark(self, call: Call, entry_id: str | None) -> tuple[object, ...]:
        """Stands for these very objects, with the values that they have now."""
        values = self._identity.parts(call).values()
        return entry_id, *(id(value) for value in values if _in_place.can_refill(value))

    async def _attempts(self, call: Call, job: JobRun) -> Any:
        inputs = self._saving and Inputs(self._saving, call)
        for attempt in count(1):
            await call.blocking(job.load)
            outside = current.get()
            current.set(Place(job, call.is_async))
            try:
                return await call.invoke(None, *(inputs.lend() if inputs else ()))
            except BaseException as error:
                job.remember_layouts()
                if inputs:
                    inputs.restore()
                if not inputs or not isinstance(error, Exception):
                    raise
                if attempt > self._retries or isinstance(error, _NEVER_RETRIED):
                    self.reporter.emit("gave_up", attempt=attempt, error=call.as_raised(error))
                    raise
                self.reporter.emit("retry", attempt=attempt, error=call.as_raised(error))
            finally:
                current.set(outside)
            job.step_back_if_stuck()
            await call.sleep(clock.backoff(attempt))


def checkpoints(
    items: Iterable[_T] | AsyncIterable[_T],
    state: object,
    every: int | timedelta | None = None,
    *,
    name: str | None = None,
    check_input: bool = True,
) -> Checkpoints[_T]:
    """Loop over `items`, saving `state` and the position together between items.

    On a later run it restores `state` in place and skips the finished items. An item counts as
    finished when the next is asked for, so put `enumerate`, `zip` and the like inside this call.

    Args:
        items: Any iterable or async iterable that gives the same items, in the same order, on
            each run.
        state: All that the loop changes: a dict, list, array or object, a tuple of such, or None.
        every: A count of items or a `timedelta` between checkpoints. By default it saves as
            often as 1% of the running time pays for.
        name: Identifies the loop in place of its order in the function.
        check_input: Whether to raise `KeyConflict` on resuming if the items, or the shapes and
            names in the state, are not what they were.

    Returns:
        The unfinished items, for a `for` or an `async for` statement.

    Raises:
        TypeError: Outside a `@checkpointed` call, if `state` cannot be restored in place, or if
            the loop is written so that it would resume wrongly.
        KeyConflict: From the loop, if its checkpoint does not fit.
        StoreError: From the loop, if the state cannot be saved, or could not be loaded again.
    """
    place_of_call("checkpoints")
    if isinstance(items, set | frozenset):
        raise Unguardable("a set's order differs from run to run: write checkpoints(sorted(items))")
    if not isinstance(items, Iterable | AsyncIterable) and not hasattr(items, "__getitem__"):
        raise Unguardable(f"checkpoints() loops over an iterable; got {type(items).__name__}")
    if state is not None:
        _check_state(state)
    if every is None:
        interval: tuple[int | None, float | None] = None, None
    elif isinstance(every, timedelta):
        interval = None, options.seconds("every", every)
    elif isinstance(every, float):
        raise Unguardable(
            "every takes a count of items, as in every=100, or every=timedelta(seconds=2.5)"
        )
    else:
        interval = options.count("every", every), None
    site, check_input = site_of(sys._getframe(1)), options.flag("check_input", check_input)
    variables = StateVariables(sys._getframe(1), state)
    plan = LoopPlan(items, state, site, _checked_name(name), *interval, check_input, variables)
    return Checkpoints(plan)


def restore_checkpoint(state: object, *, name: str | None = None) -> bool:
    """Before a `while` loop: restore `state` in place, if it has been saved.

    Args:
        state: All that the loop changes: a dict, list, array or object, or a tuple of such.
        name: Identifies the loop in place of its order in the function.

    Returns:
        Whether there was a checkpoint.

    Raises:
        TypeError: Outside a `@checkpointed` call, or if `state` cannot be restored in place.
        KeyConflict: If the checkpoint is of a state with another type, or other shapes or names.
        StoreError: If the checkpoint cannot be loaded.

    Example:
        ```python
        state = {"page": 0}
        restore_checkpoint(state)
        while fetch(state["page"]):
            state["page"] += 1
            save_checkpoint(state)
        ```
    """
    place, site = place_of_call("restore_checkpoint"), site_of(sys._getframe(1))
    _check_state(state)
    for earlier in place.outward():
        if type(earlier) is Loop and earlier.site == site:  # its line runs again, so it is over
            earlier.end()
            break
    variables = StateVariables(sys._getframe(1), state)
    loop = Loop(next(place.outward()), state, site, _checked_name(name), variables)
    if (record := loop.record) is not None:
        loop.check_layout(record)
        loop.restore(record)
        loop.resume(record)
    return record is not None


def save_checkpoint(state: object = None) -> Awaitable[None]:
    """Save the state that `restore_checkpoint` was given.

    In a `checkpoints()` loop, save as soon as the current item is finished.

    Args:
        state: The state of the loop to save. By default the innermost loop is saved.

    Returns:
        What an async job may await, to wait until the checkpoint is durable. In a plain job it
        is durable already.

    Raises:
        TypeError: If no running loop has this state.
        StoreError: If the state cannot be saved, or could not be loaded again.
    """
    for place in place_of_call("save_checkpoint").outward():
        if isinstance(place, Loop) and (state is None or state is place.state):
            if not isinstance(place, ItemLoop):
                current.set(place)
            return place.request_save()
    raise Unguardable(
        "nothing would restore this checkpoint: call restore_checkpoint(state) before the loop, "
        "on the same object, and keep all that the loop saves in that one object"
    )


def _check_state(state: object) -> None:
    _in_place.refuse_unrestorable(state)
    if isinstance(state, tuple):
        for member in state:  # so that the error names the one at fault
            _check_state(member)
    if not _in_place.can_refill(state):
        advice = f". {lost.advice_for(state)}" if objects.adapter_of(state).opaque else ""
        raise Unguardable(
            f"state of type {type(state).__name__} cannot be restored in place; keep it in a "
            f'dict, a list or an object, as in state = {{"total": 0}}{advice}'
        )


def _checked_name(name: object) -> str | None:
    if name is not None and not isinstance(name, str):
        raise Unguardable(f'name takes a string, as in name="left"; got {name!r}')
    return name
