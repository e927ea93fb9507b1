"""The values that the solver may give a parameter: a type, and limits on it.

Hypothesis has no way to ask whether a strategy could make a value, but the common strategies
print as the call that made them. Any other is left to random search.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

_SIZES = ("min_size", "max_size")
_VALUES = ("min_value", "max_value")
# Each strategy's type, and the options that are understood, in the order of its parameters.
_KNOWN: dict[str, tuple[Any, tuple[str, ...]]] = {
    "booleans": (bool, ()),
    "integers": (int, _VALUES),
    "floats": (float, (*_VALUES, "allow_nan", "allow_infinity")),
    "text": (str, ("alphabet", *_SIZES)),
    "binary": (bytes, _SIZES),
    "lists": (list, _SIZES),
    "tuples": (tuple, ()),
}


@dataclass(frozen=True)
class Domain:
    hint: Any
    limits: dict[str, Any] = field(default_factory=dict)
    parts: tuple[Domain, ...] = ()

    def conditions(self, value: Any) -> Iterator[Any]:
        """Each is true of a value in the domain. Of a symbolic value, each is a constraint."""
        for option, limit in self.limits.items():
            if option == "alphabet":
                yield all(letter in limit for letter in value)
            elif option == "allow_nan":
                yield limit or value == value
            elif option == "allow_infinity":
                yield limit or abs(value) != math.inf
            else:
                measure = len(value) if option in _SIZES else value
                yield measure >= limit if option.startswith("min") else measure <= limit
        if self.parts:
            parts = repeat(self.parts[0]) if isinstance(value, list) else self.parts
            for part, item in zip(parts, value, strict=False):
                yield from part.conditions(item)


class FiniteFloat:
    """A hint that spares the solver the paths through NaN and the infinities."""


def domain_of(strategy: object) -> Domain | None:
    try:
        return _domain(ast.parse(repr(strategy), mode="eval").body)
    except (AttributeError, KeyError, SyntaxError, ValueError):
        return None


def _domain(call: Any) -> Domain:
    kind, options = _KNOWN[call.func.id]
    given = {each.arg: each.value for each in call.keywords}
    parts: tuple[Domain, ...] = ()
    if kind in (list, tuple):
        inner = [*call.args, *([given.pop("elements")] if "elements" in given else [])]
        parts = tuple(map(_domain, inner))
        kind = kind[tuple(part.hint for part in parts)]
    else:
        given |= zip(options[: len(call.args)], call.args, strict=True)
    if not given.keys() <= set(options):
        raise ValueError("an option that is not understood")
    values = {name: ast.literal_eval(value) for name, value in given.items()}
    limits = {name: value for name, value in values.items() if value is not None}
    has_bounds = [name in limits for name in _VALUES]
    no_nan = any(has_bounds) or limits.get("allow_nan") is False
    if kind is float and no_nan and (all(has_bounds) or limits.get("allow_infinity") is False):
        kind = FiniteFloat
    return Domain(kind, limits, parts)
