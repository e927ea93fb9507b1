import decimal
import importlib
import sys
from decimal import Decimal

import numpy as np
import pytest

from ftguard._workers.pool import retire_idle, run_isolated


def third():
    return Decimal(1) / 3


@pytest.fixture
def module(tmp_path, monkeypatch):
    def write(source):
        (tmp_path / "rates.py").write_text(f"import decimal\n{source}")
        monkeypatch.syspath_prepend(tmp_path)

    retire_idle()
    yield write
    sys.modules.pop("rates", None)
    retire_idle()


def test_the_decimal_context_is_the_callers():
    with decimal.localcontext(prec=4, rounding=decimal.ROUND_UP) as context:
        assert run_isolated(lambda: Decimal(1) / 3) == Decimal("0.3334")
        context.traps[decimal.Inexact] = True
        with pytest.raises(decimal.Inexact):
            run_isolated(lambda: Decimal(1) / 3)
    run_isolated(lambda: setattr(decimal.getcontext(), "prec", 2))
    assert run_isolated(lambda: Decimal(1) / 3) == third()


def test_numpys_error_modes_are_the_callers():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        run_isolated(np.divide, (1.0, 0.0))
    with np.errstate(divide="call", call=print):
        assert run_isolated(np.geterr) == {**np.geterr(), "divide": "warn"}


def test_imports_do_not_follow_the_callers_precision(module):
    module("THIRD = decimal.Decimal(1) / 3\ndef get(): return THIRD")
    get = importlib.import_module("rates").get
    with decimal.localcontext(prec=4):
        assert run_isolated(get) == get()


def test_what_an_import_in_the_call_sets_stays(module):
    module("decimal.getcontext().prec = 3")
    for _ in range(2):
        assert run_isolated(lambda: __import__("rates") and Decimal(1) / 3) == Decimal("0.333")
