"""The mutation operators: which nodes of a syntax tree can be replaced, and by what."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from ftguard.faults._mutation.source import Definition, place

Change = tuple[str, ast.AST]  # an operator's name, and the new node

_ARITHMETIC: dict[type, tuple[type, ...]] = {
    ast.Add: (ast.Sub, ast.Mult),
    ast.Sub: (ast.Add, ast.Mult),
    ast.Mult: (ast.Add, ast.Div),
    ast.Div: (ast.Mult, ast.FloorDiv),
    ast.FloorDiv: (ast.Div, ast.Mod, ast.Mult),
    ast.Mod: (ast.FloorDiv, ast.Sub),
    ast.Pow: (ast.Mult, ast.Add),
    ast.MatMult: (ast.Mult,),
    ast.LShift: (ast.RShift,),
    ast.RShift: (ast.LShift,),
    ast.BitAnd: (ast.BitOr, ast.BitXor),
    ast.BitOr: (ast.BitAnd, ast.BitXor),
    ast.BitXor: (ast.BitAnd, ast.BitOr),
}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_OPPOSITES: dict[type, type] = {
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}
_BOUNDARIES = ({ast.Lt, ast.LtE}, {ast.Gt, ast.GtE})
_DELETABLE = (
    *(ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Expr, ast.Delete),
    *(ast.Return, ast.Raise, ast.Assert, ast.Break, ast.Continue),
)
# Types do not run, and the text of an exception is not compared.
_LEFT_ALONE = {"annotation", "returns", "type_params", "exc", "cause", "msg"}
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef, *_COMPREHENSIONS)
_INDEXED = ("value", ast.Subscript)
_RIVALS = 3


class Site(NamedTuple):
    """Where a node hangs in the tree. `above` has its ancestors, the function first."""

    node: ast.AST
    above: tuple[ast.AST, ...]
    field: str
    position: int | None

    @contextmanager
    def replaced(self, new: ast.AST) -> Iterator[None]:
        self._put(new)
        try:
            yield
        finally:
            self._put(self.node)

    def _put(self, node: ast.AST) -> None:
        if self.position is None:
            setattr(self.above[-1], self.field, node)
        else:
            getattr(self.above[-1], self.field)[self.position] = node


def changes(
    function: Definition, outer_names: Sequence[str]
) -> Iterator[tuple[Site, str, ast.AST]]:
    sites = list(_sites((function,)))
    variables = _Variables(function, outer_names, sites)
    for number, site in enumerate(sites):
        for operator, new in (
            *_operations(site.node),
            *_conditions(site),
            *_constants(site.node),
            *_off_by_one(site),
            *variables.replacements(number),
            *_deletion(site.node),
        ):
            for each in ast.walk(new):
                place(each)
            yield site, operator, new


def _sites(above: tuple[ast.AST, ...]) -> Iterator[Site]:
    for field, value in ast.iter_fields(above[-1]):
        if field in _LEFT_ALONE or (len(above) == 1 and field != "body"):
            continue
        for position, node in enumerate(value) if isinstance(value, list) else [(None, value)]:
            is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
            if isinstance(node, ast.AST) and not is_docstring:
                yield Site(node, above, field, position)
                yield from _sites((*above, node))


def _with(node: ast.AST, **fields: Any) -> ast.AST:
    new = copy.copy(node)
    vars(new).update(fields)
    return new


def _operations(node: ast.AST) -> Iterator[Change]:
    if isinstance(node, (ast.BinOp, ast.AugAssign)):
        for other in _ARITHMETIC[type(node.op)]:
            yield "arithmetic", _with(node, op=other())
    elif isinstance(node, ast.UnaryOp) and not isinstance(node.op, ast.UAdd):
        yield "logical" if isinstance(node.op, ast.Not) else "arithmetic", node.operand
    elif isinstance(node, ast.BoolOp):
        yield "logical", _with(node, op=ast.Or() if isinstance(node.op, ast.And) else ast.And())
        for dropped in node.values:
            rest = [each for each in node.values if each is not dropped]
            yield "logical", _with(node, values=rest) if len(rest) > 1 else rest[0]
    elif isinstance(node, ast.Compare):
        for index, kind in enumerate(map(type, node.ops)):
            for other in _ORDERINGS if kind in _ORDERINGS else [_OPPOSITES[kind]]:
                if other is not kind:
                    ops = [*node.ops[:index], other(), *node.ops[index + 1 :]]
                    operator = "boundary" if {kind, other} in _BOUNDARIES else "relational"
                    yield operator, _with(node, ops=ops)


def _conditions(site: Site) -> Iterator[Change]:
    node = site.node
    if site.field in ("test", "ifs", "guard") and isinstance(node, ast.expr):
        is_negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        if not is_negated and not isinstance(node, (ast.Compare, ast.Constant)):
            yield "logical", ast.UnaryOp(ast.Not(), node)  # the others have their opposites


def _constants(node: ast.AST) -> Iterator[Change]:
    if not isinstance(node, ast.Constant):
        return
    value = node.value
    others: list[Any] = []
    if isinstance(value, bool):
        others = [not value]
    elif isinstance(value, (int, float, complex)):
        others = [value + 1, value - 1, type(value)()]
    elif isinstance(value, str):
        others = ["", f"{value}?"]
    elif isinstance(value, bytes):
        others = [b"", value + b"?"]
    for other in others:
        if other != value:
            is_negative = isinstance(other, (int, float)) and other < 0  # so that it prints right
            new = ast.Constant(-other if is_negative else other)
            yield "constant", ast.UnaryOp(ast.USub(), new) if is_negative else new


def _off_by_one(site: Site) -> Iterator[Change]:
    """The limits of ranges and slices. One that ends in a constant is moved as that constant."""
    node, parent = site.node, site.above[-1]
    in_range = isinstance(parent, ast.Call) and getattr(parent.func, "id", None) == "range"
    if (in_range and site.field == "args") or isinstance(parent, ast.Slice):
        last: Any = node.operand if isinstance(node, ast.UnaryOp) else node
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub)):
            last = node.right
        if isinstance(node, ast.expr) and not isinstance(last, (ast.Constant, ast.Starred)):
            for step in (ast.Add(), ast.Sub()):
                yield "boundary", ast.BinOp(node, step, ast.Constant(1))


def _deletion(node: ast.AST) -> Iterator[Change]:
    if isinstance(node, _DELETABLE) and not (isinstance(node, ast.AnnAssign) and not node.value):
        yield "deletion", ast.Pass()


class _Variables:
    """A variable's rivals are the nearest that are in scope and already bound.

    A container is never swapped with a scalar: that mutant would die at once, and pad the score.
    """

    def __init__(self, function: Definition, outer: Sequence[str], sites: list[Site]) -> None:
        self._sites = sites
        own = [each.arg for each in ast.walk(function.args) if isinstance(each, ast.arg)]
        # For each name, the scopes that bind it, and from which site on.
        self._bound: dict[str, list[tuple[ast.AST, int]]] = {
            name: [(function, -1)] for name in (*own, *outer)
        }
        self._uses: dict[str, list[int]] = {name: [] for name in self._bound}
        self._containers = {
            site.node.id
            for site in sites
            if isinstance(site.node, ast.Name)
            and (site.field == "iter" or (site.field, type(site.above[-1])) == _INDEXED)
        }
        for number, site in enumerate(sites):
            node = site.node
            if isinstance(node, (ast.Name, ast.arg)):
                name = node.id if isinstance(node, ast.Name) else node.arg
                self._uses.setdefault(name, []).append(number)
                if isinstance(node, ast.arg) or isinstance(node.ctx, ast.Store):
                    self._bound.setdefault(name, []).append(self._binding(number))

    def replacements(self, number: int) -> Iterator[Change]:
        site = self._sites[number]
        node = site.node
        if not isinstance(node, ast.Name) or not isinstance(node.ctx, ast.Load):
            return
        if node.id not in self._bound or node.id in ("self", "cls") or site.field == "func":
            return

        def distance(name: str) -> int:
            return min((abs(use - number) for use in self._uses[name]), default=len(self._sites))

        rivals = [
            name
            for name, bindings in self._bound.items()
            if name not in (node.id, "self", "cls", "_")
            and (name in self._containers) == (node.id in self._containers)
            and any(scope in site.above and since < number for scope, since in bindings)
        ]
        for name in sorted(rivals, key=distance)[:_RIVALS]:
            yield "variable", ast.Name(name, ast.Load())

    def _binding(self, number: int) -> tuple[ast.AST, int]:
        above = self._sites[number].above
        scope = next(each for each in above[::-1] if isinstance(each, _SCOPES))
        if isinstance(scope, _COMPREHENSIONS) or isinstance(self._sites[number].node, ast.arg):
            return scope, -1
        # A target is written before its value, but bound after it.
        statement = next((each for each in above[::-1] if isinstance(each, ast.stmt)), scope)
        value = getattr(statement, "value", None) or getattr(statement, "iter", None)
        within = [n for n, site in enumerate(self._sites) if value in (site.node, *site.above)]
        return scope, max(within, default=number)
