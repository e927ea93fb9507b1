"""In a worker: runs the original and its mutants, and compares what they do.

A mutant's code takes the place of the function's own, so recursion and guards meet it too.
"""

from __future__ import annotations

import builtins
import logging
import os
import random
import signal
import sys
import time
import warnings
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from inspect import isawaitable
from io import IOBase
from itertools import islice
from types import CodeType
from typing import Any, NamedTuple

from ftguard._core.agreement import Agreement
from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.snapshot import Snapshot
from ftguard._workers import relay, shipping
from ftguard.faults._mutation.model import HUNG, RAISED, SAME, UNREACHED, WRONG, Arguments
from ftguard.faults._mutation.state import State
from ftguard.faults._mutation.target import Target
from ftguard.faults._scratch_store import renew_store

PROBE = "__ftguard_probe__"
MOST_ITEMS = 1000  # that are taken from an iterator
MOST_SLOW = 2  # runs that a sweep may lose to the clock, before the rest is left untried

# A mutant has hung once it passes either allowance: a fixed part, plus a multiple of the original.
_STEPS, _STEPS_FACTOR = 10_000, 50
_SECONDS, _SECONDS_FACTOR = 0.25, 20

WAITS = "waits"  # the same outcome, but after a sleep that the original does not take
_WAIT = 0.5  # seconds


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


Task = Callable[["Bench", int], Any]


class Bench:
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
                import asyncio

                result = asyncio.run(_finished(result))
            elif yields:
                result = list(islice(result, MOST_ITEMS))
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


class Screening(NamedTuple):
    problem: str | None
    steps: int = 0
    raised: str | None = None  # the name of the exception
    reached: frozenset[int] = frozenset()


def screen(steps: int, bench: Bench, index: int) -> Screening:
    """Whether the original gives a repeatable answer for this input."""
    bench.slow_runs = 0  # every input gets its turn
    first = bench.baseline(index, steps)
    if first.outcome is None:
        return Screening(HUNG)
    if first.outcome.raised in (MemoryError, RecursionError):
        return Screening(RAISED)
    if not _repeats(bench, index):
        try:
            if not first.outcome.raised:
                bench.setup.results_agree(first.outcome.returned, first.outcome.returned)
        except Exception as error:
            return Screening(f"has a result on which equal= raises {type(error).__name__}: {error}")
        return Screening(WRONG)
    raised = first.outcome.raised.__name__ if first.outcome.raised else None
    return Screening(None, first.steps, raised, frozenset(first.reached))


def judge(variant: Variant, bench: Bench, index: int) -> str:
    return trial(variant, bench, index)[0]


def judge_generated(variant: Variant, bench: Bench, index: int) -> str:
    """As `judge`, but tells of a mutant that sleeps: hundreds of inputs would take minutes."""
    allowed = _WAIT + 2 * bench.baseline(index).seconds
    for _ in range(2):  # one wait may be the machine's load
        start = time.perf_counter() - time.process_time()
        verdict = judge(variant, bench, index)
        if verdict != SAME or time.perf_counter() - time.process_time() - start < allowed:
            return verdict
    return WAITS


def trial(variant: Variant, bench: Bench, index: int) -> tuple[str, Outcome | None]:
    baseline = bench.baseline(index)
    if variant.statement is not None and variant.statement not in baseline.reached:
        return UNREACHED, None
    outcome = bench.run_mutant(variant.code, bench.saved(index), baseline).outcome
    return bench.verdict(baseline.outcome, outcome), outcome


def answer(bench: Bench, index: int) -> tuple[Outcome, bool, bool]:
    """What the original does, whether it changes its closure, and whether it draws on `random`."""
    outcome = bench.baseline(index).outcome
    bench.run_original(bench.saved(index))
    afterwards = random.getstate()
    bench.state.reset()
    draws = afterwards != random.getstate()
    assert outcome is not None
    changes = not outcome.raised and not Agreement()(outcome.closure, bench.state.closure())
    return outcome._replace(closure=[]), changes, draws


def replay(bench: Bench, index: int) -> Outcome | None:
    outcome = bench.baseline(index).outcome
    return outcome and outcome._replace(closure=[])


def _repeats(bench: Bench, index: int) -> bool:
    again = bench.run_original(bench.saved(index))
    return bench.verdict(bench.baseline(index).outcome, again.outcome) == SAME


_bench: Bench | None = None


def load(setup: Setup, inputs: Sequence[Arguments]) -> None:
    global _bench
    if _bench is None:  # thousands of broken runs have nothing to tell the user
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        os.close(nowhere)
        relay.drop_outlets()
    else:
        _bench.install(_bench.plain, 0)
    _bench = Bench(setup, inputs)


def sweep(
    task: Task, indexes: Sequence[int], until: Sequence[str], announce: bool
) -> tuple[dict[int, Any], bool]:
    """The task's result for each input, and whether this process is still fit for more."""
    assert _bench is not None
    # A class of `__main__` must go home as itself: a copy would overwrite the caller's methods.
    shipping._copies.update(_bench.copies)
    logging.disable()
    warnings.simplefilter("ignore")
    results, _bench.slow_runs = {}, 0
    for index in indexes:
        result = results[index] = task(_bench, index)
        if announce:
            relay.tell_parent((index, result))
        if result in until or _bench.slow_runs >= MOST_SLOW:
            break
    # A mutant may have spoilt state that is not reset, and the next one would take the blame.
    return results, not results or not _bench.baseline(index).outcome or _repeats(_bench, index)
