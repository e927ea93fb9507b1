"""Trials and mutants keep out of the user's default store."""

import os
from pathlib import Path

import pytest

from ftguard import idempotent_section
from ftguard.faults import campaign, mutants


def ordering():
    @idempotent_section(key="number", name="pay")
    def pay(number):
        return number * 2

    def order(number):
        following = number + 1
        return pay(following)

    return order


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield
    assert not Path(os.environ["FTGUARD_STORE"]).exists()
    assert not list(tmp_path.glob("ftguard-*"))


def test_each_trial_has_a_new_default_store():
    report = campaign(ordering(), (5,), trials=4, scope="user", workers=1)
    assert any(source.function.endswith("pay") for source in report.sources)


def test_each_mutant_has_a_new_default_store():
    report = mutants(ordering(), operators=["arithmetic"], workers=1).run([(5,)])
    assert report.dead
