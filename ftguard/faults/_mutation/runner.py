"""In a worker: runs the original and its mutants, and compares what they do.

A mutant's code takes the place of the function's own, so recursion and guards meet it too.
"""

from __future__ import annotations

import builtins
import signal
import sys
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from inspect import isawaitable
from io import IOBase
from itertools import islice
from types import CodeType
from typing import Any, NamedTuple

from ftguard._core import loops
from ftguard._core.agreement import Agreement
from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.snapshot import Snapshot
from ftguard._workers import relay, shipping
from ftguard.faults._mutation.model import HUNG, RAISED, SAME, WRONG, Arguments
from ftguard.faults._mutation.state import State
from ftguard.faults._mutation.target import Target
from ftguard.faults._trials.workers import renew_store

PROBE = "__ftguard_probe__"
MOST_ITEMS = 1000  # that are taken from an iterator

# A mutant has hung once it passes either allowance: a fixed part, plus a multiple of the original.
_STEPS, _STEPS_FACTOR = 10_000, 50
_SECONDS, _SECONDS_FACTOR = 0.25, 20


class Variant(NamedTuple):
    code: CodeType
    statement: int | None  # the number of the one that is changed


class Setup(NamedTuple):
    target: Target
    original: CodeType
    results_agree: Agreement
    states_agree: Agreement
    timeout: float
    extra: Any = None  # whatever the tasks need


class Outcome(NamedTuple):
    returned: Any
    raised: type[BaseException] | None
    call: tuple[Args, Kwargs]  # the arguments, afterwards
    closure: list[Any]
    yields: bool


class Run(NamedTuple):
    outcome: Outcome | None  # None if it had to be stopped
    steps: int
    cpu_seconds: float
    seconds: float
    reached: set[int]


class Stop(BaseException):
    pass


class Runner:
    def __init__(self, setup: Setup, inputs: Sequence[Arguments]) -> None:
        self.setup, self.inputs = setup, inputs
        self.function = setup.target.function
        self.plain = self.function.__code__
        self.copies = dict(shipping._copies)
        self.kept: Any = None  # whatever a task builds once
        self.state = State(setup.target)
        self.slow_runs = 0
        self.steps_left, self.reached = sys.maxsize, set[int]()
        self._timed = False
        self._saved: dict[int, Snapshot] = {}
        self._baselines: dict[int, Run] = {}
        setattr(builtins, PROBE, self._probe)
        signal.signal(signal.SIGPROF, self._out_of_time)

    def saved(self, index: int) -> Snapshot:
        if index not in self._saved:
            self._saved[index] = Snapshot(*self.setup.target.call_of(self.inputs[index]))
        return self._saved[index]

    def run_original(self, saved: Snapshot, steps: int = sys.maxsize) -> Run:
        return self.run(self.setup.original, saved, steps, self.setup.timeout)

    def baseline(self, index: int, steps: int = sys.maxsize) -> Run:
        if index not in self._baselines:
            self._baselines[index] = self.run_original(self.saved(index), steps)
        return self._baselines[index]

    def run_mutant(
        self, code: CodeType, saved: Snapshot, baseline: Run, guard: Function | None = None
    ) -> Run:
        seconds = _SECONDS + _SECONDS_FACTOR * baseline.cpu_seconds
        seconds += 0 if guard is None else self.setup.timeout
        return self.run(code, saved, _STEPS + _STEPS_FACTOR * baseline.steps, seconds, guard)

    def run(
        self,
        code: CodeType,
        saved: Snapshot,
        steps: int,
        seconds: float,
        fn: Function | None = None,
    ) -> Run:
        """Call `fn`, or else the function itself, while the function has this code."""
        args, kwargs = saved.copy()
        self.install(code, steps)
        relay.beat()
        outcome, cpu, start = None, time.process_time(), time.perf_counter()
        try:
            try:
                self._timed = True
                signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
                start = time.perf_counter()
                outcome = self.outcome(fn or self.function, args, kwargs, BaseException)
            finally:
                self._timed = False
        except Stop:
            pass
        elapsed = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_PROF, 0)
        cpu = time.process_time() - cpu
        if outcome is not None and self.steps_left >= 0:
            outcome = Outcome(*self.state.detached(tuple(outcome)))
        else:
            outcome = None
        return Run(outcome, steps - self.steps_left, cpu, elapsed, self.reached)

    def install(self, code: CodeType, steps: int) -> None:
        renew_store()
        self.state.reset()
        self.function.__code__, self.steps_left, self.reached = code, steps, set()

    def outcome(
        self, fn: Function, args: Args, kwargs: Kwargs, caught: type[BaseException]
    ) -> Outcome:
        try:
            result = fn(*args, **kwargs)
            yields = isinstance(result, (Iterator, AsyncIterator)) and not isinstance(
                result, IOBase
            )
            if isawaitable(result) or isinstance(result, AsyncIterator):
                result = loops.run_on_asyncio(_finished(result))
            elif yields:
                result = list(islice(result, MOST_ITEMS))
        except loops.NeedsTrio:
            raise
        except caught as error:
            return Outcome(None, type(error), ((), {}), [], False)
        call = tuple(map(_comparable, args)), {k: _comparable(v) for k, v in kwargs.items()}
        return Outcome(result, None, call, self.state.closure(), yields)

    def verdict(self, expected: Outcome | None, got: Outcome | None, *, state: bool = True) -> str:
        if expected is None or got is None:
            return HUNG
        if expected.raised or got.raised:
            if _name(expected.raised) == _name(got.raised):
                return SAME
            return RAISED if got.raised else WRONG
        try:
            same = self.setup.results_agree(expected.returned, got.returned) and (
                not state or self.setup.states_agree(expected[2:4], got[2:4])
            )
        except Exception:  # a result so unlike the original's that `equal` cannot take it
            same = False
        return SAME if same else WRONG

    def _probe(self, statement: int) -> None:
        self.reached.add(statement)
        self.steps_left -= 1
        if self.steps_left < 0:
            raise Stop

    def _out_of_time(self, *_: object) -> None:
        if self._timed:
            self.slow_runs += 1
            self.steps_left = -1  # in case the function catches everything
            raise Stop


def _comparable(argument: Any) -> Any:
    """What is left in an iterator is not compared."""
    return None if hasattr(type(argument), "__next__") else argument


def _name(kind: type | None) -> str | None:
    # By name, since a class that the function itself defines is a new one on each run.
    return None if kind is None else f"{kind.__module__}.{kind.__qualname__}"


async def _finished(work: Any) -> Any:
    if isawaitable(work):
        return await work
    items = []
    async for item in work:
        items.append(item)
        if len(items) == MOST_ITEMS:
            break
    return items
