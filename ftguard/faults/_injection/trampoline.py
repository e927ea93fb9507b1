"""Hooks a Python function for all who hold it, by giving it other code for a while.

That code has the same parameters, free variables and kind. It keeps the original among its
constants and needs nothing but an import, so a copy sent to another process still works.
"""

from __future__ import annotations

import inspect
import sys
from types import CodeType, FunctionType
from typing import Any

from ftguard._core.call import Args, Kwargs
from ftguard.faults._injection.aim import FILE as FILE
from ftguard.faults._injection.aim import kind_of
from ftguard.faults._injection.armed import due
from ftguard.faults._injection.effects import call_with
from ftguard.faults._injection.spared import spared

__tracebackhide__ = True

_SOURCE = """
def enclosure({free}):
    {define} trampoline({parameters}):
        from {module} import enter as _ftguard_enter
        {body}
"""
_BODIES = {
    "plain": "return {enter}",
    "coroutine": "return await {enter}",
    "generator": "return (yield from {enter})",
    "async generator": """_ftguard_items = {enter}
        _ftguard_step = _ftguard_items.asend(None)
        while True:
            try:
                _ftguard_item = await _ftguard_step
            except StopAsyncIteration:
                return
            try:
                _ftguard_step = _ftguard_items.asend((yield _ftguard_item))
            except BaseException as _ftguard_error:
                _ftguard_step = _ftguard_items.athrow(_ftguard_error)""",
}


class Trampoline:
    def __init__(self, function: FunctionType, token: str) -> None:
        self._function = function
        self._original = function.__code__
        self._code = function.__code__ = _code_for(self._original, token)

    def remove(self) -> None:
        if self._function.__code__ is self._code:  # or someone has reloaded it since
            self._function.__code__ = self._original


def enter(token: str, cells: Any, args: Args, kwargs: Kwargs) -> Any:
    original = spared(_rebuild, cells)
    hits = due(token, original, args, kwargs, 2)
    return call_with(hits, original, args, kwargs) if hits else original(*args, **kwargs)


def _rebuild(cells: FunctionType) -> FunctionType:
    frame = sys._getframe(3)
    return FunctionType(frame.f_code.co_consts[-1], frame.f_globals, None, None, cells.__closure__)


def _code_for(original: CodeType, token: str) -> CodeType:
    names = iter(original.co_varnames)
    positional = [next(names) for _ in range(original.co_argcount)]
    keywords = [next(names) for _ in range(original.co_kwonlyargcount)]
    star = [f"*{next(names)}"] if original.co_flags & inspect.CO_VARARGS else []
    stars = [f"**{next(names)}"] if original.co_flags & inspect.CO_VARKEYWORDS else []
    parameters = [*positional, *(star or ["*"] * bool(keywords)), *keywords, *stars]
    if original.co_posonlyargcount:
        parameters.insert(original.co_posonlyargcount, "/")
    kind, free = kind_of(original), ", ".join(original.co_freevars)
    args = "".join(f"{name}, " for name in (*positional, *star))
    kwargs = ", ".join([*(f"{name!r}: {name}" for name in keywords), *stars])
    call = f"_ftguard_enter({token!r}, lambda: ({free}), ({args}), {{{kwargs}}})"
    source = _SOURCE.format(
        free=free,
        define="def" if kind in ("plain", "generator") else "async def",
        parameters=", ".join(parameters),
        module=__name__,
        body=_BODIES[kind].format(enter=call),
    )
    code = compile(source, FILE, "exec")
    for _ in range(2):
        code = next(each for each in code.co_consts if isinstance(each, CodeType))
    # Both closures are in the compiler's order, which is by name.
    if code.co_freevars != original.co_freevars:
        raise TypeError(f"{original.co_qualname} has code that no compiler made; aim at its caller")
    return code.replace(
        co_name=original.co_name,
        co_qualname=original.co_qualname,
        co_consts=(*code.co_consts, original),
        co_names=(*code.co_names, *original.co_names),  # which picklers read for its imports
        co_flags=code.co_flags | original.co_flags & inspect.CO_ITERABLE_COROUTINE,
    )
