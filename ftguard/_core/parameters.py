"""A function's arguments by name, without the cost of `Signature.bind` on every call."""

from __future__ import annotations

from collections.abc import Mapping
from inspect import Parameter, signature
from typing import Any

from ftguard._core.call import Args, Function, Kwargs, Unguardable

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parameters_of(fn: Function) -> list[Parameter] | None:
    """None for the built-in functions that have no signature."""
    try:
        return list(signature(fn).parameters.values())
    except (TypeError, ValueError):
        return None


class Parameters:
    def __init__(self, fn: Function) -> None:
        found = parameters_of(fn)
        if found is None:
            found = [
                Parameter("args", Parameter.VAR_POSITIONAL),
                Parameter("kwargs", Parameter.VAR_KEYWORD),
            ]
        self._places = {each.name: (index, each) for index, each in enumerate(found)}
        self.names = tuple(self._places)
        self.is_method = self.names[:1] in (("self",), ("cls",))

    def pick(self, name: str, args: Args, kwargs: Kwargs) -> Any:
        index, parameter = self._places[name]
        kind = parameter.kind
        if kind in POSITIONAL and index < len(args):
            return args[index]
        if kind is Parameter.VAR_POSITIONAL:
            return args[index:]
        if kind is Parameter.VAR_KEYWORD:
            return {key: value for key, value in kwargs.items() if not self._is_keyword(key)}
        if name in kwargs and kind is not Parameter.POSITIONAL_ONLY:
            return kwargs[name]
        if parameter.default is Parameter.empty:
            raise Unguardable(f"missing a required argument: {name!r}")
        return parameter.default

    def by_name(self, args: Args, kwargs: Kwargs) -> dict[str, Any]:
        return {name: self.pick(name, args, kwargs) for name in self.names}

    def replaced(
        self, changes: Mapping[str, Any], args: Args, kwargs: Kwargs
    ) -> tuple[Args, Kwargs]:
        """The same call with new values for some parameters."""
        new_args: list[Any] = []
        new_kwargs: Kwargs = {}
        for name, value in {**self.by_name(args, kwargs), **changes}.items():
            kind = self._places[name][1].kind
            if kind in POSITIONAL:
                new_args.append(value)
            elif kind is Parameter.VAR_POSITIONAL:
                new_args.extend(value)
            else:
                new_kwargs.update(value if kind is Parameter.VAR_KEYWORD else {name: value})
        return tuple(new_args), new_kwargs

    def require(self, option: str, name: str, *others: str) -> None:
        if name not in self._places:
            known = ", ".join((*self.names, *others)) or "none"
            raise TypeError(
                f"{option} names {name!r}, which is no parameter of the guarded function. "
                f"The names it can use: {known}."
            )

    def _is_keyword(self, name: str) -> bool:
        keywords = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
        return name in self._places and self._places[name][1].kind in keywords
