"""Grades N versions against the original: where each fails, and how long it takes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from ftguard._core.call import Function
from ftguard._core.guard import guards_of
from ftguard.faults._mutation import storage
from ftguard.faults._mutation.model import SAME
from ftguard.faults._mutation.runner import Runner
from ftguard.faults._mutation.workers import Batch, WorkerPool
from ftguard.redundancy._n_version import NVersion
from ftguard.redundancy._versions import function_list, named_versions


@dataclass(frozen=True)
class Timings:
    """`times[version][test]` is in seconds, and `math.inf` where the version failed that test."""

    calls: tuple[str, ...]
    times: Mapping[str, tuple[float, ...]]

    @property
    def failed(self) -> dict[str, tuple[bool, ...]]:
        return {name: tuple(map(math.isinf, times)) for name, times in self.times.items()}


@dataclass(frozen=True)
class VersionsGrade:
    """Where some versions of a function fail, and how long they take.

    Each attribute has `failed` and `times`, which give a version's name one entry for each input.
    `failed` feeds `FailureTable`, and `times` feeds `simulate_net`.

    Attributes:
        mutation: On the inputs that kill mutants, which give a pessimistic estimate.
        random: On random inputs, which give an optimistic one.
    """

    mutation: Timings
    random: Timings

    def __str__(self) -> str:
        hard, easy = self.mutation.failed, self.random.failed
        return "\n".join(
            f"{name}: fails {sum(hard[name])} of {len(hard[name])} generated tests, "
            f"and {sum(easy[name])} of {len(easy[name])} random ones"
            for name in hard
        )

    def to_dict(self) -> dict[str, Any]:
        """The grade as plain data. A failure's time is None, since JSON has no infinity."""

        def plain(timings: Timings) -> dict[str, Any]:
            times = {
                name: [None if math.isinf(each) else each for each in column]
                for name, column in timings.times.items()
            }
            return {"calls": list(timings.calls), "times": times}

        tables = {"mutation": plain(self.mutation), "random": plain(self.random)}
        return storage.stamped("ftguard-versions-grade", **tables)


def decode_versions(data: dict[str, Any]) -> VersionsGrade:
    def timed(table: dict[str, Any]) -> Timings:
        times = {
            name: tuple(math.inf if each is None else float(each) for each in column)
            for name, column in table["times"].items()
        }
        return Timings(tuple(table["calls"]), times)

    return VersionsGrade(timed(data["mutation"]), timed(data["random"]))


def versions_of(given: Any) -> dict[str, Function]:
    for guard in guards_of(given):
        if isinstance(guard, NVersion):
            return dict(guard._versions)
    form = "grade_versions([first, second]), or give a dict of them or an @n_version function"
    listed = function_list(
        "versions", given.values() if isinstance(given, Mapping) else given, form
    )
    if not listed:
        raise ValueError(f"there are no versions: write {form}")
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), listed, strict=True))
    no_guard: Any = SimpleNamespace(target=listed[0], check_companion=lambda *_: None)
    return named_versions(no_guard, "versions", listed[1:])


def timings(pool: WorkerPool, indexes: Sequence[int], repeats: int) -> Timings:
    times: dict[str, list[float]] = {name: [] for name in pool.setup.extra}
    pool.meter.expect(len(indexes))
    for index in indexes:  # in turns, so that a slow spell of the machine hits them all alike
        for name, column in times.items():
            seconds = pool.run(Batch(partial(_seconds, name, repeats), [index]))[index]
            column.append(math.inf if isinstance(seconds, str) else seconds)
        pool.meter.advance()
    calls = tuple(pool.setup.target.show(pool.inputs[index]) for index in indexes)
    return Timings(calls, {name: tuple(column) for name, column in times.items()})


def _seconds(name: str, repeats: int, runner: Runner, index: int) -> float:
    """In a worker: the least of several times, since noise only adds."""
    setup, expected, least = runner.setup, runner.baseline(index).outcome, math.inf
    assert expected is not None
    version, skipped = setup.extra[name], len(setup.target.bound)
    if hasattr(version, "__self__") and skipped:  # it brings its own object
        version = partial(_without_first, version)
    for _ in range(repeats):
        run = runner.run(runner.plain, runner.saved(index), 0, setup.timeout, version)
        # A vote is on results alone, unless the function works in place.
        if runner.verdict(expected, run.outcome, state=expected.returned is None) != SAME:
            return math.inf
        least = min(least, run.seconds)
    return least


def _without_first(version: Function, /, *args: Any, **kwargs: Any) -> Any:
    return version(*args[1:], **kwargs)
