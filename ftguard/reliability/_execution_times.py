"""Measures the execution times that the real-time net draws from."""

from __future__ import annotations

import copy
import inspect
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ftguard._core.options import count, optional_function
from ftguard.redundancy._voters import Voter, majority

Version = Callable[..., object]


def measure_times(
    versions: Mapping[str, Version] | Sequence[Version],
    inputs: Iterable[object],
    *,
    check: Callable[..., object] | None = None,
    tolerance: float | None = None,
    repeats: int = 3,
) -> dict[str, tuple[float, ...]]:
    """Time each version on each input, for `simulate_net`.

    Each run gets its own copy of the input. Put a watchdog on a version that may hang.

    Args:
        versions: Plain functions: a list, or a mapping of names to them.
        inputs: Each is a tuple of arguments, or a single argument.
        check: `check(result, *arguments)` says whether a result is right. Without it the majority's
            answer is, which misses an input on which most versions agree and are wrong.
        tolerance: Without `check`, numbers this close agree.
        repeats: The runs of which the median is kept.

    Returns:
        Each version's seconds on each input; `math.inf` where it raised or was wrong.

    Raises:
        ValueError: There is no input, or no `check` and fewer than three versions.
        TypeError: A version is a coroutine or generator function.
    """
    named, repeats = _named(versions), count("repeats", repeats)
    voter = majority(tolerance)
    if optional_function("check", check) is None and len(named) < 3:
        raise ValueError("fewer than three versions cannot outvote a wrong answer; give check=")
    times: dict[str, list[float]] = {name: [] for name in named}
    for given in inputs:
        arguments = given if isinstance(given, tuple) else (given,)
        runs = {name: _timed(name, version, arguments, repeats) for name, version in named.items()}
        results = {name: run[0] for name, run in runs.items() if run}
        if check is None:
            right = _agreeing(voter, results, len(named))
        else:
            right = [name for name, result in results.items() if _passes(check, result, arguments)]
        for name, run in runs.items():
            times[name].append(run[1] if run and name in right else math.inf)
    if not any(times.values()):
        raise ValueError("inputs is empty; give at least one")
    return {name: tuple(seconds) for name, seconds in times.items()}


def _named(versions: Mapping[str, Version] | Sequence[Version]) -> dict[str, Version]:
    if callable(versions) or not versions:
        raise TypeError("versions takes a list of functions, or a mapping of names to functions")
    if not isinstance(versions, Mapping):
        names = [getattr(version, "__name__", "version") for version in versions]
        versions = {
            name if names.count(name) == 1 else f"{name} {place}": version
            for place, (name, version) in enumerate(zip(names, versions, strict=True), 1)
        }
    for name, version in versions.items():
        if not callable(version):
            raise TypeError(f"{name} is not a function: {version!r}")
    return dict(versions)


def _timed(
    name: str, version: Version, arguments: tuple[Any, ...], repeats: int
) -> tuple[Any, float] | None:
    """The first result and the median time, or None if the version raised."""
    results, times = [], []
    for _ in range(repeats):
        own = copy.deepcopy(arguments)
        start = time.perf_counter()
        try:
            result = version(*own)
        except Exception:
            return None
        times.append(time.perf_counter() - start)
        if inspect.iscoroutine(result) or inspect.isgenerator(result):
            result.close()
            raise TypeError(
                f"{name} returns before it does its work. Time a plain function that calls "
                "asyncio.run() or list() on it"
            )
        results.append(result)
    return results[0], statistics.median(times)


def _passes(check: Callable[..., object], result: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(check).bind(result, *arguments)
    except TypeError as error:
        raise TypeError(f"check is called as check(result, *arguments): {error}") from None
    except ValueError:  # a builtin without a signature
        pass
    try:
        return bool(check(result, *copy.deepcopy(arguments)))
    except Exception:
        return False


def _agreeing(voter: Voter, results: dict[str, Any], versions: int) -> list[str]:
    verdict = voter._decide(list(results.values()), versions) if results else None
    return [list(results)[place] for place in verdict.supporters] if verdict else []
