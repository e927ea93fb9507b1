"""Objects to bytes and back. Stores keep both parts, so the format is permanent.

"pickle": a protocol 5 pickle.
"dill":   six bytes, then a protocol 5 dill pickle. The bytes are the writer's Python major and
          minor version and its bytecode magic number, which is zeros if no bytecode follows.

A large value can be encoded with its bulk data apart, as protocol 5's out-of-band buffers.
"""

from __future__ import annotations

import copyreg
import io
import mmap
import pickle
import sys
import types
import weakref
from collections.abc import Iterable
from functools import cache, partial
from importlib import import_module
from importlib.util import MAGIC_NUMBER
from math import inf
from typing import IO, Any

from ftguard._core.names import MAIN_MODULES, main_name
from ftguard._core.objects import ATOMS, adapter_of
from ftguard._core.objects.adapter import slots_of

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
    "ftguard.control._flight:Chore": "ftguard.control._loop_run:PlainTask",
    "ftguard.control._flight:Flight": "ftguard.control._loop_run:LoopRun",
    # faults
    # reliability and reports
}

_PROTOCOL = 5
_VERSION = bytes(sys.version_info[:2])
_NO_BYTECODE = bytes(4)
_HEADER_SIZE = 6
_PLAIN = ATOMS | {list, tuple, dict, set, frozenset, bytearray, pickle.PickleBuffer}
# What these can pickle, they can load.
_SOUND_PACKAGES = sys.stdlib_module_names | {"numpy", "pandas", "polars", "pyarrow", "torch"}
_ALWAYS_TRIED = 64 * 1024
SMALLEST_BUFFER = 32 * 1024

_tried: weakref.WeakSet[type] = weakref.WeakSet()


class Unencodable(TypeError):
    """The object cannot be turned into bytes."""


class Undecodable(ValueError):
    """The bytes cannot be turned into an object here."""


class Encoded:
    """A pickle in pieces, and its out-of-band buffers. Large ones are the object's own memory,
    so write them before it changes."""

    def __init__(self, codec: str, keep_in_band: float) -> None:
        self.codec = codec
        self.pieces: list[Any] = []
        self.buffers: list[memoryview] = []
        self.kinds: set[type] = set()  # of the objects whose pickles may not load
        self.definitions: list[Any] = []  # the classes and functions that it names
        self.has_bytecode = False
        self._room = keep_in_band

    @property
    def size(self) -> int:
        return sum(map(len, self.pieces))

    def write(self, piece: Any) -> None:
        if type(piece) is memoryview:  # of a frame, which dill's pickler is about to drop
            piece = bytes(piece)
        self.pieces.append(piece.raw() if type(piece) is pickle.PickleBuffer else piece)

    def is_in_band(self, buffer: pickle.PickleBuffer) -> bool:
        data = buffer.raw()
        self._room -= len(data)
        if self._room >= 0 or len(data) < SMALLEST_BUFFER:
            return True
        self.buffers.append(data)
        return False

    def reduce(self, obj: Any) -> Any:
        """For a pickler's `reducer_override`."""
        kind = type(obj)
        if kind is types.FunctionType or issubclass(kind, type):
            # By name where there is one: a copy of a `__main__` class fails isinstance.
            # dill's own `byref` would also refuse local classes, which have no such name.
            name = obj.__qualname__
            if lookup(sys.modules.get(obj.__module__), name) is not obj:
                return NotImplemented
            self.definitions.append(obj)
            return name if self.codec == "dill" else NotImplemented
        if kind in _PLAIN:
            return NotImplemented
        if issubclass(kind, BaseException):
            self.kinds.add(kind)
            return _reduce_error(obj)
        if str(kind.__module__).partition(".")[0] not in _SOUND_PACKAGES:
            self.kinds.add(kind)
        return adapter_of(obj).reduce(obj)


def encode(obj: object) -> tuple[str, bytes]:
    """The name of the codec that could take `obj`, and its payload."""
    if type(obj) in ATOMS:
        return "pickle", pickle.dumps(obj, _PROTOCOL)
    encoded = encode_in_pieces(obj, inf)
    return encoded.codec, b"".join(encoded.pieces)


def encode_in_pieces(obj: object, keep_in_band: float) -> Encoded:
    """Encode without copying bulk data. Its first `keep_in_band` bytes stay in the pickle."""
    encoded = Encoded("pickle", keep_in_band)
    try:
        pickler = _Pickler(encoded, _PROTOCOL, buffer_callback=encoded.is_in_band)
        pickler.reducer_override = encoded.reduce  # type: ignore[method-assign]
        pickler.dump(obj)
    except MemoryError:
        raise
    except Exception:
        encoded = _encode_with_dill(obj, keep_in_band)
    if encoded.kinds:
        _try_loading(obj, encoded)
    return encoded


def _encode_with_dill(obj: object, keep_in_band: float) -> Encoded:
    encoded = Encoded("dill", keep_in_band)
    options = {"byref": False, "recurse": False, "buffer_callback": encoded.is_in_band}
    pickler = _dill_pickler()(encoded, _PROTOCOL, **options)
    pickler.encoded = encoded
    try:
        pickler.dump(obj)
    except (MemoryError, Unencodable):
        raise
    except Exception as error:
        raise Unencodable(
            f"this {type(obj).__qualname__} cannot be saved ({error}); keep generators, "
            "connections and other live objects out of it, or teach ftguard.register_type() "
            "how to save them"
        ) from error
    encoded.pieces.insert(0, _VERSION + (MAGIC_NUMBER if encoded.has_bytecode else _NO_BYTECODE))
    return encoded


