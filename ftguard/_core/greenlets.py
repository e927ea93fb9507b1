"""What ftguard needs to know of gevent, which it never imports itself."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import Any

in_use = False  # whether a greenlet has had a deadline


def current() -> Any:
    """The running greenlet, or None in a program without gevent."""
    getcurrent = getattr(sys.modules.get("gevent"), "getcurrent", None)
    return None if getcurrent is None else getcurrent()


def adopt_current() -> Any:
    """The running greenlet. From now on, each greenlet has a shield of its own."""
    global in_use
    in_use = True
    return import_module("gevent").getcurrent()


def is_cooperative() -> bool:
    """Whether the running code may yield to other greenlets."""
    monkey = sys.modules.get("gevent.monkey")
    is_patched = monkey is not None and any(map(monkey.is_module_patched, ("threading", "time")))
    return is_patched or isinstance(current(), getattr(sys.modules["gevent"], "Greenlet", ()))


def unpatched(module: str, name: str) -> Any:
    """A name of the standard library as it was before any monkey patching."""
    monkey = sys.modules.get("gevent.monkey")
    if monkey is None:
        return getattr(import_module(module), name)
    return monkey.get_original(module, name)
