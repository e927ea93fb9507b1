"""`when=`: a user's test of a call, whose parameters are filled by name."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter

from ftguard._core.call import Args, Function, Kwargs, Unguardable
from ftguard._core.parameters import VARIADIC, Parameters, parameters_of


class Selection:
    def __init__(self, test: Callable[..., object], target: Function, name: str) -> None:
        self._test = test
        self._parameters = Parameters(target)
        declared = parameters_of(target)
        # The parameter that collects other keywords. A built-in without a signature has one.
        rest = [each.name for each in declared or () if each.kind is Parameter.VAR_KEYWORD]
        self._rest = ["kwargs"] if declared is None else rest
        wanted = parameters_of(test) or []
        self._takes_all = any(each.kind is Parameter.VAR_KEYWORD for each in wanted)
        self._wanted = [each for each in wanted if each.kind not in VARIADIC]
        self._required = {each.name for each in self._wanted if each.default is Parameter.empty}
        unknown = self._required.difference(self._parameters.names)
        if unknown and not rest:
            raise TypeError(
                f"when= names {min(unknown)!r}, which is no parameter of {name}. "
                f"The names it can use: {', '.join(self._parameters.names) or 'none'}"
            )

    def includes(self, args: Args, kwargs: Kwargs) -> bool:
        try:
            values = self._parameters.by_name(args, kwargs)
        except Unguardable:  # the target will refuse these arguments itself
            return False
        for name in self._rest:
            values = values[name] | values
        if not self._required <= values.keys():
            return False
        if self._takes_all:
            return bool(self._test(**values))
        named = [each.name for each in self._wanted if each.name in values]
        return bool(self._test(**{name: values[name] for name in named}))
