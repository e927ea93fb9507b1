"""The base of every decorator: a `Guard` is the policy, and `Guarded` is what users call."""

from __future__ import annotations

import inspect
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any, ClassVar, Protocol, SupportsIndex, TypeVar

from wrapt import BaseObjectProxy

from ftguard._core.call import Call, Function, drive
from ftguard._core.parameters import Parameters
from ftguard._core.reporter import Reporter
from ftguard.events import Stats

_F = TypeVar("_F")
_MOST_LAYERS = 100  # `__wrapped__` can loop, and a mock wraps without end


class Decorator(Protocol):
    def __call__(self, fn: _F, /) -> _F: ...


class Guard:
    """Options are fixed at decoration; whatever changes during a call lives in `run`."""

    technique: ClassVar[str]

    def __init__(self, target: Function, *, name: str | None = None) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f'name takes a non-empty string, as in name="billing"; got {name!r}')
        check_guardable(target, f"@{self.technique}")
        self.target = target
        self.is_async = is_async(target)
        self.name = name or name_of(target)
        self.reporter = Reporter(self.name, self.technique)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.target)

    async def run(self, call: Call) -> Any:
        raise NotImplementedError

    def entry(self) -> Function:
        """The function that a call lands in."""
        target, reporter, run = self.target, self.reporter, self.run

        def enter(*args: Any, **kwargs: Any) -> Any:
            reporter.calls += 1
            return drive(run(Call(target, args, kwargs, False)))

        async def enter_async(*args: Any, **kwargs: Any) -> Any:
            reporter.calls += 1
            return await run(Call(target, args, kwargs, True))

        return enter_async if self.is_async else enter

    def check_companion(self, option: str, fn: object) -> None:
        """Refuse a function, such as an alternate, that could not run beside the target."""
        check_guardable(fn, option)
        if is_async(fn) and not self.is_async:
            raise TypeError(
                f"{option} has the async function {name_of(fn)}, but {self.name} is not async. "
                "Make both `async def`, or neither."
            )


def decorator(guard_type: type[Guard], /, **options: Any) -> Decorator:
    """A decorator that puts `guard_type(target, **options)` around its target."""
    return partial(wrap, guard_type, options)


def wrap(guard_type: type[Guard], options: dict[str, Any], target: Any, /) -> Any:
    if type(target) in (classmethod, staticmethod):
        return type(target)(wrap(guard_type, options, target.__func__))
    guard = guard_type(target, **options)
    guarded = Guarded(target)
    guarded._self_guard = guard
    guarded._self_options = options
    guarded._self_attributes = {}
    guarded._self_binds = _binds(target)
    vars(Guarded)["__call__"].__set__(guarded, guard.entry())
    return guarded


def _binds(target: Any) -> bool:
    """Whether it becomes a method when it is put in a class."""
    if type(target) is Guarded:
        return target._self_binds
    return hasattr(type(target), "__get__") and not isinstance(target, (MethodType, partial))


class Guarded(BaseObjectProxy):  # type: ignore[type-arg]
    """Looks like its target, but has an identity of its own and pickles as a guarded function."""

    # With `__call__` in a slot, a call lands in the guard's entry with no frame in between.
    __slots__ = ("__call__",)

    _self_guard: Guard
    _self_options: dict[str, Any]
    _self_attributes: dict[str, Any]
    _self_binds: bool

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None or not self._self_binds:
            return self
        return MethodType(self, instance)  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return object.__hash__(self)

    def __repr__(self) -> str:
        return f"<{self._self_guard.technique} {self.__wrapped__!r}>"

    __str__ = __repr__

    def __setattr__(self, name: str, value: Any) -> None:
        # A new attribute belongs to this guard, not to a function that others may share.
        if name.startswith(("_self_", "__")) or not isinstance(self.__wrapped__, FunctionType):
            super().__setattr__(name, value)
        else:
            self._self_attributes[name] = value

    def __delattr__(self, name: str) -> None:
        if name in self._self_attributes:
            del self._self_attributes[name]
        else:
            super().__delattr__(name)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_self_") and name in self._self_attributes:
            return self._self_attributes[name]
        return getattr(self.__wrapped__, name)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {**getattr(self.__wrapped__, "__dict__", {}), **self._self_attributes}

    # This class has annotations of its own, which would hide the function's.
    @property
    def __annotations__(self) -> dict[str, Any]:
        return self.__wrapped__.__annotations__  # type: ignore[no-any-return]

    @__annotations__.setter
    def __annotations__(self, annotations: dict[str, Any]) -> None:
        self.__wrapped__.__annotations__ = annotations

    def __copy__(self) -> Guarded:
        return self

    def __deepcopy__(self, memo: object) -> Guarded:
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.__qualname__ if look_up(self) is self else recipe(self)


