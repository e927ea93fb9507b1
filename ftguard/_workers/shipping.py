"""Functions and data on their way between a parent and its worker.

What the other side can import goes by name. The rest (`__main__`, lambdas, closures, local
classes) goes as a copy. A copy that comes home is the original again, so `except` and
`isinstance` hold.
"""

from __future__ import annotations

import inspect
import io
import marshal
import os
import pickle
import sys
import threading
import types
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

from ftguard._core.codec import lookup, refuse_handle
from ftguard._core.shield import shielded
from ftguard._workers.arithmetic import Arithmetic

_CACHED_FUNCTION = type(lru_cache(len))
_GUARDS = "ftguard._core.guard"  # not imported here: most workers never need wrapt
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_MAIN = ("__main__", "__mp_main__")
# By type name. With a copy, `from random import random` would draw one number in every call.
_OWN_IN_EACH_PROCESS = {
    "Random": ("random", "_inst"),
    "RandomState": ("numpy.random.mtrand", "_rand"),
    "_Environ": ("os", "environ"),
}

# One pickle; or, for speed, that of a function's name beside arguments that need no care.
PackedCall = bytes | tuple[bytes, tuple[Any, ...], dict[str, Any]]

_names: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()
_originals: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # in a parent
_copies: dict[int, tuple[Any, int]] = {}  # in a worker: id(copy) -> (copy, id of its original)
_registry_lock = threading.RLock()


def dumps(obj: object, *, to_parent: bool = False) -> bytes:
    if type(obj) in _ATOMS:
        return pickle.dumps((obj, ()), 5)
    try:
        return _dump(_Pickler, obj, to_parent, [])
    except _NeedsCopying:
        return _dump(_copying_pickler(), obj, to_parent, [])


def dump_call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> PackedCall:
    if type(function) is types.FunctionType and _ATOMS.issuperset(map(type, args)):
        name = _names.get(function)
        if name is None and _by_name(function):
            name = _names[function] = dumps(function)
        if name and (not kwargs or _ATOMS.issuperset(map(type, kwargs.values()))):
            return name, args, kwargs
    return dumps((function, args, kwargs))


def loads(payload: bytes) -> Any:
    return pickle.loads(payload)[0]


def loads_own(payload: bytes) -> Any:
    """`loads` of what this worker made for its parent, to see whether it will load there."""
    return _OwnUnpickler(io.BytesIO(payload)).load()[0]


def load_call(payload: bytes) -> Any:
    """`loads` in a worker, which also gives the copies their places."""
    with Arithmetic().applied():  # a module's constants must not follow one caller's precision
        obj, copied = pickle.loads(payload)
    for copy, original, name_in_main in copied:
        _copies[id(copy)] = copy, original
        if name_in_main:  # so that plain pickle, as in a checkpoint, finds it under its name
            setattr(sys.modules["__main__"], name_in_main, copy)
    return obj


def blame(obj: object) -> str:
    """Names the variable of a copied function that made `dumps(obj)` fail, if one did."""
    copied: list[Any] = []
    with suppress(Exception):
        _dump(_copying_pickler(), obj, False, copied)
    for function, _, _ in reversed(copied):
        if type(function) is types.FunctionType:
            with suppress(ValueError):  # an empty cell
                used = inspect.getclosurevars(function)
                for name, value in {**used.globals, **used.nonlocals}.items():
                    try:
                        dumps(value)
                    except Exception:
                        return f", in the variable `{name}` that {function.__qualname__} uses"
    return ""


def forget_copies() -> None:
    _copies.clear()


def _dump(pickler_class: Any, obj: object, to_parent: bool, copied: list[Any]) -> bytes:
    buffer = io.BytesIO()
    pickler = pickler_class(buffer, 5)
    pickler.homeward = _copies if to_parent else {}
    pickler.copied = copied
    pickler.dump((obj, pickler.copied))  # the list has filled up by the time its turn comes
    return buffer.getvalue()


class _OwnUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _original.__name__):
            return {original: copy for copy, original in _copies.values()}.__getitem__
        return super().find_class(module, name)


class _NeedsCopying(BaseException):
    pass


