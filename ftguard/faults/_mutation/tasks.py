"""In a worker: the tasks that are run on each input, and the entries that the caller uses."""

from __future__ import annotations

import logging
import os
import random
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ftguard._core.agreement import Agreement
from ftguard._workers import relay, shipping
from ftguard.faults._mutation.model import HUNG, RAISED, SAME, UNREACHED, WRONG, Arguments
from ftguard.faults._mutation.runner import Outcome, Runner, Setup, Variant

MOST_SLOW = 2  # runs that a batch may lose to the clock, before the rest is left untried
WAITS = "waits"  # the same outcome, but after a sleep that the original does not take
_WAIT = 0.5  # seconds
Task = Callable[[Runner, int], Any]


class Screening(NamedTuple):
    problem: str | None
    steps: int = 0
    raised: str | None = None  # the name of the exception
    reached: frozenset[int] = frozenset()


def screen(steps: int, runner: Runner, index: int) -> Screening:
    """Whether the original gives a repeatable answer for this input."""
    runner.slow_runs = 0  # every input gets its turn
    first = runner.baseline(index, steps)
    if first.outcome is None:
        return Screening(HUNG)
    if first.outcome.raised in (MemoryError, RecursionError):
        return Screening(RAISED)
    if not _repeats(runner, index):
        try:
            if not first.outcome.raised:
                runner.setup.results_agree(first.outcome.returned, first.outcome.returned)
        except Exception as error:
            return Screening(f"has a result on which equal= raises {type(error).__name__}: {error}")
        return Screening(WRONG)
    raised = first.outcome.raised.__name__ if first.outcome.raised else None
    return Screening(None, first.steps, raised, frozenset(first.reached))


def judge(variant: Variant, runner: Runner, index: int) -> str:
    return trial(variant, runner, index)[0]


def judge_generated(variant: Variant, runner: Runner, index: int) -> str:
    """As `judge`, but tells of a mutant that sleeps: hundreds of inputs would take minutes."""
    allowed = _WAIT + 2 * runner.baseline(index).seconds
    for _ in range(2):  # one wait may be the machine's load
        start = time.perf_counter() - time.process_time()
        verdict = judge(variant, runner, index)
        if verdict != SAME or time.perf_counter() - time.process_time() - start < allowed:
            return verdict
    return WAITS


def trial(variant: Variant, runner: Runner, index: int) -> tuple[str, Outcome | None]:
    baseline = runner.baseline(index)
    if variant.statement is not None and variant.statement not in baseline.reached:
        return UNREACHED, None
    outcome = runner.run_mutant(variant.code, runner.saved(index), baseline).outcome
    return runner.verdict(baseline.outcome, outcome), outcome


def answer(runner: Runner, index: int) -> tuple[Outcome, bool, bool]:
    """What the original does, whether it changes its closure, and whether it draws on `random`."""
    outcome = runner.baseline(index).outcome
    runner.run_original(runner.saved(index))
    afterwards = random.getstate()
    runner.state.reset()
    draws = afterwards != random.getstate()
    assert outcome is not None
    changes = not outcome.raised and not Agreement()(outcome.closure, runner.state.closure())
    return outcome._replace(closure=[]), changes, draws


def replay(runner: Runner, index: int) -> Outcome | None:
    outcome = runner.baseline(index).outcome
    return outcome and outcome._replace(closure=[])


def _repeats(runner: Runner, index: int) -> bool:
    again = runner.run_original(runner.saved(index))
    return runner.verdict(runner.baseline(index).outcome, again.outcome) == SAME


_runner: Runner | None = None


def load(setup: Setup, inputs: Sequence[Arguments]) -> None:
    global _runner
    if _runner is None:  # thousands of broken runs have nothing to tell the user
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        os.close(nowhere)
        relay.drop_outlets()
    else:
        _runner.install(_runner.plain, 0)
    _runner = Runner(setup, inputs)


def run_batch(
    task: Task, indexes: Sequence[int], until: Sequence[str], announce: bool
) -> tuple[dict[int, Any], bool]:
    """The task's result for each input, and whether this process is still fit for more."""
    assert _runner is not None
    # A class of `__main__` must go home as itself: a copy would overwrite the caller's methods.
    shipping._copies.update(_runner.copies)
    logging.disable()
    warnings.simplefilter("ignore")
    results, _runner.slow_runs = {}, 0
    for index in indexes:
        result = results[index] = task(_runner, index)
        if announce:
            relay.tell_parent((index, result))
        if result in until or _runner.slow_runs >= MOST_SLOW:
            break
    # A mutant may have spoilt state that is not reset, and the next one would take the blame.
    return results, not results or not _runner.baseline(index).outcome or _repeats(_runner, index)
