"""Ready-made `reexpress=` strategies. They run in production, so they import little."""

from __future__ import annotations

import dataclasses
import math
import random
import sys
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from ftguard._core import clock, options
from ftguard._core.objects import adapter_of, is_numeric_array
from ftguard._core.parameters import Parameters
from ftguard.redundancy._reexpress import Reexpression

if TYPE_CHECKING:
    from ftguard.faults._mutation.kill_map import KillMap

Tolerance = float | Mapping[str, float]
_DEEPEST = 32


def perturb(
    tolerance: Tolerance | None = None,
    *,
    relative: Tolerance | None = None,
    seed: int | None = None,
) -> Reexpression:
    """For `@retry(reexpress=...)`: each float moves at random, but stays near its first value.

    Floats inside containers, records, arrays, tensors and frames move too, and the retry gets a
    changed copy of such an argument. Models and objects of ordinary classes move only if their
    parameter is named, or if no other argument holds a float.

    Args:
        tolerance: The furthest that a number may move. One number applies to every argument. A
            dict has the limit for each parameter that may move, and moves whole numbers too.
        relative: The same, as a share of each number's size.
        seed: Makes the moves repeatable.

    Returns:
        A strategy to pass as `reexpress=`.

    Raises:
        TypeError: Unless exactly one of `tolerance` and `relative` is given, made of numbers.
        ValueError: If a limit is not finite and above zero.

    Example:
        ```python
        @retry(reexpress=perturb({"x": 1e-9}))
        def slope(x: float) -> float: ...
        ```
    """
    if (tolerance is None) == (relative is None):
        raise TypeError("give one limit: perturb(1e-9), or perturb(relative=1e-12)")
    option, limits = ("tolerance", tolerance) if relative is None else ("relative", relative)
    return _Perturbation(option, _checked_limits(option, limits), _checked_seed(seed))


def along_gradient(
    kill_map: KillMap, tolerance: Tolerance, *, uphill: bool = False, seed: int | None = None
) -> Reexpression:
    """For `@retry(reexpress=...)`: a step of `tolerance` to where fewer mutants die.

    The next retry steps the other way. Later ones, and any where the map is flat, go at random.

    Args:
        kill_map: The map from `mutants(fn).kill_map(...)` or `KillMap.load(path)`.
        tolerance: The length of the step: one number, or a dict with one for each axis of the map.
        uphill: Step first to where more mutants die.
        seed: Makes the random steps repeatable.

    Returns:
        A strategy to pass as `reexpress=`.

    Raises:
        TypeError: If `kill_map` is not a map, or `tolerance` is not made of numbers.
        ValueError: If a limit is not finite and above zero, or the dict does not match the axes.
    """
    from ftguard.faults._mutation.kill_map import KillMap

    if not isinstance(kill_map, KillMap):
        raise TypeError(
            f"along_gradient takes a map from mutants(fn).kill_map(...) or KillMap.load(path); "
            f"got {kill_map!r}"
        )
    limits = _checked_limits("tolerance", tolerance)
    if not isinstance(limits, dict):
        limits = dict.fromkeys(kill_map.axes, limits)
    if limits.keys() != kill_map.axes.keys():
        raise ValueError(f"tolerance needs a limit for each axis: {', '.join(kill_map.axes)}")
    return _GradientStep(kill_map, limits, options.flag("uphill", uphill), _checked_seed(seed))


def _checked_limits(option: str, limits: Any) -> float | dict[str, float]:
    for limit in limits.values() if isinstance(limits, Mapping) and limits else [limits]:
        if isinstance(limit, bool) or not isinstance(limit, Real):
            raise TypeError(
                f'{option} takes a number, or one for each parameter, as in {{"x": 1e-9}}; '
                f"got {limits!r}"
            )
        if not 0 < float(limit) < math.inf:
            raise ValueError(f"{option} must be finite and above zero; got {limits!r}")
    return dict(limits) if isinstance(limits, Mapping) else float(limits)


def _checked_seed(seed: int | None) -> int | None:
    return None if seed is None else options.count("seed", seed, least=0)


def _generator(seed: int | None, attempt: int) -> random.Random:
    """A seed gives each attempt a stream of its own, so that calls share no state."""
    return clock.rng() if seed is None else random.Random(f"{seed}:{attempt}")


def _moved(value: float, step: float, limit: float) -> float:
    """`value + step`, unless rounding would take that past the limit."""
    new = value + step
    while abs(new - value) > limit:
        new = math.nextafter(new, value)
    return new


