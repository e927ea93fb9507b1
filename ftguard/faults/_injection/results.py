"""Tells a value from a result that stands for work still to come, such as a coroutine."""

from __future__ import annotations

import ast
import inspect
import re
import textwrap
from collections.abc import AsyncIterator, Awaitable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from enum import Flag, auto
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any, get_origin

from ftguard._core.call import Args, is_future
from ftguard._core.guard import is_async
from ftguard.faults._injection.aim import kind_of, own_code


class Form(Flag):
    """How a result is used. Some, such as a request of aiohttp, can be used in two ways."""

    VALUE = 0
    AWAIT = auto()
    WITH = auto()
    ASYNC_WITH = auto()
    FOR = auto()
    ASYNC_FOR = auto()


_PROTOCOLS = {
    Form.AWAIT: Awaitable,
    Form.WITH: AbstractContextManager,
    Form.ASYNC_WITH: AbstractAsyncContextManager,
    Form.FOR: Iterator,
    Form.ASYNC_FOR: AsyncIterator,
}
_OF_KIND = {"coroutine": Form.AWAIT, "generator": Form.FOR, "async generator": Form.ASYNC_FOR}
_OF_HINT = {
    "Awaitable": Form.AWAIT,
    "Coroutine": Form.AWAIT,
    "Future": Form.AWAIT,
    "Task": Form.AWAIT,
    "ContextManager": Form.WITH,
    "AsyncContextManager": Form.ASYNC_WITH,
}
# An object with any other public method, such as a file or a connection, is of use as it is.
_METHODS_OF_WORK = {
    *("send", "throw", "close", "asend", "athrow", "aclose"),
    *("start", "begin", "commit", "rollback"),
}
_MOST_CALLS_DEEP = 5


def form_of(cls: type) -> Form:
    protocols = protocols_of(cls)
    if not protocols:
        return Form.VALUE
    if is_future(cls):
        return Form.AWAIT
    public = {name for name in dir(cls) if name[0] != "_" and callable(getattr(cls, name, None))}
    is_mock = cls.__module__ == "unittest.mock"
    if is_mock or not (public <= _METHODS_OF_WORK or issubclass(cls, Coroutine)):
        return Form.VALUE
    return protocols


def protocols_of(cls: type) -> Form:
    return Form(sum(form.value for form, base in _PROTOCOLS.items() if issubclass(cls, base)))


def expected_form(target: Any, args: Args, depth: int = _MOST_CALLS_DEEP) -> Form:
    """What a call will return, for a fault that must act before it, or in its place.

    This follows a function such as `def get(self, key): return self.execute("GET", key)` to the
    function whose result it hands on.
    """
    if type(target) is MethodType:
        return expected_form(target.__func__, (target.__self__, *args), depth)
    if type(target) is partial:
        return expected_form(target.func, (*target.args, *args), depth)
    if isinstance(cls := get_origin(target) or target, type):  # `Request[Response]` is a class too
        return form_of(cls)
    if is_async(target):
        return Form.AWAIT
    if type(target) is not FunctionType or not depth:
        return Form.VALUE
    code = own_code(target)
    if kind_of(code) in _OF_KIND:
        return _OF_KIND[kind_of(code)]
    names = _names_in(target, args)
    forms = {expected_form(_found(path, names), (), depth - 1) for path in _returned_calls(code)}
    return forms.pop() if len(forms) == 1 and Form.VALUE not in forms else Form.VALUE


def hinted_form(function: Any) -> Form:
    try:
        hint = function.__annotations__["return"]
    except Exception:  # there is none, or it names what is not defined
        return Form.VALUE
    text = hint if isinstance(hint, str) else str(hint)
    outermost = re.fullmatch(r"(?:\w+\.)*(?:Abstract)?(\w+)\[[^|]*\]", text)
    return _OF_HINT.get(outermost[1], Form.VALUE) if outermost else Form.VALUE


@lru_cache(1024)
def _returned_calls(code: CodeType) -> list[str]:
    """For each `return`, the dotted name that it calls, or "" if it returns anything else."""
    try:
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(code))).body
    except (OSError, SyntaxError, TypeError, ValueError):
        return []
    if not isinstance(definition, ast.FunctionDef) or definition.name != code.co_name:
        return []
    values, nodes = [], list[ast.AST](definition.body)
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Return):
            values.append(node.value)
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            nodes += ast.iter_child_nodes(node)
    return [ast.unparse(each.func) if isinstance(each, ast.Call) else "" for each in values]


def _names_in(function: FunctionType, args: Args) -> dict[str, Any]:
    code = own_code(function)
    names = {**function.__globals__, **dict.fromkeys((*code.co_varnames, *code.co_cellvars))}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            names[name] = cell.cell_contents
        except ValueError:
            names[name] = None
    return names | dict(zip(code.co_varnames[: code.co_argcount], args, strict=False))


def _found(path: str, names: dict[str, Any]) -> Any:
    """What a dotted name leads to, without running a property or any other code."""
    first, *rest = path.split(".")
    found = names.get(first)
    for name in rest:
        owner, found = found, inspect.getattr_static(found, name, None)
        is_of_class = found is inspect.getattr_static(type(owner), name, None)
        if type(found) in (staticmethod, classmethod):
            found = found.__func__
        elif type(found) is FunctionType and is_of_class:
            found = MethodType(found, owner)
    return found
