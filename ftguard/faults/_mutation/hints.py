"""A parameter's type hint, also when its names are imported only for type checkers."""

from __future__ import annotations

import ast
import dataclasses
import inspect
import sys
import typing
from collections.abc import Iterator
from contextlib import suppress
from inspect import Parameter
from types import FunctionType, SimpleNamespace
from typing import Any


class UnreadableHint(Exception):
    """Its text names the part of the hint that cannot be read."""


def hint_of(function: FunctionType, parameter: Parameter) -> Any:
    """The hint as an object. Imports that it needs are made, but not into the user's module."""
    return _evaluated(parameter.annotation, function.__globals__)


def hints_of_fields(cls: Any) -> dict[str, Any]:
    """Those of a dataclass whose hints `typing` alone cannot read. For all else, none."""
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        return {}
    with suppress(NameError):
        typing.get_type_hints(cls)
        return {}
    hints = {}
    for field in (each for each in dataclasses.fields(cls) if each.init):
        owner = next(base for base in cls.__mro__ if field.name in inspect.get_annotations(base))
        hints[field.name] = _evaluated(field.type, vars(sys.modules[owner.__module__]))
    return hints


def _evaluated(annotation: object, module_names: dict[str, Any]) -> Any:
    alone = SimpleNamespace(__annotations__={"hint": annotation})
    names = dict(module_names)
    while True:
        try:
            return typing.get_type_hints(alone, names, include_extras=True)["hint"]
        except Exception as error:
            problem = f"its hint {annotation!r} cannot be read"
            if not isinstance(error, NameError) or not error.name or error.name in names:
                raise UnreadableHint(f"{problem} ({error})") from error
            try:
                _define(error.name, names)
            except Exception as cause:
                raise UnreadableHint(f"{problem}, for want of {error.name!r} ({cause})") from cause


def _define(name: str, names: dict[str, Any]) -> None:
    """Run the statements under `if TYPE_CHECKING:` that bind `name`."""
    statements = list(_for_type_checkers(names["__name__"]))
    binding = [part for each in statements for part in _parts_binding(name, each)]
    if not binding:
        raise NameError("its module does not define that name")
    for statement in binding:
        used = {each.id for each in ast.walk(statement) if isinstance(each, ast.Name)}
        for other in used - names.keys() - {name}:  # an alias is made of other names
            if any(_parts_binding(other, each) for each in statements):
                _define(other, names)
        module = ast.fix_missing_locations(ast.Module([statement], []))
        exec(compile(module, names.get("__file__", "<hints>"), "exec"), names)


def _for_type_checkers(module: str) -> Iterator[ast.stmt]:
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[module]))):
        if isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            yield from node.body


def _parts_binding(name: str, statement: ast.stmt) -> list[ast.stmt]:
    """An import is cut down to the one name, since the others may exist only in stub files."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        aliases = [a for a in statement.names if (a.asname or a.name.partition(".")[0]) == name]
        if not aliases:
            return []
        if isinstance(statement, ast.Import):
            return [ast.Import(aliases)]
        return [ast.ImportFrom(statement.module, aliases, statement.level)]
    if isinstance(statement, ast.If):  # such as a choice by Python's version
        body, otherwise = (
            [part for each in branch for part in _parts_binding(name, each)]
            for branch in (statement.body, statement.orelse)
        )
        return [ast.If(statement.test, body or [ast.Pass()], otherwise)] * bool(body or otherwise)
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
        return [statement] if ast.unparse(target) == name else []
    return []
