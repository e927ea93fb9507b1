"""What versions and alternates keep, and lose, by running in worker processes."""

import asyncio
import decimal
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal

import pytest

from ftguard import RollbackWarning, n_version, recovery_block


@pytest.fixture(scope="module", params=["processes", "pool", "isolate"])
def guard(request):
    if request.param == "isolate":
        yield recovery_block(isolate=True)
    elif request.param == "processes":
        yield lambda fn: n_version([fn], run="processes")(fn)
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield lambda fn: n_version([fn], run=pool)(fn)


def test_the_decimal_context_goes_along(guard):
    with decimal.localcontext(prec=4):
        assert guard(lambda a: a / 3)(Decimal(1)) == Decimal("0.3333")


def test_working_in_place_is_not_silently_lost(guard):
    async def add(xs):
        xs.append(1)

    with pytest.warns(RollbackWarning, match="in a worker process"):
        assert guard(lambda xs: xs.append(1))(xs=[]) is None
    with pytest.warns(RollbackWarning, match="in a worker process"):
        assert asyncio.run(guard(add)([])) is None


class Forgetful(dict):
    def __reduce__(self):
        return dict, ()


def test_unchanged_arguments_get_no_warning(guard):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert guard(lambda *_: None)([1.5, float("nan")], lambda: 1) is None
        assert guard(lambda xs: xs.pop())([1]) == 1
    assert not caught


def test_what_pickling_drops_is_no_change():
    with warnings.catch_warnings(action="error"):
        assert recovery_block(isolate=True)(lambda _: None)(Forgetful(cache=1)) is None


def test_a_returned_coroutine_is_awaited_or_refused_by_name():
    def later(xs):
        return asyncio.sleep(0, xs)

    async def failing(xs):
        raise ValueError

    assert asyncio.run(recovery_block([later], isolate=True)(failing)([1])) == [1]
    with pytest.raises(TypeError, match="later returned a coroutine"):
        recovery_block(isolate=True)(later)([1])
