"""The hooks in place, each shared by all faults that are aimed at one thing."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ftguard._core.shield import shielded
from ftguard.faults._injection.aim import Aim, Way
from ftguard.faults._injection.armed import ArmedFault, by_token
from ftguard.faults._injection.spared import spared
from ftguard.faults._injection.stand_in import Attribute, Everywhere, InPartial
from ftguard.faults._injection.trampoline import Trampoline

_Hook = Trampoline | Everywhere | Attribute | InPartial
_HOOKS: dict[Way, type[_Hook]] = {
    Way.CODE: Trampoline,
    Way.REFERENCES: Everywhere,
    Way.ATTRIBUTE: Attribute,
    Way.PARTIAL: InPartial,
}


@dataclass(slots=True)
class _Site:
    token: str
    hook: _Hook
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
    assert aim.way is not None
    with shielded(), _lock:
        if aim.key not in _sites:
            token = new_id()
            _sites[aim.key] = _Site(token, _HOOKS[aim.way](aim.subject, token))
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
def arming(token: str, armed: ArmedFault) -> Iterator[None]:
    with _lock:
        by_token[token] = (*by_token.get(token, ()), armed)
    try:
        yield
    finally:
        with _lock:
            if others := tuple(each for each in by_token[token] if each is not armed):
                by_token[token] = others
            else:
                del by_token[token]


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
