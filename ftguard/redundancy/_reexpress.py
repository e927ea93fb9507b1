"""Data diversity: changing the input for the next attempt."""

from __future__ import annotations

from collections.abc import Mapping
from inspect import Parameter
from types import SimpleNamespace
from typing import Any

from ftguard._core.call import Function, Unguardable
from ftguard._core.guard import check_guardable, is_async
from ftguard._core.parameters import VARIADIC, Parameters, parameters_of


class Reexpression:
    """The base of the ready-made strategies."""

    def _check(self, parameters: Parameters) -> None:
        """Refuse, at decoration, a function that the strategy cannot serve."""

    def _propose(
        self, current: Mapping[str, Any], old: Mapping[str, Any], attempt: int
    ) -> Mapping[str, Any]:
        """New values for some parameters, given a private copy of the latest and the first."""
        raise NotImplementedError


class ByName(Reexpression):
    """A user's function: it names the parameters that it changes, and returns their new values."""

    def __init__(self, fn: Function) -> None:
        check_guardable(fn, "reexpress")
        if is_async(fn):
            raise TypeError("reexpress takes a plain function, as in reexpress=lambda x: x + 1e-9")
        self._fn = fn

    def _check(self, parameters: Parameters) -> None:
        known = parameters.names
        found = [each for each in parameters_of(self._fn) or () if each.kind not in VARIADIC]
        extras = {"old", "attempt"} - set(known)
        self._asked = [
            each
            for each in found
            if each.default is Parameter.empty or each.name in {*known, *extras}
        ]
        self._changed = {each.name: each.name for each in self._asked if each.name not in extras}
        inputs = known[parameters.is_method :]
        if len(self._changed) == 1 == len(inputs) and not self._changed.keys() & known:
            self._changed = dict.fromkeys(self._changed, inputs[0])  # only one can be meant
        if not self._changed:
            raise TypeError("reexpress names what it changes, as in reexpress=lambda x: x + 1e-9")
        for name in self._changed.values():
            parameters.require("reexpress", name, *sorted(extras))

    def _propose(
        self, current: Mapping[str, Any], old: Mapping[str, Any], attempt: int
    ) -> Mapping[str, Any]:
        values = {"old": SimpleNamespace(**old), "attempt": attempt}
        values |= {asked: current[name] for asked, name in self._changed.items()}
        positional = [each.name for each in self._asked if each.kind is Parameter.POSITIONAL_ONLY]
        keywords = {each.name: values[each.name] for each in self._asked}
        by_position = [keywords.pop(name) for name in positional]
        new = self._fn(*by_position, **keywords)
        names = list(self._changed.values())
        if new is None and current[names[0]] is not None:
            raise Unguardable(f"reexpress returned None; return the new {', '.join(names)}")
        if len(names) == 1:
            return {names[0]: new}
        if not isinstance(new, tuple) or len(new) != len(names):
            raise Unguardable(f"reexpress must return a tuple: the new {', '.join(names)}")
        return dict(zip(names, new, strict=True))