def recipe(guarded: Guarded) -> tuple[Function, tuple[Any, ...]]:
    """A function and arguments that build the same guard afresh."""
    return wrap, (type(guarded._self_guard), guarded._self_options, guarded.__wrapped__)


def look_up(fn: Any) -> Any:
    """What the function's own module and name lead to, if anything."""
    found = sys.modules.get(getattr(fn, "__module__", None) or "")
    for part in getattr(fn, "__qualname__", "<nameless>").split("."):
        found = getattr(found, part, None)
    return found


def layers_of(fn: Any, behind: Function = lambda fn: None) -> Iterator[Any]:
    """`fn`, and then all that it wraps, through methods, partials, guards and other decorators.

    `behind` gives the next layer of anything else, or None.
    """
    for _ in range(_MOST_LAYERS):
        if fn is None:
            return
        yield fn
        kind = type(fn)  # not isinstance: a guard claims to be what it wraps
        if kind in (MethodType, classmethod, staticmethod):
            fn = fn.__func__
        elif issubclass(kind, partial):
            fn = fn.func
        else:
            fn = fn.__wrapped__ if hasattr(fn, "__wrapped__") else behind(fn)


def guards_of(fn: Any) -> Iterator[Guard]:
    """The guards around a function, outermost first, seen through other decorators."""
    return (layer._self_guard for layer in layers_of(fn) if type(layer) is Guarded)


def stats(guarded: object) -> Stats:
    """Count a guard's calls and events so far.

    Args:
        guarded: A guarded function, or a guard object such as a `CircuitBreaker`.

    Returns:
        The counts. For stacked guards, the calls of the outermost and the events of them all.

    Raises:
        TypeError: It has no guard.
    """
    own = getattr(guarded, "_reporter", None)
    reporters = [own] if isinstance(own, Reporter) else [g.reporter for g in guards_of(guarded)]
    if not reporters:
        raise TypeError(f"stats() takes a guarded function or a guard object; got {guarded!r}")
    return Stats(reporters[0].calls, sum((each.stats().events for each in reporters), Counter()))


def _body(fn: Any) -> Any:
    """The function whose code runs when `fn` is called."""
    while True:
        if type(fn) is Guarded:
            fn = fn.__wrapped__
        elif isinstance(fn, partial):
            fn = fn.func
        elif isinstance(fn, (MethodType, staticmethod)):
            fn = fn.__func__
        else:
            return fn


def _is_kind(fn: Any, test: Function) -> bool:
    body = _body(fn)
    return bool(test(body) or (callable(body) and test(_body(type(body).__call__))))


def is_async(fn: Any) -> bool:
    return _is_kind(fn, inspect.iscoroutinefunction)


def name_of(fn: Any) -> str:
    body = _body(fn)
    name = getattr(body, "__qualname__", None)
    return name if isinstance(name, str) else type(body).__qualname__


def check_guardable(fn: object, where: str) -> None:
    if isinstance(fn, (property, cached_property)):
        raise TypeError(f"put {where} below @{type(fn).__name__}, next to the function")
    if not callable(fn):
        raise TypeError(f"{where} needs a function; got {fn!r}")
    if _is_kind(fn, inspect.isgeneratorfunction) or _is_kind(fn, inspect.isasyncgenfunction):
        raise TypeError(
            f"{where} cannot guard the generator function {name_of(fn)}: its body runs after the "
            "call has returned. Guard the code that consumes it, or the work on one item."
        )
