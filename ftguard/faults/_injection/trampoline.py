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
from ftguard.faults._injection.firing import due, spared, strike, strike_plain

__tracebackhide__ = True

FILE = "<injected fault>"
_KINDS = {
    inspect.CO_COROUTINE: "coroutine",
    inspect.CO_GENERATOR: "generator",
    inspect.CO_ASYNC_GENERATOR: "async generator",
}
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
    "async generator": """_ftguard_items = await {enter}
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


def kind_of(code: CodeType) -> str:
    return next((kind for flag, kind in _KINDS.items() if code.co_flags & flag), "plain")


def own_code(function: FunctionType) -> CodeType:
    code = function.__code__
    return code.co_consts[-1] if code.co_filename == FILE else code


class Trampoline:
    def __init__(self, function: FunctionType, token: str) -> None:
        self._function = function
        self._original = function.__code__
        self._code = function.__code__ = _code_for(self._original, token)

    def remove(self) -> None:
        if self._function.__code__ is self._code:  # or someone has reloaded it since
            self._function.__code__ = self._original


def enter(token: str, kind: str, cells: Any, args: Args, kwargs: Kwargs) -> Any:
    original = spared(_rebuild, cells)
    shots = due(token, args, 2)
    if kind in ("coroutine", "async generator"):
        return strike(shots, original, args, kwargs, kind)
    return strike_plain(shots, original, args, kwargs) if shots else original(*args, **kwargs)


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
    call = f"_ftguard_enter({token!r}, {kind!r}, lambda: ({free}), ({args}), {{{kwargs}}})"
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