class _Rules:
    homeward: dict[int, tuple[Any, int]]
    copied: list[tuple[Any, int, str | None]]

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)  # not isinstance: a guard claims to be the function that it wraps
        if id(obj) in self.homeward:
            return _original, (self.homeward[id(obj)][1],)
        if kind is types.MethodType:  # by name, it would come back with its guards on
            return _bind, (obj.__func__, obj.__self__)
        if kind is types.FunctionType or kind is _CACHED_FUNCTION or issubclass(kind, type):
            return _by_name(obj) or self.by_copy(obj)
        if kind.__name__ == "Guarded" and kind.__module__ == _GUARDS:
            return _by_name(obj) or self.by_recipe(obj)
        if kind is types.CodeType:  # cloudpickle's copy would lose the file's name
            return marshal.loads, (marshal.dumps(obj),)
        if kind is types.ModuleType and _importable(obj.__name__):
            return import_module, (obj.__name__,)
        if obj is sys.stdout or obj is sys.stderr:
            return getattr, (sys, "stdout" if obj is sys.stdout else "stderr")
        if (home := _OWN_IN_EACH_PROCESS.get(kind.__name__)) and lookup(
            sys.modules.get(home[0]), home[1]
        ) is obj:
            return getattr, (sys.modules[home[0]], home[1])
        refuse_handle(obj)
        return NotImplemented

    def by_copy(self, obj: Any) -> Any:
        raise _NeedsCopying

    def by_recipe(self, guarded: Any) -> Any:
        self.note_copy(guarded)
        return sys.modules[_GUARDS].recipe(guarded)

    def note_copy(self, obj: Any) -> None:
        name = getattr(obj, "__qualname__", "")
        in_main = getattr(sys.modules.get("__main__"), name, None) is obj
        _originals[id(obj)] = obj
        self.copied.append((obj, id(obj), name if in_main else None))


class _Pickler(_Rules, pickle.Pickler):
    pass


@cache
def _copying_pickler() -> type:
    import cloudpickle

    class CopyingPickler(_Rules, cloudpickle.Pickler):  # type: ignore[misc]
        def __init__(self, *args: Any) -> None:
            super().__init__(*args)
            self._copied_from: set[types.ModuleType] = set()

        def reducer_override(self, obj: Any) -> Any:
            if type(obj) is types.ModuleType and obj in self._copied_from:
                with _by_value(obj):
                    return self.dispatch_table[types.ModuleType](obj)
            return super().reducer_override(obj)

        def by_copy(self, obj: Any) -> Any:
            self.note_copy(obj)
            if type(obj) is _CACHED_FUNCTION:
                return _cached, (obj.__wrapped__, obj.cache_parameters())
            module = sys.modules.get(obj.__module__)
            if module is None or module.__name__ == "__main__" or _importable(obj.__module__):
                recipe = cloudpickle.Pickler.reducer_override(self, obj)
            else:
                self._copied_from.add(module)
                with _by_value(module):
                    recipe = cloudpickle.Pickler.reducer_override(self, obj)
            if type(obj) is types.FunctionType and recipe is not NotImplemented:
                defaults = obj.__defaults__, obj.__kwdefaults__
                return _with_defaults, (*recipe[:2], *defaults), *recipe[2:]
            return recipe

    return CopyingPickler


@contextmanager
def _by_value(module: types.ModuleType) -> Iterator[None]:
    """For one step only: the registry is the whole program's, and Dask or Ray obey it too."""
    import cloudpickle

    with shielded(), _registry_lock:
        was_registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
        cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            if not was_registered:
                cloudpickle.unregister_pickle_by_value(module)


def _by_name(obj: Any) -> Any:
    """How to pickle `obj` by name, if that will find it."""
    module, name = getattr(obj, "__module__", ""), getattr(obj, "__qualname__", "")
    if not name or not _importable(module):
        return None
    if lookup(sys.modules[module], name) is obj:
        return name
    for height, layer in enumerate(_layers(sys.modules[module], name)):
        if layer is obj:
            return _undecorated, (module, name, height)
    return None


def _layers(module: types.ModuleType, qualname: str) -> list[Any]:
    """What the name means and all that this wraps, the innermost first."""
    path, _, name = qualname.rpartition(".")
    layer = getattr(lookup(module, path) if path else module, "__dict__", {}).get(name)
    layers: list[Any] = []
    while layer is not None and len(layers) < 100:  # a mock wraps without end
        layers.insert(0, layer)
        layer = getattr(layer, "__wrapped__", None)
    return layers


def _importable(module: str | None) -> bool:
    """Would a fresh interpreter with our `sys.path` find this module?"""
    if module is None or module in _MAIN or module not in sys.modules:
        return False
    package = module.partition(".")[0]
    origin = getattr(getattr(sys.modules.get(package), "__spec__", None), "origin", None)
    is_given = package == "ftguard" or package in sys.stdlib_module_names
    return is_given or _found_at(package, origin)


@lru_cache(1024)
def _found_at(package: str, origin: str | None) -> bool:
    for finder in sys.meta_path:
        if hasattr(finder, "find_spec") and (spec := finder.find_spec(package, None)):
            return spec.origin == origin
    return False


def _undecorated(module: str, qualname: str, height: int) -> Any:
    layers = _layers(import_module(module), qualname)
    if height >= len(layers):
        raise AttributeError(f"a fresh import of {module} does not define {qualname}")
    return layers[height]


def _original(identity: int) -> Any:
    return _originals[identity]


def _bind(function: Any, instance: object) -> Any:
    return types.MethodType(function, instance)


def _with_defaults(make: Any, args: tuple[Any, ...], positional: Any, keyword: Any) -> Any:
    """A function that calls itself gets its guard, which reads these, before its other state."""
    function = make(*args)
    function.__defaults__, function.__kwdefaults__ = positional, keyword
    return function


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _replace_lock() -> None:
    global _registry_lock
    _registry_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_lock)
