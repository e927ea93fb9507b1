"""The layout of a loop's state, by which a checkpoint of another program's state is noticed.

A layout gives the shape of each array, and the names in each small dict or object. Only what
stayed the same from the start of the loop to the checkpoint is saved, so a state may grow.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from typing import Any

from ftguard._core.objects import adapter_of
from ftguard.durable._in_place import Step, children

Layout = dict[str, str | list[str]]

_MOST_OBJECTS = 2000
_LONGEST = 256


def layout_of(state: object) -> Layout:
    layout: Layout = {}
    queue, seen = [("state", state)], {id(state)}
    for path, obj in queue:
        if issubclass(type(obj), dict | list | tuple | deque) and len(obj) > _LONGEST:  # type: ignore[arg-type]
            continue
        if shape := _shape(obj):
            layout[path] = shape
            continue
        held = {
            s: child for s, child in children(obj, atoms=True).items() if type(s[1]) in (str, int)
        }
        names = [
            name for kind, name in held if type(name) is str and (kind, name[:1]) != (".", "_")
        ]
        if names:
            layout[path] = sorted(names)
        for step, child in held.items():
            if len(queue) < _MOST_OBJECTS and id(child) not in seen and adapter_of(child).has_state:
                seen.add(id(child))
                queue.append((path + spelled(obj, step), child))
    return layout


def unchanged(first: Layout, state: object) -> Layout:
    now = layout_of(state) if first else {}
    return {path: part for path, part in first.items() if now.get(path) == part}


def misfit(saved: Layout, now: Layout) -> str | None:
    """Why a checkpoint with the first layout would not fit a state with the second."""
    for path, was in saved.items():
        part = now.get(path, was)
        if isinstance(was, str) and isinstance(part, str) and part != was:
            return f"{path} was {was} when it was saved, and is {part} now"
        if isinstance(was, list) and isinstance(part, list):
            if added := sorted(set(part) - set(was)):
                return f"{path} had no {', '.join(added)} when it was saved"
            # A name that is no longer used does no harm, but a layer that came back would.
            gone = [name for name in was if name not in part]
            if gone and path.endswith(("._modules", "._parameters")):
                return f"{path} also had {', '.join(gone)} when it was saved"
    return None


def spelled(holder: object, step: Step) -> str:
    kind, place = step
    return f"[{place!r}]" if kind == "[" else f".{adapter_of(holder).attribute_name(place)}"


def _shape(obj: Any) -> str | None:
    if adapter_of(obj).has_content and hasattr(type(obj), "shape"):
        with suppress(Exception):  # a lazy parameter has none yet
            dtype = obj.dtype if hasattr(type(obj), "dtype") else type(obj).__name__
            return f"{dtype}{list(obj.shape)}"
    return None
