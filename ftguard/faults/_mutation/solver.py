"""In a worker: CrossHair seeks an input that reaches a mutant's line and changes the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from inspect import BoundArguments, Parameter, Signature
from typing import Any

from ftguard._core.call import Function
from ftguard._core.snapshot import Snapshot
from ftguard._workers import relay
from ftguard.faults._mutation.domains import Domain, FiniteFloat
from ftguard.faults._mutation.model import SAME, Arguments
from ftguard.faults._mutation.runner import Outcome, Runner, Stop, Variant

_SYMBOLIC_STEPS = 400  # each may be a call of the solver


def solve(
    variant: Variant, domains: Mapping[str, Domain], seconds: float, runner: Runner, index: int
) -> Arguments | str | None:
    """A killing input, within `seconds` of CPU time, or why there was no search for one.

    Input `index` fills the other parameters.
    """
    _register_types()
    from crosshair.core import deep_realize, explore_paths
    from crosshair.options import DEFAULT_OPTIONS
    from crosshair.statespace import RootNode
    from crosshair.tracers import NoTracing

    search = _Search(variant, domains, runner, runner.inputs[index])
    found: list[Arguments] = []
    paths = 0

    def at_end_of_path(
        space: Any, before: BoundArguments, _: Any, differs: Any, *__: Any
    ) -> bool | None:
        nonlocal paths
        paths += 1
        if differs:
            space.detach_path()
            arguments = deep_realize(dict(before.arguments))
            with NoTracing():  # floats are modelled, so only a real run can tell
                if search.kills(arguments := search.completed(arguments)):
                    found.append(arguments)
        return True if found else None

    parameters = [
        Parameter(name, Parameter.KEYWORD_ONLY, annotation=domain.hint)
        for name, domain in domains.items()
    ]
    options = DEFAULT_OPTIONS.overlay(
        per_condition_timeout=seconds, per_path_timeout=min(seconds, runner.setup.timeout)
    )
    # From CrossHair 0.0.117 on, this does its work only when it is iterated.
    exploration = explore_paths(
        search.differs, Signature(parameters), options, RootNode(), at_end_of_path
    )
    next(iter(exploration or ()), None)
    if not paths:
        return f"it explored no path in {seconds:g} s, with CrossHair {version('crosshair-tool')}"
    return found[0] if found else None


def attempt(*arguments: Any) -> Arguments | str | None:
    """As `solve`, but code that the solver cannot follow gives the reason, and ends no analysis."""
    try:
        return solve(*arguments)
    except BaseException as error:  # the solver's own errors are not Exceptions
        return f"{type(error).__name__}: {error}"[:200]


@cache
def _register_types() -> None:
    import crosshair.core_and_libs  # noqa: F401
    from crosshair import register_type
    from crosshair.libimpl.builtinslib import ModelingDirector, RealBasedSymbolicFloat

    def finite_float(factory: Any) -> Any:
        chosen = factory.space.extra(ModelingDirector).global_representations
        return chosen.setdefault(float, RealBasedSymbolicFloat)(factory.varname, float)

    register_type(FiniteFloat, finite_float)


def _assumed(condition: Any) -> bool:
    """Makes a symbolic condition true. As a branch, it would waste half of the paths."""
    if isinstance(condition, bool):
        return condition
    from crosshair.statespace import context_statespace

    space = context_statespace()
    if possible := bool(space.is_possible(condition.var)):
        space.add(condition.var)
    return possible


class _Search:
    def __init__(
        self, variant: Variant, domains: Mapping[str, Domain], runner: Runner, template: Arguments
    ) -> None:
        from crosshair.copyext import CopyMode, deepcopyext
        from crosshair.tracers import NoTracing

        self._variant, self._domains, self._runner, self._template = (
            variant,
            domains,
            runner,
            template,
        )
        self._target, self._where = runner.setup.target, runner.setup.extra
        self._untraced = NoTracing
        self._copy: Function = lambda value: deepcopyext(value, CopyMode.BEST_EFFORT, {})

    def completed(self, values: Mapping[str, Any]) -> Arguments:
        values = {**self._template, **values}
        return {name: values[name] for name in self._target.signature.parameters if name in values}

    def differs(self, symbols: BoundArguments) -> bool:
        """Runs on symbolic values: each branch here is a constraint for the solver."""
        with self._untraced():
            relay.beat()
            arguments = self.completed(symbols.arguments)
        if not self._is_valid(arguments):
            return False
        expected, statement = (
            self._run(self._runner.setup.original, arguments),
            self._variant.statement,
        )
        with self._untraced():
            if expected is None or (
                statement is not None and statement not in self._runner.reached
            ):
                return False
        got = self._run(self._variant.code, arguments)
        if got is None or got.raised is not expected.raised:
            return True
        return _differ([expected.returned, *expected[2:4]], [got.returned, *got[2:4]])

    def kills(self, arguments: Arguments) -> bool:
        runner = self._runner
        with suppress(Exception):
            if self._is_valid(arguments):
                saved = Snapshot(*self._target.call_of(arguments))
                baseline = runner.run_original(saved, 100 * _SYMBOLIC_STEPS)
                if baseline.outcome is not None:
                    run = runner.run_mutant(self._variant.code, saved, baseline)
                    return runner.verdict(baseline.outcome, run.outcome) != SAME
        return False

    def _is_valid(self, arguments: Arguments) -> bool:
        for name, domain in self._domains.items():
            for condition in domain.conditions(arguments[name]):
                with self._untraced():
                    holds = _assumed(condition)
                if not holds:
                    return False
        return bool(self._where(arguments))

    def _run(self, code: Any, arguments: Arguments) -> Outcome | None:
        runner = self._runner
        with self._untraced():
            args, kwargs = self._copy(self._target.call_of(arguments))
            runner.install(code, _SYMBOLIC_STEPS)
        try:
            outcome = runner.outcome(runner.function, args, kwargs, Exception)
        except Stop:
            return None
        with self._untraced():
            return outcome._replace(closure=self._copy(outcome.closure))


def _differ(a: Any, b: Any) -> bool:
    if a is b:
        return False
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() != b.keys() or any(_differ(value, b[key]) for key, value in a.items())
    if isinstance(a, (list, tuple)) and type(a) is type(b):
        return len(a) != len(b) or any(map(_differ, a, b))
    equality: Any = type(a).__eq__
    if type(a) is type(b) and equality is object.__eq__ and hasattr(a, "__dict__"):
        return _differ(vars(a), vars(b))
    return bool(a != b)
