"""`Critical`: a variable that outvotes damage to its own memory."""

from __future__ import annotations

from collections.abc import Sized
from enum import Enum
from numbers import Number
from pickle import loads
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self, TypeVar, overload

from ftguard._core import options
from ftguard._core.objects import ATOMS
from ftguard._core.reporter import Reporter
from ftguard.control._copies import Copies, image_of, majority, read, repair
from ftguard.monitors._options import checked_name

_T = TypeVar("_T")
_UNNAMED = "Critical"
assign = object.__setattr__  # in C, and so in one step, which `Critical.__setattr__` is not


class Critical(Generic[_T]):
    """A picklable value, kept as separate copies that are voted on and repaired at each read.

    In a class body it makes an attribute that reads and assigns as the plain value does.

    Args:
        value: Anything that `pickle` can copy.
        copies: Three or more. Five outvote two damaged copies.
        name: Its name in events and errors; by default the attribute's, or "Critical".

    Raises:
        TypeError: The value cannot be pickled, or is itself a `Critical`.
        ValueError: There are fewer than three copies.

    Example:
        >>> gain = Critical(1.5, name="gain")
        >>> gain.set(2.0)
        >>> gain.get()
        2.0
    """

    _copies: Copies
    _reporter: Reporter
    _attribute: str  # its name in a class body
    _owner: object = None  # the instance whose attribute it is, once `of` has handed it out

    def __init__(self, value: _T, *, copies: int = 3, name: str | None = None) -> None:
        assign(self, "_copies", _stored(value, range(3)))
        if copies != 3:
            assign(self, "_copies", _stored(value, range(options.count("copies", copies, least=3))))
        assign(self, "_reporter", Reporter(checked_name(name) or _UNNAMED, "critical"))

    def get(self) -> _T:
        """Vote, and repair the copies that lose.

        Returns:
            A new object equal to the value.

        Raises:
            CorruptState: No majority is left. It is raised until the next `set`.
        """
        self._reporter.calls += 1
        return read(self._copies, self._reporter)  # type: ignore[no-any-return]

    def set(self, value: _T) -> None:
        """Replace the value in one step.

        Args:
            value: Anything that `pickle` can copy. No reference to it is kept.

        Raises:
            TypeError: The value cannot be pickled. The old one stays.
        """
        assign(self, "_copies", _stored(value, self._copies))

    def scrub(self) -> int:
        """Vote without reading.

        Returns:
            The number of copies repaired.

        Raises:
            CorruptState: No majority is left.
        """
        return repair(self._copies, self._reporter)

    def of(self, instance: object) -> Critical[_T]:
        """For a class attribute, get the variable behind one instance: `Pid.gain.of(pid)`.

        Args:
            instance: An object of the class in whose body this `Critical` stands.

        Returns:
            The variable, for a block or a scrubber.

        Raises:
            TypeError: This is not a class attribute, or the object has no `__dict__`.
        """
        if not hasattr(self, "_attribute") or isinstance(instance, type):
            raise TypeError("of() is for a Critical in a class body, as in Pid.gain.of(pid)")
        held = self._held_by(instance)
        if held._owner is not instance:
            held = vars(instance)[self._attribute] = held.__copy__()
            held._owner = instance
        return held

    def __copy__(self) -> Critical[_T]:
        twin: Critical[_T] = object.__new__(type(self))
        assign(twin, "_copies", list(map(bytearray, self._copies)))
        assign(twin, "_reporter", self._reporter)
        return twin

    def __repr__(self) -> str:
        good = majority(self._copies)
        return "<Critical with no majority>" if good is None else f"Critical({loads(good)!r})"

    def __bool__(self) -> NoReturn:
        raise TypeError("a Critical is neither true nor false; test its .get()")

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number | str | bytes | Enum):  # `mode == "safe"` would never hold
            raise TypeError("a Critical equals only itself; compare its .get()")
        return self is other or NotImplemented

    __hash__ = object.__hash__

    if not TYPE_CHECKING:  # or type checkers would accept any attribute

        def __setattr__(self, name, value):
            # A subclass may have attributes of its own, and a mock may replace a method.
            if type(self) is Critical and not name.startswith("_") and not hasattr(Critical, name):
                raise AttributeError(f"a Critical has no {name!r}; change its value with .set()")
            assign(self, name, value)

    def __set_name__(self, owner: type, name: str) -> None:
        if getattr(self, "_attribute", name) != name:
            raise TypeError(f"{name} and {self._attribute} each need a Critical of their own")
        self._attribute = name
        if self._reporter.name == _UNNAMED:
            self._reporter.name = f"{owner.__qualname__}.{name}"

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> _T: ...
    def __get__(self, instance: object, owner: type | None = None) -> Self | _T:
        return self if instance is None else self._held_by(instance).get()

    def __set__(self, instance: object, value: _T | Self) -> None:
        held = self._held_by(instance)
        if held._owner is not instance:  # it may be the default, or shared with a shallow copy
            held = held.__copy__()
        held.set(self.get() if value is self else value)  # type: ignore[arg-type]  # a dataclass's default
        vars(instance)[self._attribute] = held

    def _held_by(self, instance: object) -> Critical[_T]:
        try:
            return vars(instance).get(self._attribute, self)  # type: ignore[no-any-return]
        except (TypeError, AttributeError):
            raise TypeError(
                "a Critical attribute must be assigned in the class body, "
                "and the instances need a __dict__ (so no __slots__)"
            ) from None


class _Own(Critical[_T]):
    def __init__(self, value: _T, reporter: Reporter) -> None:
        # No `copies` argument for an upset to hit: a restart makes one while the loop runs.
        assign(self, "_copies", _stored(value, range(3)))
        assign(self, "_reporter", reporter)

    def get(self) -> _T:  # not a call of the guard, as `stats` counts them
        return read(self._copies, self._reporter)  # type: ignore[no-any-return]


def own(value: _T, reporter: Reporter) -> Critical[_T]:
    """A variable that belongs to a guard, which reports its repairs."""
    return _Own(value, reporter)


def _stored(value: Any, like: Sized) -> Copies:
    """As many copies as `like` is long. An upset in a count could leave one copy, or millions."""
    try:
        copies = list(map(bytearray, [image_of(value)] * len(like)))
        if type(value) not in ATOMS:
            loads(copies[0])  # refused now, while the old value still stands
    except Exception as error:
        raise TypeError(
            f"a Critical holds data that pickle can copy, and this {type(value).__name__} is not "
            f"({error}). Use numbers, text, containers, arrays, or classes defined at module level."
        ) from error
    if isinstance(value, Critical):
        raise TypeError("a Critical cannot hold another; give it other.get()")
    return copies
