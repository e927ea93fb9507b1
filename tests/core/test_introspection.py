"""The part of the conformance suite in which other libraries read a guarded function."""

import functools
import inspect
import typing

import pytest

from tests.core.subjects import GUARDS, REMOTE

EVERY = {**GUARDS, **REMOTE}
pytestmark = pytest.mark.parametrize("guard", EVERY.values(), ids=list(EVERY))


def double(x: "int" = 1) -> int:
    return 2 * x


def test_annotations_are_the_functions_own(guard):
    guarded = guard(double)
    assert guarded.__annotations__ == inspect.get_annotations(guarded) == double.__annotations__
    assert typing.get_type_hints(guarded) == {"x": int, "return": int}
    assert inspect.signature(guarded, eval_str=True).parameters["x"].annotation is int
    assert inspect.get_annotations(functools.wraps(guarded)(lambda: 0)) == double.__annotations__


def test_a_target_without_annotations_gets_none(guard):
    assert getattr(guard(functools.partial(double)), "__annotations__", {}) == {}
    assert guard(lambda x: x).__annotations__ == {}


def test_annotations_can_be_replaced(guard):
    guarded = guard(lambda x: x)
    guarded.__annotations__ = {"x": str}
    assert typing.get_type_hints(guarded) == {"x": str}


def test_singledispatch_registers_it_by_its_hint(guard):
    dispatch = functools.singledispatch(lambda x: "other")
    dispatch.register(guard(double))
    assert dispatch.dispatch(int) is not dispatch.dispatch(str)


def test_pydantic_validates_its_arguments(guard):
    pydantic = pytest.importorskip("pydantic")
    with pytest.raises(pydantic.ValidationError):
        pydantic.validate_call(guard(double))("four")


def test_typer_reads_its_options(guard):
    typer = pytest.importorskip("typer")
    runner = pytest.importorskip("typer.testing").CliRunner()
    app = typer.Typer()
    app.command()(guard(double))
    assert runner.invoke(app, ["--x", "4"]).exit_code == 0
    assert runner.invoke(app, ["--x", "four"]).exit_code == 2
