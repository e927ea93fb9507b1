"""The thing that is hooked, and the calls of it that count."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from enum import Enum, auto
from types import CodeType, FunctionType
from typing import Any

from ftguard._core.call import Args
from ftguard._core.guard import name_of

FILE = "<injected fault>"  # of the code that a hooked function has for a while
_KINDS = {
    inspect.CO_COROUTINE: "coroutine",
    inspect.CO_GENERATOR: "generator",
    inspect.CO_ASYNC_GENERATOR: "async generator",
}


def kind_of(code: CodeType) -> str:
    return next((kind for flag, kind in _KINDS.items() if code.co_flags & flag), "plain")


def own_code(function: FunctionType) -> CodeType:
    code = function.__code__
    return code.co_consts[-1] if code.co_filename == FILE else code


class Way(Enum):
    """What a hook changes."""

    CODE = auto()  # of a Python function
    REFERENCES = auto()  # to a callable that has no Python code
    ATTRIBUTE = auto()  # of a class or an object; the subject is that owner and the name
    PARTIAL = auto()  # the function of one partial


@dataclass(slots=True, eq=False)
class Aim:
    subject: Any = None
    way: Way | None = None
    dotted: str | None = None
    of_class: type | None = None  # only calls on this class or its instances count
    instances: list[Any] = field(default_factory=list)  # or on these, which are one object
    hits_copies: bool = False  # of that object: its guard, or a worker, runs on a copy
    is_constructor: bool = False

    @property
    def key(self) -> object:
        """The same for all aims that share a hook."""
        if self.way is Way.ATTRIBUTE:
            return id(self.subject[0]), self.subject[1]
        return id(self.subject)

    @property
    def kind(self) -> str:
        return kind_of(self.subject.__code__) if self.way is Way.CODE else "plain"

    @property
    def signed(self) -> Any:
        """What has the signature of the hooked calls, if anything has been hooked."""
        if self.way is Way.ATTRIBUTE:
            return getattr(*self.subject)
        return self.subject.func if self.way is Way.PARTIAL else self.subject

    @property
    def name(self) -> str:
        if self.dotted is not None:
            return self.dotted
        module = getattr(self.subject, "__module__", None)
        return f"{module}.{name_of(self.subject)}" if module else name_of(self.subject)

    def covers(self, args: Args) -> bool:
        if self.instances:
            return bool(args) and self._is_instance(args[0])
        if self.of_class is None or not args:
            return True
        return any(
            isinstance(kind, type) and self.of_class in kind.__mro__
            for kind in (type(args[0]), args[0])
        )

    def _is_instance(self, receiver: Any) -> bool:
        if any(receiver is each for each in self.instances):
            return True
        if self.hits_copies and _alike(receiver, self.instances[0]):
            self.instances.append(receiver)  # it is about to change
            return True
        return False


def _alike(first: Any, second: Any) -> bool:
    from ftguard._core.agreement import Agreement

    try:
        return type(first) is type(second) and Agreement()(
            first.__getstate__(), second.__getstate__()
        )
    except Exception:
        return False
