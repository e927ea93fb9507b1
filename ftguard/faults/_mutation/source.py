"""A function's syntax tree, and code objects that can take the place of its own."""

from __future__ import annotations
import __future__

import ast
import copy
import inspect
import linecache
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType
from typing import Any

from ftguard.faults._mutation.runner import PROBE

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_STAND_IN = "__mutant__"  # under its own name, a recursive function would become a closure
_YIELDS = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR


class FunctionSource:
    """`node` may be edited in place between calls of `compiled`."""

    def __init__(self, function: FunctionType) -> None:
        self._code = code = function.__code__
        self.file, text = _text_of(function)
        self.outer_names = tuple(name for name in code.co_freevars if name != "__class__")
        self._find(text)
        self.first_line = code.co_firstlineno
        self.lines = tuple(text.split("\n")[self.first_line - 1 : self.node.end_lineno])
        self.line_of = {each: getattr(each, "lineno", 0) for each in ast.walk(self.node)}
        self._blocks = [
            block
            for each in self.line_of
            for _, block in ast.iter_fields(each)
            if isinstance(block, list) and block and isinstance(block[0], ast.stmt)
        ]
        statements = [each for block in self._blocks for each in block]
        self.number_of = {each: number for number, each in enumerate(statements)}
        self._probes = [ast.parse(f"{PROBE}({n})").body[0] for n in range(len(statements))]
        # On one line, `pass` leaves no instruction behind, so more mutants compile alike.
        for each in self.line_of:
            place(each)

    def compiled(self, *, probed: bool = False) -> CodeType:
        """With `probed`, each statement first reports its number."""
        if not probed:
            return self._compile(self.node, self._owner)
        with self._probing():
            return self._compile(self.node, self._owner)

    def _find(self, text: str) -> None:
        code = self._code
        with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
            module, wanted = ast.parse(text), fingerprint(code)
            found = [each for each in _definitions(module, None) if _begins_as(each[0], code)]
            # An import of the module can change how a call in the function is compiled.
            imports = [each for each in _imports(module) if each.names[0].name != "*"]
            for self.node, self._owner in found:
                if "@pytest_ar" in code.co_names or any(
                    fingerprint(self._compile(self.node, self._owner, context)) == wanted
                    for context in (imports, [])
                ):
                    return
        raise ValueError(
            f"the source of {code.co_qualname} in {self.file} is not the code that is running. "
            "If the file has changed, import it again; turn off any import hook that rewrites code"
        )

    def _compile(self, node: Definition, owner: str | None, imports: Any = None) -> CodeType:
        """Compiles it within scopes that give it the same closure and the same private names."""
        code, inner = self._code, copy.copy(node)
        inner.args = _bare(node.args)
        if imports is None:
            self._anchor(inner)
        statement: ast.stmt
        if isinstance(inner, ast.Lambda):
            statement = ast.Expr(inner)
        else:
            statement = inner
            inner.name, inner.decorator_list, inner.returns = _STAND_IN, [], None
            vars(inner)["type_params"] = []
        module: Any = ast.parse(f"def outer({', '.join(self.outer_names)}):\n  class C: pass")
        outer, holder = module.body[0], module.body[0].body[0]
        holder.name, holder.body = owner, [ast.copy_location(statement, node)]
        if owner is None:
            outer.body = holder.body
        elif owner not in self.outer_names:  # or the class's name would join the closure
            outer.body.insert(0, ast.copy_location(ast.Global([owner]), node))
        module.body[:0] = imports or []
        flags = code.co_flags & __future__.annotations.compiler_flag
        with warnings.catch_warnings(action="ignore"):
            found: CodeType = compile(module, code.co_filename, "exec", flags, dont_inherit=True)
        for _ in range(3 if owner else 2):
            found = next(each for each in found.co_consts if isinstance(each, CodeType))
        found = _renamed(found, found.co_qualname, code.co_qualname)
        return found.replace(co_name=code.co_name, co_firstlineno=code.co_firstlineno)

    def _anchor(self, inner: Definition) -> None:
        """Dead code that keeps the closure, and keeps a generator one, whatever is deleted."""
        kept = [*self._code.co_freevars, *["(yield)"] * bool(self._code.co_flags & _YIELDS)]
        anchor: Any = ast.parse(f"0 if 1 else [{', '.join(kept)}]").body[0]
        if isinstance(inner, ast.Lambda):
            anchor.value.body, inner.body = inner.body, anchor.value
        elif kept:
            inner.body = [*inner.body, anchor]

    @contextmanager
    def _probing(self) -> Iterator[None]:
        probes = iter(self._probes)
        for block in self._blocks:
            block[:] = [each for statement in block for each in (next(probes), statement)]
        try:
            yield
        finally:
            for block in self._blocks:
                del block[::2]


def place(node: ast.AST) -> None:
    if "lineno" in node._attributes:
        vars(node).update(lineno=1, end_lineno=1, col_offset=0, end_col_offset=0)


def fingerprint(value: object) -> object:
    """Equal for code that does the same by the same instructions."""
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return value.co_code, value.co_exceptiontable, names, fingerprint(value.co_consts)
    if isinstance(value, (tuple, frozenset)):
        return type(value)(map(fingerprint, value))
    return value if type(value) is int else repr(value)  # 1, 1.0 and True differ


def _text_of(function: FunctionType) -> tuple[str, str]:
    file = function.__code__.co_filename
    if file.startswith("<frozen "):
        file = function.__globals__.get("__file__", file)
    linecache.checkcache(file)
    # From 3.13, what is cached for "<string>" is the text of `python -c`, whoever asks.
    if file != "<string>" and (lines := linecache.getlines(file, function.__globals__)):
        return file, "".join(lines)
    raise ValueError(
        f"the source of {function.__qualname__} cannot be read from {file}; define it in a file"
    )


def _definitions(node: ast.AST, owner: str | None) -> Iterator[tuple[Definition, str | None]]:
    """Each function, with the name of the nearest class around it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, Definition):
            yield child, owner
        yield from _definitions(child, child.name if isinstance(child, ast.ClassDef) else owner)


def _imports(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, (ast.Import, ast.ImportFrom)):
            yield child
        elif not isinstance(child, (Definition, ast.ClassDef, ast.expr)):
            yield from _imports(child)


def _begins_as(node: Definition, code: CodeType) -> bool:
    first = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
    return (getattr(node, "name", "<lambda>"), first) == (code.co_name, code.co_firstlineno)


def _bare(arguments: ast.arguments) -> ast.arguments:
    """Without defaults and annotations, which belong to the function and not to its code."""

    def bare(each: Any) -> Any:
        return each and ast.copy_location(ast.arg(each.arg), each)

    return ast.arguments(
        posonlyargs=[*map(bare, arguments.posonlyargs)],
        args=[*map(bare, arguments.args)],
        vararg=bare(arguments.vararg),
        kwonlyargs=[*map(bare, arguments.kwonlyargs)],
        kw_defaults=[None] * len(arguments.kwonlyargs),
        kwarg=bare(arguments.kwarg),
        defaults=[],
    )


def _renamed(code: CodeType, old: str, new: str) -> CodeType:
    def constant(value: Any) -> Any:
        if isinstance(value, CodeType):
            return _renamed(value, old, new)
        return value.replace(old, new, 1) if isinstance(value, str) else value  # a class's name

    name = code.co_qualname.replace(old, new, 1)
    return code.replace(co_qualname=name, co_consts=tuple(map(constant, code.co_consts)))
