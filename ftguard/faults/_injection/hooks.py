"""The hooks in place, each shared by all faults that are aimed at one thing."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ftguard._core.shield import shielded
from ftguard.faults._injection.aim import Aim, Hook
from ftguard.faults._injection.firing import Charge, charges, spared


@dataclass(slots=True)
class _Site:
    token: str
    hook: Hook
    users: int = 0


_sites: dict[object, _Site] = {}
_lock = threading.RLock()


def new_id() -> str:
    return os.urandom(8).hex()


@contextmanager
def hooked(aim: Aim) -> Iterator[str]:
    """Keeps the target hooked, and gives the token under which its calls are reported."""
    site = spared(_take, aim)
    try:
        yield site.token
    finally:
        spared(_release, aim)


def _take(aim: Aim) -> _Site:
    assert aim.hook is not None
    with shielded(), _lock:
        if aim.key not in _sites:
            token = new_id()
            _sites[aim.key] = _Site(token, aim.hook(aim.subject, token))
        site = _sites[aim.key]
        site.users += 1
        return site


def _release(aim: Aim) -> None:
    with shielded(), _lock:
        site = _sites[aim.key]
        site.users -= 1
        if not site.users:
            del _sites[aim.key]
            site.hook.remove()


@contextmanager
def armed(token: str, charge: Charge) -> Iterator[None]:
    with _lock:
        charges[token] = (*charges.get(token, ()), charge)
    try:
        yield
    finally:
        with _lock:
            if others := tuple(each for each in charges[token] if each is not charge):
                charges[token] = others
            else:
                del charges[token]


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
