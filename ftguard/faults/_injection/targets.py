"""From what a user names to the thing that is hooked."""

from __future__ import annotations

import inspect
import pkgutil
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property, partial
from types import (
    ClassMethodDescriptorType,
    FunctionType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

from ftguard._core.guard import guards_of, name_of
from ftguard.faults._injection.aim import Aim, Way
from ftguard.faults._injection.stand_in import StandIn

_FORMS = 'the target is a function, or its dotted name such as "os.replace"'
_C_METHODS = (MethodDescriptorType, WrapperDescriptorType, ClassMethodDescriptorType)


def aim_at(target: object) -> Aim:
    if not isinstance(target, str):
        return _aim_at_object(target)
    owner, name = _resolve(target)
    found, static = getattr(owner, name), inspect.getattr_static(owner, name, None)
    if isinstance(static, property | cached_property):
        found = _function_of(static)
        found = found if isinstance(owner, type) else MethodType(found, owner)
    if type(static) is StandIn and _is_c_method(static.__wrapped__, owner):  # already shadowed
        return Aim((owner, name), Way.ATTRIBUTE, target)
    if type(static) in _C_METHODS and not isinstance(owner, ModuleType):
        return Aim((owner, name), Way.ATTRIBUTE, target)
    aim = _aim_at_object(found)
    takes_self = type(found) is not MethodType and not isinstance(static, staticmethod | type)
    if isinstance(owner, type) and name not in vars(owner) and takes_self and not aim.instances:
        aim.of_class = owner
    aim.dotted = target
    return aim


def _is_c_method(method: Any, owner: Any) -> bool:
    is_bound = getattr(method, "__self__", None) is owner
    return not isinstance(owner, ModuleType) and (is_bound or type(method) in _C_METHODS)


def _resolve(dotted: str) -> tuple[Any, str]:
    cut = max(dotted.rfind("."), dotted.rfind(":"))
    path, name = ("builtins", dotted) if cut < 0 else (dotted[:cut], dotted[cut + 1 :])
    try:
        owner = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot find {dotted!r} ({error}); {_FORMS}") from error
    if not hasattr(owner, name):
        close = get_close_matches(name, dir(owner), 1)
        hint = f"did you mean {close[0]!r}?" if close and cut >= 0 else _FORMS
        raise ValueError(f"cannot find {dotted!r}: {path} has no {name!r}; {hint}")
    return owner, name


def _function_of(descriptor: Any) -> Any:
    if isinstance(descriptor, property):
        return descriptor.fget
    return descriptor.func if isinstance(descriptor, cached_property) else descriptor.__func__


def _aim_at_object(target: Any) -> Aim:
    kind = type(target)  # not isinstance: guards and proxies claim to be what they wrap
    if kind is StandIn:
        return _aim_at_object(target.__wrapped__)
    if issubclass(kind, property | cached_property | classmethod | staticmethod):
        return _aim_at_object(_function_of(target))
    if not callable(target):
        raise TypeError(f"{_FORMS}; got {target!r}, which cannot be called")
    if kind is MethodType:
        return _aim_at_method(target.__func__, target.__self__)
    if issubclass(kind, type):
        return _aim_at_class(target)
    if issubclass(kind, partial) and not any(guards_of(target)):
        return Aim(target, Way.PARTIAL)
    if guards := list(guards_of(target)):
        return _aim_at_object(guards[-1].target)
    if kind is FunctionType and {"_reporter", "__wrapped__"} <= vars(target).keys():
        return _aim_at_object(target.__wrapped__)  # a journal's transaction
    if kind is FunctionType:
        return Aim(target, Way.CODE)
    if any(base.__name__ == "BoundFunctionWrapper" for base in kind.__mro__):
        return _aim_at_object(target.__wrapped__)  # wrapt makes a new one at each look-up
    if kind in _C_METHODS:
        return Aim((target.__objclass__, target.__name__), Way.ATTRIBUTE, name_of(target))
    if inspect.isfunction(call := inspect.getattr_static(kind, "__call__", None)):
        return _aim_at_method(call, target)
    return Aim(target, Way.REFERENCES)


def _aim_at_method(function: Any, receiver: Any) -> Aim:
    aim = _aim_at_object(function)
    if isinstance(receiver, type):
        return replace(aim, of_class=receiver)
    copies = any(guard.technique in ("n_version", "redundant") for guard in guards_of(function))
    return replace(aim, instances=[receiver], hits_copies=copies)


def _aim_at_class(cls: type) -> Aim:
    for name in ("__init__", "__new__"):
        if inspect.isfunction(constructor := getattr(cls, name)):
            return replace(_aim_at_object(constructor), of_class=cls, is_constructor=True)
    raise TypeError(
        f"the class {cls.__qualname__} has no constructor written in Python. "
        "Aim at one of its methods, or at the function that creates it."
    )
