"""`@reasonable`: a result must lie in its range, and not change too fast."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ftguard._core import clock, options
from ftguard._core.call import Call, Function, Unguardable
from ftguard._core.guard import Decorator, Guard, decorator
from ftguard._core.lost import warn_unseen
from ftguard._core.objects import ATOMS
from ftguard._core.parameters import parameters_of
from ftguard._core.snapshot import Snapshot
from ftguard.monitors._limits import Limit, checked_limits, range_fault, rate_fault, unreasonable

# The last accepted result of each series, and its time.
History = dict[Any, tuple[Any, float]]


def reasonable(
    low: Limit = None,
    high: Limit = None,
    max_rate: Limit = None,
    check: Callable[[Any], object] | None = None,
    *,
    per: str | None = None,
    name: str | None = None,
) -> Decorator:
    """Raise `Unreasonable` for a result that holds NaN, leaves its range or fails `check`.

    A limit is one number, which applies to every number in the result, or a list with one for
    each of the result's items, in which None means no limit.

    Args:
        low: The least that a number may be.
        high: The most that a number may be.
        max_rate: The most that a number may change in a second, since the last accepted result.
            Each instance of a class has its own last result.
        check: Takes the result, and returns whether it is reasonable. If it raises, it is not.
        per: The name of a parameter, such as a channel. Each of its values has its own last result.
        name: The guard's name in events and errors. The default is the function's.

    Returns:
        A decorator for a plain or `async def` function.

    Raises:
        TypeError: If a limit is not a number or a list of them, or `check` does not take one
            argument.
        ValueError: If `low` is above `high`, `max_rate` is negative, the lists differ in length,
            or `per` is given without `max_rate`.

    Example:
        ```python
        @reasonable(low=-90, high=60, max_rate=0.5, per="sensor")
        def temperature(sensor: str) -> float: ...
        ```
    """
    options.needs_parentheses(low, "@reasonable(low=0, high=100)")
    limits = checked_limits(low, high, max_rate)
    if per is not None and max_rate is None:
        raise ValueError("per= tells series apart for max_rate=; give both, or neither")
    check = options.optional_function("check", check)
    return decorator(Reasonable, limits=limits, check=check, per=per, name=name)


class Reasonable(Guard):
    technique = "reasonable"

    def __init__(
        self,
        target: Function,
        *,
        limits: tuple[Limit, Limit, Limit],
        check: Function | None,
        per: str | None,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        if check is not None:
            self.check_companion("check", check)
            _require_one_argument(check)
        if per is not None:
            self.parameters.require("per", per)
        self._low, self._high, self._max_rate = limits
        self._check = check
        self._per = per
        self._told: set[type] = set()
        self._histories: dict[int | None, tuple[object, History]] = {}

    async def run(self, call: Call) -> Any:
        if self._max_rate is not None:
            history, series = self._history(call), self._series(call)
        result = await call.invoke()
        fault, cause = range_fault(result, self._low, self._high, self._warn_unseen), None
        if fault is None and self._max_rate is not None:
            previous, then = history.get(series, (None, 0.0))
            now = clock.now()
            fault = rate_fault(result, previous, self._max_rate, now - then)
        if fault is None and self._check is not None:
            try:
                fault = None if await call.invoke(self._check, (result,), {}) else "check"
            except Unguardable:
                raise
            except Exception as error:
                fault, cause = "check", call.as_raised(error)
        if fault is not None:
            self.reporter.emit("unreasonable", error=cause, reason=fault)
            raise unreasonable(self.name, result, fault) from cause
        if self._max_rate is not None:
            # A copy, since a driver may fill the same buffer again.
            history[series] = result if type(result) in ATOMS else Snapshot(result).copy()[0], now
        return result

    def _warn_unseen(self, obj: Any) -> None:
        warn_unseen(self.name, "cannot look for NaN in", obj, self._told)

    def _series(self, call: Call) -> Any:
        if self._per is None:
            return None
        series = self.parameters.pick(self._per, call.args, call.kwargs)
        try:
            hash(series)
        except TypeError:
            raise Unguardable(
                f"per= names {self._per!r}, whose value must be hashable, such as a channel's name"
            ) from None
        return series

    def _history(self, call: Call) -> History:
        owner = call.args[0] if call.args and self.parameters.is_method else None
        key, histories = None if owner is None else id(owner), self._histories
        if key not in histories:
            # One that has no weak references is kept, so that no other object inherits its id.
            with suppress(TypeError):
                owner = weakref.ref(owner, lambda _: histories.pop(key, None))
            histories.setdefault(key, (owner, {}))
        return histories[key][1]


def _require_one_argument(check: Function) -> None:
    found = parameters_of(check)
    if found is not None:
        variadic = [p for p in found if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        required = [p for p in found if p.default is p.empty and p not in variadic]
        if not found or len(required) > 1:
            raise TypeError(
                "check takes the result alone, as in check=lambda value: value % 2 == 0"
            )
