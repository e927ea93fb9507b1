"""Objects to bytes and back. Stores keep both parts, so the format is permanent.

"pickle": a protocol 5 pickle.
"dill":   six bytes, then a protocol 5 dill pickle. The bytes are the writer's Python major and
          minor version and its bytecode magic number, which is zeros if no bytecode follows.
"""

from __future__ import annotations

import io
import pickle
import sys
import types
from functools import cache
from importlib import import_module
from importlib.util import MAGIC_NUMBER
from typing import Any

from ftguard._core.names import MAIN_MODULES, main_name

# Stored pickles name private classes and functions, so whatever is moved or renamed gets a row,
# for good: "old.module:Name" to "new.module:Name", or "old.module" to "new.module" for all that
# a module held. A row for a name wins over one for its module, and rows may form a chain.
MOVED: dict[str, str] = {
    # _core
    "ftguard._core.registry": "ftguard._core.objects.registry",
    "ftguard._core.resources": "ftguard._core.objects.resources",
    "ftguard._core.keys:main_name": "ftguard._core.names:main_name",
    "ftguard._core.keys:stable_name": "ftguard._core.names:stable_name",
    "ftguard._core.keys:Unstable": "ftguard._core.keys_v1:Unstable",
    # _workers
    # monitors
    # redundancy
    "ftguard.redundancy._retry:Attempt": "ftguard.redundancy._attempts:Attempt",
    "ftguard.redundancy._retry:attempts": "ftguard.redundancy._attempts:attempts",
    # durable
    # control
    # faults
    # reliability and reports
}

_PROTOCOL = 5
_VERSION = bytes(sys.version_info[:2])
_NO_BYTECODE = bytes(4)
_HEADER_SIZE = 6


class Unencodable(TypeError):
    """The object cannot be turned into bytes."""


class Undecodable(ValueError):
    """The bytes cannot be turned into an object here."""


def encode(obj: object) -> tuple[str, bytes]:
    """The name of the codec that could take `obj`, and its payload."""
    try:
        return "pickle", pickle.dumps(obj, _PROTOCOL)
    except MemoryError:
        raise
    except Exception:
        pass
    buffer = io.BytesIO()
    pickler = _dill_pickler()(buffer, _PROTOCOL, byref=False, recurse=False)
    try:
        pickler.dump(obj)
    except (MemoryError, Unencodable):
        raise
    except Exception as error:
        raise Unencodable(
            f"this {type(obj).__qualname__} cannot be saved ({error}); keep generators, "
            "connections and other live objects out of it"
        ) from error
    magic = MAGIC_NUMBER if pickler.wrote_bytecode else _NO_BYTECODE
    return "dill", _VERSION + magic + buffer.getvalue()


def decode(codec: str, payload: bytes, script: str | None = None) -> Any:
    """The object again. `script` is what `__main__` meant to the writer, if not this program."""
    if codec not in ("pickle", "dill"):
        raise Undecodable(f"the codec {codec!r} is unknown; upgrade ftguard to read this data")
    file = io.BytesIO(payload)
    if codec == "dill":
        _check_header(payload)
        file.seek(_HEADER_SIZE)
    try:
        unpickler = _Unpickler(file) if codec == "pickle" else _dill_unpickler(file)
        unpickler.script = script
        return unpickler.load()
    except MemoryError:
        raise
    except Exception as error:
        raise Undecodable(
            f"saved data cannot be loaded ({type(error).__name__}: {error}); the classes and "
            "functions in it must still be importable under the names they had"
        ) from error


def refuse_handle(obj: object) -> None:
    """Loading dill's copy of a file that is open for writing would truncate the file."""
    if issubclass(type(obj), io.IOBase) and not isinstance(obj, io.BytesIO | io.StringIO):
        raise Unencodable(
            f"an open file ({type(obj).__qualname__}) cannot be copied; "
            "use its path, and open it where it is needed"
        )


def lookup(module: object, qualname: str) -> Any:
    """What a dotted name means in `module`, or None."""
    for part in qualname.split("."):
        module = getattr(module, part, None)
    return module


def _check_header(payload: bytes) -> None:
    if len(payload) < _HEADER_SIZE:
        raise Undecodable("saved data is cut short")
    # Another version's bytecode does not raise: it crashes the interpreter.
    if payload[2:_HEADER_SIZE] not in (_NO_BYTECODE, MAGIC_NUMBER):
        raise Undecodable(
            f"saved data holds a lambda or a local function from Python {payload[0]}.{payload[1]}, "
            f"whose bytecode Python {_VERSION[0]}.{_VERSION[1]} cannot run; load it with the "
            "Python that saved it, and save module-level functions instead"
        )


def current_name(module: str, name: str) -> tuple[str, str]:
    """Where the class or function that was saved under this name is now."""
    for _ in MOVED:
        outer, dot, inner = name.partition(".")
        if moved := MOVED.get(f"{module}:{name}"):
            module, name = moved.split(":")
        elif moved := MOVED.get(f"{module}:{outer}"):
            module, name = f"{moved}{dot}{inner}".split(":")
        elif module in MOVED:
            module = MOVED[module]
        else:
            break
    return module, name


def _current_module(module: str, script: str | None) -> str:
    """A file that was run when its classes were saved may now be imported, or the reverse."""
    was_main = module in MAIN_MODULES
    home = (script or main_name()) if was_main else module
    if home == main_name() and (was_main or home not in sys.modules):
        return "__mp_main__" if "__mp_main__" in sys.modules else "__main__"
    if was_main and home not in sys.modules:
        return "__main__"  # a renamed script; importing the old one could run it
    return home


class _FindsMoved:
    script: str | None = None

    def find_class(self, module: str, name: str) -> Any:
        module, name = current_name(_current_module(module, self.script), name)
        return super().find_class(module, name)  # type: ignore[misc]


class _Unpickler(_FindsMoved, pickle.Unpickler):
    pass


def _dill_unpickler(file: io.BytesIO) -> Any:
    import dill

    unpickler = type("Unpickler", (_FindsMoved, dill.Unpickler), {})
    return unpickler(file, ignore=True)  # or it re-classes the result by its class's name


@cache
def _dill_pickler() -> Any:
    import dill

    class Pickler(dill.Pickler):  # type: ignore[misc]
        wrote_bytecode = False

        def reducer_override(self, obj: Any) -> Any:
            kind = type(obj)
            refuse_handle(obj)
            if kind is types.CodeType:
                self.wrote_bytecode = True
            elif kind is types.ModuleType and sys.modules.get(name := obj.__name__) is obj:
                return import_module, (name,)  # dill would overwrite the module's globals
            elif kind is types.FunctionType or issubclass(kind, type):
                # By name where there is one: a copy of a `__main__` class fails isinstance.
                # dill's own `byref` would also refuse local classes, which have no such name.
                name = obj.__qualname__
                if lookup(sys.modules.get(obj.__module__), name) is obj:
                    return name
            return NotImplemented

    return Pickler
