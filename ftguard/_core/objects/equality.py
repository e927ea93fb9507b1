"""Whether the quick verdict of `==` on a container can be believed."""

from __future__ import annotations

import gc
from typing import Any

from ftguard._core.objects.adapter import ATOMS, Adapter
from ftguard._core.objects.basic import Single
from ftguard._core.objects.lookup import adapter_of_type

_OWN_SAY = (Adapter.equals, Single.equals)


def has_true_equality(value: Any) -> bool:
    """False if it may hold something whose `==` looks at less than its value.

    A database row compares its key alone, and an array of one number equals one of any shape.
    Each level is read at once through the collector, which is far quicker than part by part.
    """
    level = gc.get_referents(value)
    seen = {id(value): value}
    while kinds := set(map(type, level)) - ATOMS:
        holders = set()
        for kind in kinds:
            adapter = adapter_of_type(kind)
            if adapter.eq_asks_parts:
                holders.add(kind)
            elif adapter.varies or type(adapter).equals not in _OWN_SAY:
                return False
        new = {id(each): each for each in level if type(each) in holders and id(each) not in seen}
        seen.update(new)
        level = gc.get_referents(*new.values())
    return True
