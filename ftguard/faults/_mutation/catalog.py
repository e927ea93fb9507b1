"""All the distinct mutants of a function, each with its code."""

from __future__ import annotations

import ast
import copy
from collections import Counter
from collections.abc import Collection
from hashlib import sha256
from types import CodeType, FunctionType

from ftguard.faults._mutation.model import Mutant
from ftguard.faults._mutation.operators import Site, changes
from ftguard.faults._mutation.runner import Variant
from ftguard.faults._mutation.source import FunctionSource, fingerprint

_WIDTH = 60  # of each side of a diff, where a smaller part of the statement can stand for it
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases", "decorator_list")


class Catalog:
    """Of several mutants with one bytecode, the first stands for all."""

    def __init__(self, function: FunctionType, operators: Collection[str]) -> None:
        source = self.source = FunctionSource(function)
        self.original = source.compiled(probed=True)
        self.mutants: list[Mutant] = []
        self.same_bytecode: set[Mutant] = set()
        self.plain: dict[Mutant, CodeType] = {}
        self._edits: dict[Mutant, tuple[Site, ast.AST]] = {}
        self._variants: dict[Mutant, Variant] = {}
        own, seen = fingerprint(source.compiled()), set()
        repeats: Counter[object] = Counter()
        for site, operator, new in changes(source.node, source.outer_names):
            if operator not in operators:
                continue
            diff = _diff(site, new)
            repeats[operator, diff] += 1
            try:
                with site.replaced(new):
                    code = source.compiled()
            except (SyntaxError, ValueError):  # such as arithmetic in a `case` pattern
                continue
            if (mark := fingerprint(code)) in seen:
                continue
            name = sha256(repr((operator, diff, repeats[operator, diff])).encode()).hexdigest()[:8]
            mutant = Mutant(name, source.line_of[site.node], operator, *diff)
            self.mutants.append(mutant)
            self.plain[mutant], self._edits[mutant] = code, (site, new)
            if mark == own:
                self.same_bytecode.add(mutant)
            else:
                seen.add(mark)
        self.mutants.sort(key=lambda mutant: mutant.line)

    def variant(self, mutant: Mutant) -> Variant:
        """What a worker needs to run it."""
        if mutant not in self._variants:
            site, new = self._edits[mutant]
            numbers = self.source.number_of
            statements = [numbers[each] for each in (*site.above, site.node) if each in numbers]
            with site.replaced(new):
                code = self.source.compiled(probed=True)
            self._variants[mutant] = Variant(code, statements[-1] if statements else None)
        return self._variants[mutant]


def _diff(site: Site, new: ast.AST) -> tuple[str, str]:
    """The statement before and after, or as much of it around the change as fits on a line."""
    shown, before = site.node, _text(site.node)
    for node in () if isinstance(shown, ast.stmt) else site.above[::-1]:
        if isinstance(node, (ast.expr, ast.stmt, ast.match_case, ast.ExceptHandler)):
            if len(text := _text(node)) > _WIDTH and not isinstance(
                shown, (ast.Name, ast.Constant)
            ):
                break
            shown, before = node, text
            if not isinstance(node, ast.expr):
                break
    is_elif = isinstance(shown, ast.If) and any(
        isinstance(node, ast.If) and node.orelse == [shown] for node in site.above
    )
    with site.replaced(new):
        after = _text(new if shown is site.node else shown)
    return (f"el{before}", f"el{after}") if is_elif else (before, after)


def _text(node: ast.AST) -> str:
    if not isinstance(node, ast.expr):
        node = copy.copy(node)
        vars(node).update({field: [] for field in _BLOCKS if field in node._fields})
    try:
        return " ".join(ast.unparse(node).strip().splitlines())
    except ValueError:  # an f-string that this Python cannot write
        return ast.dump(node)
