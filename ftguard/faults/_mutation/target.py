"""The plain function beneath a callable, and the inputs that it takes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import BoundArguments, Signature, signature
from types import FunctionType, MethodType
from typing import Any

from ftguard._core.call import Args, Kwargs
from ftguard._core.guard import layers_of
from ftguard.faults._mutation.model import Arguments, Case, shown


@dataclass(frozen=True)
class Target:
    """`bound` and `keywords` are what a bound method or a partial adds to each call."""

    function: FunctionType
    bound: Args
    keywords: Kwargs
    caches: tuple[Any, ...]  # a recursive call goes through them

    def __reduce__(self) -> tuple[Any, ...]:  # annotations need not travel
        return Target, (self.function, self.bound, self.keywords, self.caches)

    @property
    def name(self) -> str:
        return self.function.__qualname__.rpartition("<locals>.")[2]

    @cached_property
    def signature(self) -> Signature:
        """The parameters that an input fills."""
        return signature(partial(self.function, *self.bound, **self.keywords))

    def call_of(self, arguments: Arguments) -> tuple[Args, Kwargs]:
        """The plain function's arguments for an input."""
        call = BoundArguments(self.signature, arguments)
        return (*self.bound, *call.args), {**self.keywords, **call.kwargs}

    def with_defaults(self, arguments: Arguments) -> Arguments:
        call = BoundArguments(self.signature, dict(arguments))
        call.apply_defaults()
        return dict(call.arguments)

    def show(self, arguments: Arguments) -> str:
        values = ", ".join(f"{name}={shown(value)}" for name, value in arguments.items())
        return f"{self.name}({values})"

    def inputs(self, given: Iterable[Any], option: str = "inputs") -> list[Arguments]:
        if isinstance(given, (str, bytes, Mapping)) or not isinstance(given, Iterable):
            raise TypeError(
                f"{option} takes a list with a tuple of arguments for each call, as in "
                f"{option}=[(1, 2), (3, 4)]; got {shown(given, 60)}"
            )
        return [self._input(each) for each in given]

    def _input(self, given: Any) -> Arguments:
        if isinstance(given, Case):
            if given.arguments is None:
                raise ValueError("a loaded report has its tests as text only; give the inputs")
            return given.arguments
        try:
            names = self.signature.parameters
            if type(given) is dict and given.keys() <= names.keys() and (given or not names):
                call = BoundArguments(self.signature, given)
                return dict(self.signature.bind(*call.args, **call.kwargs).arguments)
            return dict(self.signature.bind(*given if type(given) is tuple else [given]).arguments)
        except TypeError as error:
            wrapped = type(given) is tuple and len(self.signature.parameters) == 1
            advice = (
                f". For a tuple as that argument, write {shown((given,), 60)}" if wrapped else ""
            )
            raise TypeError(
                f"the input {shown(given, 60)} does not fit {self.name}"
                f"({', '.join(self.signature.parameters)}): {error}. A tuple holds positional "
                "arguments, a dict holds them by name, and anything else is the one argument"
                + advice
            ) from None


def target_of(given: Any) -> Target:
    """Takes off decorators, which would mask the mutants' failures."""
    bound: Args = ()
    keywords: Kwargs = {}
    caches = []
    for fn in layers_of(given, _code_behind):
        kind = type(fn)  # not isinstance: a guard claims to be the function that it wraps
        if kind is MethodType:
            bound = (fn.__self__, *bound)
        elif issubclass(kind, partial):
            bound, keywords = (*fn.args, *bound), {**fn.keywords, **keywords}
        elif hasattr(kind, "cache_clear"):
            caches.append(fn)
        elif kind is FunctionType and not hasattr(fn, "__wrapped__"):
            return Target(fn, bound, keywords, tuple(caches))
    raise TypeError(
        f"mutants takes a function or a method that is written in Python; got {shown(given, 80)}"
    )


def _code_behind(fn: Any) -> Any:
    """The function that a property or a callable object runs."""
    kind = type(fn)
    if kind is property or kind is cached_property:
        return fn.fget if kind is property else fn.func
    if callable(fn) and isinstance(kind.__call__, FunctionType) and not isinstance(fn, type):
        return MethodType(kind.__call__, fn)
    return None
