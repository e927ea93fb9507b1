"""`@n_version`: several versions on copies of the same arguments, and a vote."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from ftguard._core import options
from ftguard._core.ambient import positions
from ftguard._core.call import Args, Call, Function, Kwargs
from ftguard._core.checked import (
    Answer,
    CheckedGuard,
    HeadStart,
    check_is_finished,
    raising,
    returning,
)
from ftguard._core.guard import Decorator, decorator, is_async
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.seal import Seal
from ftguard._core.snapshot import Snapshot
from ftguard._core.streams import ordinary
from ftguard.errors import WatchdogTimeout
from ftguard.redundancy._acceptance import Acceptance
from ftguard.redundancy._concurrent import AsyncVersionGroup, Outcome, VersionGroup
from ftguard.redundancy._lockout import Admissions, Lockout, Lockouts, checked_lockout
from ftguard.redundancy._poll import Poll
from ftguard.redundancy._versions import Version, function_list, named_versions, runner
from ftguard.redundancy._voters import Voter, checked_voter, majority

if TYPE_CHECKING:
    from concurrent.futures import Executor

# A run that has been made: a function that repeats its outcome, its arguments, and its flow.
Run = tuple[Function, tuple[Args, Kwargs], Any]

_MAJORITY = majority()
# How long the vote waits, beyond their limits, for versions that could not be interrupted.
_THREAD_GRACE = 0.1
_EXECUTOR_GRACE = 30.0


def n_version(
    versions: Iterable[Version],
    voter: Function = _MAJORITY,
    accept: Function | None = None,
    run: Literal["sequential", "threads", "processes"] | Executor = "sequential",
    early: bool = False,
    timeout: options.Duration | None = None,
    lockout: Lockout | int | None = None,
    *,
    name: str | None = None,
) -> Decorator:
    """Run the function and `versions`, each on its own copy of the arguments, and vote.

    If a quorum of versions raises the same type of exception, the call raises the first of them.

    Args:
        versions: The other versions. The decorated function is version 1.
        voter: `majority()`, `plurality()`, `unanimous()`, `at_least(k)`, `median()`, `mean()`, or
            a function from the list of results to one.
        accept: An acceptance test, as for `recovery_block`. A result that fails it has no vote.
        run: Where the versions run: "sequential", "threads" (tasks, for `async def`),
            "processes", or an `Executor`.
        early: Return as soon as a quorum agrees. Versions that had not finished are not heard.
            Tasks are cancelled and processes killed, but a thread or an executor's job runs on
            until it ends or reaches `timeout`, so give one.
        timeout: A limit for each version, in seconds or as a `timedelta`.
        lockout: Leave out a version that keeps failing or dissenting: a `Lockout`, or a number of
            failures in a row. The quorum stays that of all versions, unless the `Lockout` has
            `lower_quorum=True`.
        name: Names the guard in errors and events; by default the function's name.

    Returns:
        A decorator. The guarded function returns the result that wins the vote.

    Raises:
        NoConsensus: From a call with a tie, or with too few votes.
        CorruptState: From a call whose saved arguments or result were damaged beyond repair.
        ValueError: There is no other version, the voter needs more votes than there are, or
            `early` is given with a voter that does not count votes.
        TypeError: A version is no function, or cannot take the arguments.

    Example:
        >>> @n_version([lambda x: x * x, lambda x: x**2])
        ... def square(x):
        ...     return x * 2  # a bug
        >>> square(3)
        9
    """
    form = "@n_version(versions=[second, third])"
    versions = function_list("versions", versions, form)
    if not versions:
        raise ValueError(f"a vote needs more than the decorated function: write {form}")
    if isinstance(run, type) or not hasattr(run, "submit"):
        options.one_of(
            "run, unless it is an Executor,", run, ("sequential", "threads", "processes")
        )
    chosen = checked_voter(voter)
    if chosen._quorum(len(versions) + 1) > len(versions) + 1:
        raise ValueError(f"the voter needs more votes than the {len(versions) + 1} versions have")
    if options.flag("early", early) and not chosen._ends_early:
        raise ValueError("early=True needs a voter that counts, such as voter=majority()")
    return decorator(
        NVersion,
        versions=versions,
        voter=chosen,
        accept=options.optional_function("accept", accept),
        run=run,
        early=early,
        timeout=options.optional_seconds("timeout", timeout),
        lockout=checked_lockout(lockout),
        name=name,
    )


class NVersion(CheckedGuard):
    technique = "n_version"

    def __init__(
        self,
        target: Function,
        *,
        versions: tuple[Function, ...],
        voter: Voter,
        accept: Function | None,
        run: Any,
        early: bool,
        timeout: float | None,
        lockout: Lockout | None,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        self.saving = Saving(self, False, copies=True)
        self._versions = named_versions(self, "versions", versions)
        self._acceptance = None if accept is None else Acceptance(self, accept)
        self._voter = voter
        self._mode: Any = None if run == "sequential" else run
        self._early = early
        self._timeout = timeout
        self._run = runner(self.name, timeout, run == "processes")
        self._lockouts = Lockouts(lockout, self._versions, self) if lockout else None
        self._lowers_quorum = bool(lockout and lockout.lower_quorum)
        # Results that are alike byte for byte agree for any voter that counts, but for `equal=`.
        counts_alike = voter._ends_early and voter._agree._equal is None  # type: ignore[attr-defined]
        has_extras = early or any(each is not None for each in (accept, timeout, lockout))
        self.takes_shortcut = counts_alike and run == "sequential" and not has_extras
        if not isinstance(run, str):
            from ftguard.redundancy._executors import Sender

            self._sender = Sender(run, timeout, self.name)

    def try_first(self, args: Args, kwargs: Kwargs, saved: Snapshot, flow: Any) -> Seal | HeadStart:
        """Run the versions for as long as each just returns a result, and see if all are alike."""
        results: list[Any] = []
        unusual: list[Run] = []
        for fn in self._versions.values():
            args, kwargs, _ = saved.copy()
            if saved.shared:
                break
            try:
                result = fn(*args, **kwargs)
            except Exception as error:
                unusual.append((raising(error), (args, kwargs), positions.get()))
                break
            if result is None or type(result) not in ordinary or positions.get() is not flow:
                check_is_finished(fn, result)
                unusual.append((returning(result), (args, kwargs), positions.get()))
                break
            results.append(result)
        seal = None
        if len(results) == len(self._versions):
            seal = Seal(results[0])
            if seal.is_also_of(results[1:]) and seal.is_intact():
                return seal
        made: list[Run] = [(returning(result), ((), {}), flow) for result in results]
        return HeadStart(0.0, flow, returning(made + unusual), None, seal)

    async def decide(self, call: Call, inputs: Inputs, head_start: HeadStart | None) -> Answer:
        with self._lockouts.for_call(call) if self._lockouts else nullcontext() as admissions:
            poll = Poll(self.reporter, self._voter, self._versions, admissions)
            versions = self._versions if admissions is None else self._admitted(poll, admissions)
            if self._mode is None:
                made = head_start.run() if head_start else []
                await self._one_by_one(poll, call, inputs, versions, made)
            else:
                await self._side_by_side(poll, call, inputs, versions)
            inputs.rewind_files()
            return poll.close(head_start.seal if head_start else None)

    def _admitted(self, poll: Poll, admissions: Admissions) -> dict[str, Function]:
        for version in self._versions:
            if refusal := admissions.refusal(version):
                poll.absent[version] = refusal
        present = {name: fn for name, fn in self._versions.items() if name not in poll.absent}
        if self._lowers_quorum:
            poll.electorate = present
        return present

    def _work(self, fn: Function, arguments: tuple[Args, Kwargs], call: Call, **more: Any) -> Any:
        return self._run(call, fn, *arguments, **more)

    async def _one_by_one(
        self,
        poll: Poll,
        call: Call,
        inputs: Inputs,
        versions: dict[str, Function],
        made: list[Run],
    ) -> None:
        """`made` are the runs of the first versions, as far as `try_first` got."""
        for version, fn in versions.items():
            if made:
                fn, arguments, flow = made.pop(0)
                positions.set(flow)
            else:
                arguments = inputs.copy()
            try:
                result = await self._run(call, fn, *arguments)
            except Exception as error:
                poll.lose(version, call.as_raised(error))
            else:
                poll.cast(version, result, positions.get())
                await self._examine(poll, call, inputs, version, arguments)
            if self._early and poll.has_quorum():
                break

    async def _examine(
        self, poll: Poll, call: Call, inputs: Inputs, version: str, arguments: tuple[Args, Kwargs]
    ) -> None:
        """Take a version's result out of the poll again if the acceptance test objects."""
        result, test = poll.ballots[version], self._acceptance
        if result is None:
            inputs.warn_if_changed(*arguments)
        if test is None:
            return
        objection = await test.objection(call, inputs, version, result, arguments)
        if objection is not None:
            poll.lose(version, objection)
            del objection  # the traceback of its cause can lead back to this frame

    async def _side_by_side(
        self, poll: Poll, call: Call, inputs: Inputs, versions: dict[str, Function]
    ) -> None:
        from ftguard._workers.pool import KillSwitch

        pending = {version: inputs.copy(concurrent=True) for version in versions}
        group = AsyncVersionGroup(call) if call.is_async else VersionGroup(call)
        switch = KillSwitch()
        started = time.monotonic()
        try:
            for version, fn in versions.items():
                self._start(group, switch, version, fn, pending[version])
            deadline = self._backstop()
            while pending:
                outcome = await group.next(deadline)
                if outcome is None:
                    outcome = self._timed_out(next(iter(pending)), time.monotonic() - started)
                if outcome.version not in pending:
                    continue
                version, result, flow = outcome.version, outcome.result, outcome.flow
                arguments = pending.pop(version)
                if outcome.error is None:
                    poll.cast(version, result, flow)
                    await self._examine(poll, call, inputs, version, arguments)
                else:
                    poll.lose(version, outcome.error)
                if self._early and poll.has_quorum():
                    break
        finally:
            switch.pull()
            await group.cancel_rest()
        outcome = None  # its error's traceback can lead back to this frame
        poll.sort(versions)

    def _start(
        self, group: VersionGroup, switch: Any, version: str, fn: Function, arguments: Any
    ) -> None:
        if self._mode == "threads":
            group.start(version, partial(self._work, fn, arguments), awaits=is_async(fn))
        elif self._mode == "processes":
            group.start(version, partial(self._work, fn, arguments, switch=switch), awaits=True)
        else:
            group.follow(version, *self._sender.submit(fn, *arguments))

    def _backstop(self) -> float | None:
        """When to stop waiting for versions that their own limit has failed to end."""
        if self._timeout is None or self._mode == "processes":
            return None
        if self._mode == "threads":
            return time.monotonic() + self._timeout + _THREAD_GRACE
        from concurrent.futures import ThreadPoolExecutor

        grace = _THREAD_GRACE if isinstance(self._mode, ThreadPoolExecutor) else _EXECUTOR_GRACE
        return time.monotonic() + self._timeout * len(self._versions) + grace  # they may queue

    def _timed_out(self, version: str, elapsed: float) -> Outcome:
        error = WatchdogTimeout(
            f"{version} gave no answer within {self._timeout:g} s and could not be interrupted, "
            'so it may still be running. With run="processes" it would be killed.',
            guard=self.name,
            limit=self._timeout,
            elapsed=elapsed,
        )
        return Outcome(version, None, error)
