"""The values that the solver may give a parameter: a type, and limits on it.

Hypothesis has no way to ask whether a strategy could make a value, but the common strategies
print as the call that made them. Any other is left to random search.
"""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass, field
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

    def holds(self, value: Any) -> bool:
        for option, limit in self.limits.items():
            if limit is not None and not _within(option, limit, value):
                return False
        if self.parts and isinstance(value, list):
            return all(self.parts[0].holds(item) for item in value)
        return all(part.holds(value[place]) for place, part in enumerate(self.parts))


def _within(option: str, limit: Any, value: Any) -> Any:
    if option == "alphabet":
        return all(letter in limit for letter in value)
    if option == "allow_nan":
        return limit or value == value
    if option == "allow_infinity":
        return limit or (value != math.inf and value != -math.inf)
    measure = len(value) if option in _SIZES else value
    return measure >= limit if option.startswith("min") else measure <= limit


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
    return Domain(kind, {name: ast.literal_eval(value) for name, value in given.items()}, parts)
