"""The caller's side of the workers: sends them tasks, and outlives their deaths."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import LifoQueue
from typing import Any, NamedTuple, Self

from ftguard._workers.waiting import block_on
from ftguard._workers.worker import Job, Worker
from ftguard.errors import WatchdogTimeout, WorkerDied
from ftguard.faults._mutation import tasks
from ftguard.faults._mutation.model import CRASHED, HUNG, RAISED, WRONG, Arguments, Progress
from ftguard.faults._mutation.runner import Setup
from ftguard.faults._mutation.tasks import MOST_SLOW, Screening, Task
from ftguard.faults._trials.workers import TrialWorkers

_MEMORY = 2**30
_PATIENCE = 3.0  # seconds that a run may wait, or be kept waiting, beyond its CPU time
_TOO_LONG = "does not finish within the limits for a generated input"
_PROBLEMS = {
    HUNG: "does not finish in time; use a smaller input, or a larger timeout=",
    CRASHED: "ends its process",
    RAISED: "runs out of memory or of stack; use a smaller input",
    WRONG: (
        "gives another answer when it is run again, so no mutant can be judged by it. If its "
        "results rightly vary, or have no useful ==, pass tolerance= or equal="
    ),
}


class Batch(NamedTuple):
    """A task to run on each of some inputs, until it gives one of the results in `until`."""

    task: Task
    indexes: Sequence[int]
    until: Sequence[str] = ()


class ProgressMeter:
    """Progress over several stages. The total grows as further work becomes known."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._done = self._total = 0

    def expect(self, more: int) -> None:
        self._total += more

    def advance(self, done: int = 1) -> None:
        self._done += done
        if self._progress is not None:
            self._progress(self._done, self._total)


class WorkerPool:
    def __init__(
        self, setup: Setup, workers: int, progress: Progress | None, hash_seed: int = 0
    ) -> None:
        self.setup, self.workers, self.meter = setup, workers, ProgressMeter(progress)
        self.inputs: list[Arguments] = []
        self.fit: dict[int, Screening] = {}
        self.most_given_steps = 0
        self._source = TrialWorkers()
        self._members = [
            _PoolWorker(self, self._source.new(hash_seed=hash_seed, memory=_MEMORY))
            for _ in range(workers)
        ]
        self._idle: LifoQueue[_PoolWorker] = LifoQueue()
        for member in self._members:
            self._idle.put(member)
        self._threads = ThreadPoolExecutor(workers, "ftguard-mutation") if workers > 1 else None
        self.closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.closed = True
        for member in self._members if failure else ():
            member.worker.kill()  # first, or the threads would be waited for
        if self._threads is not None:
            self._threads.shutdown(cancel_futures=True)
        for member in self._members:
            member.worker.close()
        self._source.remove_stores()

    def admit(
        self, inputs: Sequence[Arguments], *, steps: int | None = None
    ) -> tuple[dict[int, Screening], list[str]]:
        """The inputs that are fit to judge by, and what is wrong with each of the others.

        With no limit of `steps` they are the user's own, and an unfit one is an error.
        """
        first = len(self.inputs)
        self.inputs += inputs
        task = partial(tasks.screen, 2**62 if steps is None else steps)
        fit: dict[int, Screening] = {}
        problems = []
        left = range(first, len(self.inputs))
        while left:
            results = self.run(Batch(task, left))
            for index, result in results.items():
                problem = result if isinstance(result, str) else result.problem
                if problem is None:
                    fit[index] = result
                    continue
                text = _TOO_LONG if steps and problem == HUNG else _PROBLEMS.get(problem, problem)
                problems.append(f"{self.setup.target.show(self.inputs[index])} {text}")
                if steps is None:
                    raise ValueError(problems[0])
            left = left[len(results) :]
        self.fit |= fit
        if steps is None:
            self.most_given_steps = max([self.most_given_steps, *(s.steps for s in fit.values())])
        return fit, problems

    def run(self, batch: Batch) -> dict[int, Any]:
        """The results by input. Where the process was lost, the result is HUNG or CRASHED."""
        member = self._idle.get()
        try:
            return member.run(batch)
        finally:
            self._idle.put(member)

    def run_all(self, batches: Iterable[Batch]) -> list[dict[int, Any]]:
        listed, results = list(batches), []
        self.meter.expect(len(listed))
        for result in (self._threads.map if self._threads else map)(self.run, listed):
            results.append(result)
            self.meter.advance()
        return results


class _PoolWorker:
    def __init__(self, pool: WorkerPool, worker: Worker) -> None:
        self._pool = pool
        self.worker = worker
        self._loaded: tuple[int | None, int] | None = None

    def run(self, batch: Batch, *, last_try: bool = False) -> dict[int, Any]:
        results: dict[int, Any] = {}
        indexes, deaths = list(batch.indexes), 0
        # A first death tells nothing of where it came: the batch is run again, step by step.
        while indexes and deaths <= MOST_SLOW:
            self._load()
            job = Job(
                tasks.run_batch,
                (batch.task, indexes, batch.until, deaths > 0),
                timeout=4 * self._pool.setup.timeout + _PATIENCE,
                on_message=lambda result: results.update([result]),
                on_beat=lambda: None,
            )
            try:
                rest, fit = block_on(self.worker.steps(job))
            except (WorkerDied, WatchdogTimeout) as error:
                if self._pool.closed:
                    raise
                indexes = [index for index in indexes if index not in results]
                if any(result in batch.until for result in results.values()):
                    break
                if deaths and indexes:
                    ending = results[indexes.pop(0)] = (
                        CRASHED if isinstance(error, WorkerDied) else HUNG
                    )
                    if ending in batch.until:
                        break
                deaths += 1
            else:
                if not fit:
                    self.worker.kill()
                    # The original's answer has moved, perhaps with the clock and not by this task.
                    if not last_try:
                        return self.run(batch, last_try=True)
                return results | rest  # type: ignore[no-any-return]
        return results

    def _load(self) -> None:
        pool = self._pool
        self.worker.start()
        if self._loaded != (wanted := (self.worker.pid, len(pool.inputs))):
            # In one piece, so that a class that travels as a copy is one class on arrival.
            self.worker.call(tasks.load, (pool.setup, pool.inputs), guard=pool.setup.target.name)
            self._loaded = wanted
