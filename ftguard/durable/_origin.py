"""Telling apart different code that is stored under one default name.

Subclasses, a factory's closures and two notebooks all get the same `module.function`. So each
entry notes what made it, and a call that finds the entry compares that with itself.
"""

from __future__ import annotations

import os
import sys
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Unguardable
from ftguard._core.guard import layers_of
from ftguard._core.objects import adapter_of
from ftguard._core.objects.records import Record
from ftguard.durable._arguments import is_larger

Facts = dict[str, str]

_WORK_LIMIT = 5000
_MOST_KEPT_ALIVE = 2**20
_CLASS, _NOTEBOOK = "the class of self", "the notebook"
_CODE = f"the code (as Python {sys.version_info[0]}.{sys.version_info[1]} compiles it)"
_TOO_LARGE = "object "  # such a value is told from others only within a process
_ADVICE = 'Give each its own name=, as in name="refund", or the same one if they do the same work.'

_live: defaultdict[str, set[weakref.ref[Origin]]] = defaultdict(set)
# A list that is captured again is the same list, whatever has been added to it.
_last_captured: dict[tuple[str, str], tuple[Callable[[], object], str]] = {}


class Origin:
    """What tells a guarded function from its namesakes, as it was at decoration."""

    def __init__(self, name: str, body: Any, *, is_job: bool) -> None:
        self._is_job = is_job
        self._name = name
        self._code = getattr(body, "__code__", None)
        self._facts: Facts = {}
        if type(body) is FunctionType:
            self._note_captured(body, "", set())
            is_interactive = name.startswith("__main__.")
            if is_interactive or body.__name__ == "<lambda>":
                self._facts[_CODE] = _code_digest(body.__code__)
            if is_interactive and (notebook := _notebook()):
                self._facts[_NOTEBOOK] = notebook
        _live[name].add(weakref.ref(self, _live[name].discard))

    def facts(self, instance: object) -> Facts:
        """What to note in the entry of a call on `instance`, which is None for a function."""
        if instance is None:
            return self._facts
        kind = instance if isinstance(instance, type) else instance.__class__
        return {**self._facts, _CLASS: keys.stable_name(kind)}

    def check(self, recorded: Facts, ours: Facts, conflict: Callable[[str], Exception]) -> None:
        """Refuse an entry that other code made, or warn where it may be this code after all."""
        found = [fact for fact in ours if recorded.get(fact, ours[fact]) != ours[fact]]
        if _NOTEBOOK in ours and recorded.get(_NOTEBOOK) == ours[_NOTEBOOK] and _CODE in found:
            found.remove(_CODE)  # a cell was edited
        if not found:
            return
        if _NOTEBOOK in found and _CODE in found:
            raise conflict(
                f"its record was made by another function named {self._name}, in the notebook "
                f"{recorded[_NOTEBOOK]}. {_ADVICE}"
            )
        if not self._is_job and self._has_live_namesake(recorded):
            raise Unguardable(
                f"different functions are stored as {self._name}, so each would be given the "
                f"records of the other; they differ in {', '.join(found)}. {_ADVICE} A decorator "
                "without functools.wraps, or a factory of closures, is the usual cause."
            )
        advice = _ADVICE
        if _CLASS in found:
            advice = (
                "If they do different work, put type(self).__name__ in the key; if not, say so "
                "with name=."
            )
        warn(
            f"{self._name} is using a record of what may be different work: there is a change "
            f"in {', '.join(found)}. {advice}"
        )

    def _has_live_namesake(self, recorded: Facts) -> bool:
        others = (reference() for reference in _live[self._name].copy())
        return not self._made(recorded) and any(
            other and other._code is self._code and other._made(recorded) for other in others
        )

    def _made(self, recorded: Facts) -> bool:
        return all(recorded.get(fact, digest) == digest for fact, digest in self._facts.items())

    def _note_captured(self, body: FunctionType, prefix: str, seen: set[int]) -> None:
        seen.add(id(body))
        for variable, value in _variables(body).items():
            with suppress(Exception):  # a proxy may raise at any touch
                self._note(prefix + variable, value, seen)

    def _note(self, path: str, value: object, seen: set[int]) -> None:
        fact = f"the captured `{path}`"
        inner, owner, bound = unwrap(value) if callable(value) else (None, None, {})
        if type(inner) is FunctionType:
            value = keys.stable_name(inner), type(owner), bound
            if inner.__name__ == "<lambda>":
                self._facts[f"{_CODE} of `{path}`"] = _code_digest(inner.__code__)
            if id(inner) not in seen:
                self._note_captured(inner, f"{path}.", seen)
        digest = self._first_digest(fact, value)
        if digest.startswith(_TOO_LARGE):
            fact += f" (in process {os.getpid()})"
        self._facts[fact] = digest

    def _first_digest(self, fact: str, value: object) -> str:
        last = _last_captured.get((self._name, fact))
        if last and value is not None and last[0]() is value:
            return last[1]
        encoder = _Settings(_WORK_LIMIT) if self._is_job else keys.Sampler(_WORK_LIMIT)
        seen = encoder.fingerprint(value)[0]
        digest = seen[:16] if seen else _TOO_LARGE + os.urandom(4).hex()
        try:
            _last_captured[self._name, fact] = weakref.ref(value), digest
        except TypeError:
            if not seen or is_larger(value, _MOST_KEPT_ALIVE):
                return seen[:16] if seen else type(value).__name__
            _last_captured[self._name, fact] = (lambda: value), digest
        return digest


class _Settings(keys.Sampler):
    """Counts a model, an array or any other object by its class. One that a job has captured is
    likely to be its state, which may well start from random numbers."""

    def _parts(self, value: Any, kind: type) -> object:
        adapter = adapter_of(value)
        is_settings = isinstance(adapter, Record) or issubclass(kind, dict | tuple)
        is_settings |= kind.__name__.endswith("Namespace") or hasattr(kind, "__pydantic_fields__")
        return (
            super()._parts(value, kind) if is_settings or not adapter.has_state else kind.__name__
        )


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def unwrap(target: Any) -> tuple[Any, Any, dict[str, Any]]:
    """The definition behind a callable, the object it is bound to, and a partial's arguments."""
    owner, bound = None, dict[str, Any]()
    *outer, target = layers_of(target)
    for layer in outer:
        if type(layer) is MethodType:
            owner = layer.__self__
        elif issubclass(type(layer), partial):
            bound = {**layer.keywords, **bound}
            if layer.args:
                bound[f"partial {len([n for n in bound if ' ' in n])}"] = layer.args
    if not hasattr(target, "__qualname__"):
        owner, target = target, type(target)
    return target, owner, bound


def _variables(function: FunctionType) -> dict[str, Any]:
    """What a local function took from the code around it, through its closure or its defaults."""
    code, found = function.__code__, dict[str, Any]()
    if "<" not in code.co_qualname:
        return found
    positional = code.co_varnames[: code.co_argcount]
    found.update(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
    found.update(function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return found


def _code_digest(code: CodeType) -> str:
    constants = [_code_digest(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return keys.digest((code.co_code, code.co_names, constants))[:16]


def _notebook() -> str | None:
    """The notebook's file name, as VS Code and Jupyter Server tell it to their kernels."""
    main = getattr(sys.modules.get("__main__"), "__dict__", {})
    path = main.get("__vsc_ipynb_file__") or os.environ.get("JPY_SESSION_NAME")
    return os.path.basename(path) if isinstance(path, str) and path.endswith(".ipynb") else None
