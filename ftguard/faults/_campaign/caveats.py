"""What in a call would make its figures mislead."""

from __future__ import annotations

import pickle
import sys
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from ftguard.faults._campaign.subject import Subject
from ftguard.faults._trials.access import out_of_reach
from ftguard.faults._voting import voter_agreements

DECIMALS = "The arguments hold Decimals, whose digits are never hit, so the results flatter it."
TOLERANCE = (
    "Its voter allows results to differ, but an answer that is off in its last digit counts as "
    "silent here. Give check= (--check) to allow as much."
)


def caveats(subject: Subject) -> list[str]:
    notes = [DECIMALS] if _holds_decimals((subject.args, subject.kwargs)) else []
    notes += out_of_reach((subject.args, subject.kwargs))
    return notes + tolerance_caveats(subject)


def tolerance_caveats(subject: Subject) -> list[str]:
    is_exact = all(each.is_exact for each in voter_agreements(subject.function))
    return [TOLERANCE] if subject.check is None and not is_exact else []


def _holds_decimals(arguments: object) -> bool:
    kinds: set[type] = set()

    class Census(pickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            kinds.add(type(obj))
            is_local = "<" in getattr(obj, "__qualname__", "")  # a lambda would end the walk
            return (tuple, ()) if is_local else NotImplemented

    if "decimal" not in sys.modules:
        return False
    with suppress(Exception):
        Census(SimpleNamespace(write=lambda _: None), 5).dump(arguments)
    return sys.modules["decimal"].Decimal in kinds