def _try_loading(obj: object, encoded: Encoded) -> None:
    """Refuse now what would be missed only after a crash.

    A small value is tried each time, and any other when it holds a class that has not been tried.
    """
    is_small = encoded.codec == "pickle" and not encoded.buffers and encoded.size <= _ALWAYS_TRIED
    if not is_small and all(kind in _tried for kind in encoded.kinds):
        return
    # The copy's finalizer could close or delete what the original still uses.
    if any(isinstance(getattr(k, "__del__", None), types.FunctionType) for k in encoded.kinds):
        return
    # Untouched zeros take no memory, and a `__setstate__` may write to them. One that checks
    # its data needs the real thing.
    zeros = [mmap.mmap(-1, len(buffer)) for buffer in encoded.buffers]
    cause = _why_not_loaded(encoded, zeros)
    if cause and zeros:
        cause = _why_not_loaded(encoded, [buffer.toreadonly() for buffer in encoded.buffers])
    if cause:
        raise Unencodable(
            f"this {type(obj).__qualname__} could be saved but not loaded again "
            f"({type(cause).__name__}: {cause}); give the class at fault a __reduce__ or a "
            "__setstate__ that works, or keep plain data in its place"
        ) from cause
    _tried.update(encoded.kinds)


def _why_not_loaded(encoded: Encoded, buffers: list[Any]) -> BaseException | None:
    try:
        decode_file(encoded.codec, reader(encoded.pieces), buffers=buffers)
    except Undecodable as error:
        return error.__cause__
    return None


def _reduce_error(error: Any) -> Any:
    """An exception's own pickle calls its class with `args`, which few constructors take."""
    kind = type(error)
    # Importing Dask has tblib register every exception class, without regard to its constructor.
    reducer = copyreg.dispatch_table.get(kind)
    is_registered = reducer is not None and not _is_from_tblib(reducer)
    has_own_way = is_registered or _is_python(kind.__reduce__, kind.__reduce_ex__)
    if has_own_way or not _is_python(kind.__new__, kind.__init__):
        return NotImplemented
    _, args, *state = error.__reduce__()
    if isinstance(error, BaseExceptionGroup):
        args = error.message, error.exceptions
    slots = {slot.__name__: getattr(error, slot.__name__, None) for slot in slots_of(kind)}
    return _rebuild_error, (kind, args), {**slots, **(state[0] if state else {})} or None


def _is_from_tblib(reducer: object) -> bool:
    return str(getattr(reducer, "__module__", "")).startswith("tblib.")


def _rebuild_error(kind: Any, args: tuple[Any, ...]) -> Any:
    base = kind
    while _is_python(base.__new__, base.__init__):
        base = base.__base__
    error = base.__new__(kind, *args)
    base.__init__(error, *args)
    return error


def _is_python(*methods: object) -> bool:
    return types.FunctionType in map(type, methods)


def decode(codec: str, payload: bytes, script: str | None = None) -> Any:
    """The object again. `script` is what `__main__` meant to the writer, if not this program."""
    return decode_file(codec, io.BytesIO(payload), script)


def decode_file(
    codec: str, file: IO[bytes], script: str | None = None, buffers: Iterable[Any] = ()
) -> Any:
    if codec not in ("pickle", "dill"):
        raise Undecodable(f"the codec {codec!r} is unknown; upgrade ftguard to read this data")
    if codec == "dill":
        check_header(file.read(_HEADER_SIZE))
    try:
        make = _Unpickler if codec == "pickle" else _dill_unpickler()
        unpickler = make(file, buffers=buffers)
        unpickler.script = script
        return unpickler.load()
    except MemoryError:
        raise
    except Exception as error:
        raise Undecodable(
            f"saved data cannot be loaded ({type(error).__name__}: {error}); the classes and "
            "functions in it must still be importable under the names they had"
        ) from error


def reader(pieces: Iterable[Any]) -> IO[bytes]:
    """A file that reads one piece after another."""
    return io.BufferedReader(_Pieces(pieces))


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterable[Any]) -> None:
        self._pieces = filter(len, pieces)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(target), len(self._rest))
        target[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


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


def check_header(payload: bytes) -> None:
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


class _Pickler(pickle.Pickler):
    pass  # unlike its base, it takes attributes


@cache
def _dill_unpickler() -> Any:
    import dill

    unpickler = type("Unpickler", (_FindsMoved, dill.Unpickler), {})
    return partial(unpickler, ignore=True)  # or it re-classes the result by its class's name


@cache
def _dill_pickler() -> Any:
    import dill

    class Pickler(dill.Pickler):  # type: ignore[misc]
        encoded: Encoded

        def reducer_override(self, obj: Any) -> Any:
            kind = type(obj)
            refuse_handle(obj)
            if kind is types.CodeType:
                self.encoded.has_bytecode = True
            elif kind is types.ModuleType and sys.modules.get(name := obj.__name__) is obj:
                return import_module, (name,)  # dill would overwrite the module's globals
            return self.encoded.reduce(obj)

    return Pickler
