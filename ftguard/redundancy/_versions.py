"""The functions that a recovery block or a vote chooses from."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any, Union

from ftguard._core.call import Call, Function
from ftguard._core.guard import Guard, Guarded, name_of
from ftguard._core.parameters import VARIADIC, parameters_of

# In a class body, a version may still be a classmethod object, which cannot be called.
Version = Union[Function, "classmethod[Any, ..., Any]"]


def named_versions(guard: Guard, option: str, others: Any) -> dict[str, Function]:
    """The guard's own target and the others, in order, each under a name of its own."""
    for fn in others:
        guard.check_companion(option, _plain(fn))
        _check_arity(guard, option, _plain(fn))
    functions = [guard.target, *map(_plain, others)]
    names = [name_of(fn).rpartition("<locals>.")[2] for fn in functions]
    repeated = {name for name, count in Counter(names).items() if count > 1}
    return {
        f"{name}#{number}" if name in repeated else name: fn
        for number, (name, fn) in enumerate(zip(names, functions, strict=True), start=1)
    }


def _check_arity(guard: Guard, option: str, fn: Function) -> None:
    """A fallback that cannot take the arguments must not wait for an outage to show it."""
    if any(_may_change_arguments(each) for each in (guard.target, fn)):
        return
    ours, theirs = parameters_of(guard.target), parameters_of(fn)
    if ours is None or theirs is None or any(each.kind in VARIADIC for each in theirs):
        return
    needed = [
        each.name for each in ours if each.default is each.empty and each.kind not in VARIADIC
    ]
    if len(theirs) < len(needed):
        raise TypeError(
            f"{option} has {name_of(fn)}, which takes too few arguments. It gets those of "
            f"{guard.name}: ({', '.join(needed)})."
        )


def _may_change_arguments(fn: Any) -> bool:
    while type(fn) is Guarded:
        fn = fn.__wrapped__
    return hasattr(fn, "__wrapped__")


def function_list(option: str, functions: Any, form: str) -> tuple[Any, ...]:
    if callable(functions) or isinstance(functions, (classmethod, str, set)):
        raise TypeError(f"write {form}, with parentheses and a list of functions")
    try:
        listed = tuple(functions)
    except TypeError:
        raise TypeError(f"{option} takes a list of functions: write {form}") from None
    for fn in listed:
        if not callable(_plain(fn)):
            raise TypeError(f"{option} takes a list of functions; it has {fn!r}")
    return listed


def runner(guard: str, timeout: float | None, isolate: bool) -> Function:
    """An async function of (call, fn, args, kwargs) that runs one version within its limits."""
    if timeout is None and not isolate:
        return Call.invoke
    from ftguard.monitors._time_limit import limited

    run = partial(limited, timeout=timeout, isolate=isolate, guard=guard)
    if not isolate:
        return run
    from ftguard.redundancy._changes import LostChanges

    return partial(LostChanges(guard).run, run)


def _plain(fn: Any) -> Any:
    # In a class body, a name may still be the classmethod object.
    return fn.__func__ if isinstance(fn, (classmethod, staticmethod)) else fn
