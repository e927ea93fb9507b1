"""Stored pickles load, also after what they name has moved."""

import importlib
from fractions import Fraction

import pytest

from ftguard._core import codec


@pytest.mark.parametrize("old", codec.MOVED)
def test_every_moved_name_leads_somewhere(old):
    module, _, name = old.partition(":")
    module, name = codec.current_name(module, name or "__name__")
    assert codec.lookup(importlib.import_module(module), name) is not None


@pytest.mark.parametrize("beside", [None, lambda: 1], ids=["pickle", "dill"])
@pytest.mark.parametrize(
    "rows",
    [
        {"long.gone:Quotient": "fractions:Fraction"},
        {"long.gone:Quotient": "also.gone:Fraction", "also.gone": "fractions"},
    ],
)
def test_a_moved_class_loads_under_its_old_name(monkeypatch, rows, beside):
    name, payload = codec.encode([Fraction(1, 3), beside])
    payload = payload.replace(b"fractions", b"long.gone").replace(b"Fraction", b"Quotient")
    with pytest.raises(codec.Undecodable):
        codec.decode(name, payload)
    monkeypatch.setattr(codec, "MOVED", rows)
    assert codec.decode(name, payload)[0] == Fraction(1, 3)