@dataclasses.dataclass(frozen=True)
class _Perturbation(Reexpression):
    option: str
    limits: float | dict[str, float]
    seed: int | None

    def _check(self, parameters: Parameters) -> None:
        for name in self.limits if isinstance(self.limits, dict) else ():
            parameters.require("perturb", name)
        if not parameters.names[parameters.is_method :] and not isinstance(self.limits, dict):
            raise TypeError("perturb moves a function's arguments, and this one takes none")

    def _propose(
        self, current: Mapping[str, Any], old: Mapping[str, Any], attempt: int
    ) -> Mapping[str, Any]:
        limits, generator = self.limits, _generator(self.seed, attempt)
        is_named = isinstance(limits, dict)
        if not isinstance(limits, dict):
            limits = {name: limits for name in old if name not in ("self", "cls")}
        changes = {}
        # A model or an object of an ordinary class is seldom the input, so it is the last resort.
        for enters_all in (True,) if is_named else (False, True):
            for name, limit in limits.items():
                noise = _Noise(limit, self.option == "relative", is_named, enters_all, generator)
                new = noise.added_to(old[name], _DEEPEST)
                if noise.numbers:  # any other argument stays the caller's own object
                    changes[name] = new
            if changes:
                break
        if not changes:
            warnings.warn(
                "perturb found no float to move, so the retry has the same input. To move whole "
                'numbers, name their parameters, as in perturb({"x": 1})',
                RuntimeWarning,
                stacklevel=2,
            )
        return changes


@dataclasses.dataclass
class _Noise:
    limit: float
    is_relative: bool
    moves_ints: bool
    enters_all: bool
    generator: random.Random
    numbers: int = 0
    # What each object became, so that one that is held twice, or holds itself, moves once.
    moved: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict)

    def added_to(self, value: Any, depth: int) -> Any:
        kind, numpy = type(value), sys.modules.get("numpy")
        if numpy and (is_numeric_array(value) or isinstance(value, numpy.floating)):
            return self._array(numpy, value) if value.dtype.kind == "f" else value
        if kind is float or (kind is int and self.moves_ints):
            return self._number(value)
        adapter = adapter_of(value)
        is_input = adapter.keyable and not adapter.is_model
        if not depth or not (is_input or self.enters_all):
            return value
        if id(value) not in self.moved:
            self.moved[id(value)] = value, value
            before, parts = self.numbers, adapter.parts(value) or {}
            new = {name: self.added_to(part, depth - 1) for name, part in parts.items()}
            if self.numbers > before or any(new[name] is not parts[name] for name in new):
                self.moved[id(value)] = value, adapter.rebuild(value, new)
        return self.moved[id(value)][1]

    def _number(self, value: float) -> float:
        self.numbers += 1
        if type(value) is int and type(self.limit) is int and not self.is_relative:
            return value + self.generator.choice((-1, 1)) * self.generator.randint(1, self.limit)
        if not math.isfinite(value):
            return value
        limit = min(self.limit * abs(value), sys.float_info.max) if self.is_relative else self.limit
        return _moved(value, limit * self.generator.uniform(-1, 1), limit)

    def _array(self, numpy: Any, value: Any) -> Any:
        self.numbers += value.size
        shares = numpy.random.default_rng(self.generator.getrandbits(64)).uniform(
            -1, 1, value.shape
        )
        with numpy.errstate(all="ignore"):
            wide = value.astype(numpy.result_type(value.dtype, float))
            limit = self.limit * abs(wide) if self.is_relative else self.limit
            moved = (wide + limit * shares).astype(value.dtype)
            new = numpy.array(value, subok=True)
            numpy.copyto(new, moved, where=numpy.isfinite(moved) & (abs(moved - wide) <= limit))
        return new if isinstance(value, numpy.ndarray) else new[()]


@dataclasses.dataclass(frozen=True)
class _GradientStep(Reexpression):
    kill_map: KillMap
    limits: dict[str, float]
    uphill: bool
    seed: int | None

    def _check(self, parameters: Parameters) -> None:
        for name in self.limits:
            parameters.require("the kill map", name)

    def _propose(
        self, current: Mapping[str, Any], old: Mapping[str, Any], attempt: int
    ) -> Mapping[str, Any]:
        point = {name: float(old[name]) for name in self.limits}
        if not all(map(math.isfinite, point.values())):
            return {}
        slopes = self.kill_map.gradient(point)
        sign = 1 if self.uphill == (attempt == 2) else -1
        direction = {name: sign * slopes[name] * limit for name, limit in self.limits.items()}
        if attempt > 3 or not any(direction.values()):
            generator = _generator(self.seed, attempt)
            direction = {name: generator.gauss() for name in self.limits}
        length, changes = math.hypot(*direction.values()), {}
        for name, limit in self.limits.items():
            value, axis = point[name], self.kill_map.axes[name]
            new = _moved(value, limit * (direction[name] / length), limit)
            # The map spans the legal values, so a step never leaves it, or goes further from it.
            changes[name] = min(max(new, min(axis[0], value)), max(axis[-1], value))
        return changes
