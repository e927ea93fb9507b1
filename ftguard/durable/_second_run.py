"""`verify=True`: what a section's second run changed that its first had left otherwise."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ftguard._core import keys
from ftguard.durable._in_place import children, same_class
from ftguard.durable._layout import spelled

_OUTSIDE_WORK_LIMIT = 100_000


def differences(
    first: Any, second: Any, path: str, seen: set[int] | None = None
) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """The innermost places where two values differ, as (path, (first, second))."""
    seen = set() if seen is None else seen
    if keys.fingerprint(first)[0] == keys.fingerprint(second)[0] or id(second) in seen:
        return
    ours, theirs = children(first, atoms=True), children(second, atoms=True)
    if not ours or ours.keys() != theirs.keys() or not same_class(first, second):
        yield path, (first, second)
        return
    seen.add(id(second))
    inner = [
        found
        for step in ours
        for found in differences(ours[step], theirs[step], path + spelled(first, step), seen)
    ]
    yield from inner or [(path, (first, second))]


def outside_variables(fn: Any) -> dict[str, str | None]:
    """Digests of the globals and enclosing variables that the function's own code names."""
    if not hasattr(fn, "__code__"):
        return {}
    found = {name: fn.__globals__[name] for name in fn.__code__.co_names if name in fn.__globals__}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return {name: keys.fingerprint(value, _OUTSIDE_WORK_LIMIT)[0] for name, value in found.items()}
