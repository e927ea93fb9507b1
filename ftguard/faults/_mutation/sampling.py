"""Random inputs from Hypothesis, by strategies, type hints, or the types of examples."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from types import SimpleNamespace
from typing import Any

from ftguard._core.call import Function
from ftguard._core.codec import lookup
from ftguard._core.extras import require
from ftguard._core.parameters import VARIADIC, parameters_of
from ftguard.faults._mutation.domains import Domain, domain_of
from ftguard.faults._mutation.hints import UnreadableHint, hint_of, hints_of_fields
from ftguard.faults._mutation.model import Arguments
from ftguard.faults._mutation.target import Target

_SCALARS = (bool, int, float, complex, str, bytes)


class Precondition:
    """The user's `where=`, called with the parameters that it names."""

    def __init__(self, target: Target, where: Function | None) -> None:
        self._target, self._where = target, where
        found = parameters_of(where) if where else None
        self._names = [each.name for each in found or () if each.kind not in VARIADIC]
        for name in self._names:
            check_name("where", name, target)

    def __call__(self, arguments: Arguments) -> bool:
        if self._where is None:
            return True
        values = self._target.with_defaults(arguments)
        return bool(self._where(**{name: values[name] for name in self._names}))


def check_name(option: str, name: object, target: Target) -> None:
    if name not in target.signature.parameters:
        raise TypeError(
            f"{option} names {name!r}, which is no parameter of {target.name}. "
            f"The names it can use: {', '.join(target.signature.parameters) or 'none'}"
        )


class Space:
    """All the inputs that may be tried. `domains` has the parameters that the solver can vary."""

    def __init__(
        self,
        target: Target,
        chosen: Mapping[str, Any],
        where: Precondition,
        examples: Sequence[Arguments],
    ) -> None:
        self._st = st = require("hypothesis.strategies", "mutation")
        self._target, self.where = target, where
        self._strategies: dict[str, Any] = {}
        self.domains: dict[str, Domain] = {}
        self.notes: list[str] = []
        for name, parameter in target.signature.parameters.items():
            seen = [example[name] for example in examples if name in example]
            source = chosen[name] if name in chosen else self._hint(parameter, seen)
            if source is None and seen:
                source = st.sampled_from(seen)
            if source is None:
                if parameter.default is Parameter.empty and parameter.kind not in VARIADIC:
                    raise TypeError(self._advice(name, "it has no type hint"))
                continue
            is_strategy = isinstance(source, st.SearchStrategy)
            self._strategies[name] = strategy = self._strategy(name, source, is_strategy)
            has_limits = is_strategy or "Annotated[" in repr(source)
            if domain := domain_of(strategy) if has_limits else Domain(source):
                self.domains[name] = domain

    def sample(self, count: int, seed: int) -> list[Arguments]:
        """Up to `count` inputs. The function itself is not run."""
        hypothesis = require("hypothesis", "mutation")
        found: list[Arguments] = []

        def collect(values: tuple[Any, ...]) -> bool:
            arguments = dict(zip(self._strategies, values, strict=True))
            try:
                is_valid = self.where(arguments)
            except Exception as error:
                raise ValueError(
                    f"where= raised {error!r} for {self._target.show(arguments)}; "
                    "it must return False for an input that is not valid"
                ) from error
            if is_valid:
                found.append(arguments)
            return is_valid

        try:
            _draw(self._st.tuples(*self._strategies.values()), count, seed, collect)
        except hypothesis.errors.Unsatisfiable:
            raise ValueError(
                f"no random input of {self._target.name} passed where= and the strategies' "
                "filters; give strategies that make valid inputs more often"
            ) from None
        except _NotDrawn as error:
            name = self._failing_parameter(count, seed) or ", ".join(self._strategies)
            raise TypeError(
                f"making a value for the parameter {name} of {self._target.name} raised "
                f"{error.__cause__!r}. Its type accepts fewer values than its hints say, so say "
                f"how to make one, as in strategies={{{name!r}: st.builds(...)}}"
            ) from error.__cause__
        return found[:count]

    def _failing_parameter(self, count: int, seed: int) -> str | None:
        for name, strategy in self._strategies.items():
            try:
                _draw(strategy, max(count, 1000), seed, lambda value: True)
            except _NotDrawn:
                return name
        return None

    def _hint(self, parameter: Parameter, seen: Sequence[Any]) -> Any:
        function, name = self._target.function, parameter.name
        if name in self._target.keywords or parameter.kind is Parameter.VAR_KEYWORD:
            return None
        if parameter.annotation is not Parameter.empty:
            try:
                hint = hint_of(function, parameter)
            except UnreadableHint as error:
                if not seen and parameter.default is Parameter.empty:
                    raise TypeError(self._advice(name, str(error))) from error
                if not seen:
                    self.notes.append(f"The parameter {name} keeps its default: {error}.")
                return _type_of(seen)
            return tuple[hint, ...] if parameter.kind in VARIADIC else hint  # type: ignore[valid-type]
        if name == "self" and not seen:
            module = SimpleNamespace(**function.__globals__)
            return lookup(module, function.__qualname__.rpartition(".")[0])
        return _type_of(seen)

    def _strategy(self, name: str, source: Any, is_strategy: bool) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                strategy = source if is_strategy else self._from_type(source)
                strategy.validate()
        except Exception as error:
            raise TypeError(self._advice(name, str(error).rstrip("."))) from error
        # Most of Hypothesis's integers are too large to be a count or an index.
        return self._st.integers(-2, 12) | strategy if source is int else strategy

    def _from_type(self, hint: Any) -> Any:
        try:
            strategy = self._st.from_type(hint)
            strategy.validate()
        except Exception:
            if not (fields := hints_of_fields(hint)):
                raise
            return self._st.builds(hint, **{n: self._from_type(t) for n, t in fields.items()})
        return strategy

    def _advice(self, name: str, reason: str) -> str:
        return (
            f"no values can be made for the parameter {name} of {self._target.name}: {reason}. "
            f"Give an example input, or a type or a strategy, as in strategies={{{name!r}: int}}"
        )


class _NotDrawn(Exception):
    """The cause is what a strategy raised, as when a constructor rejects its arguments."""


def _draw(strategy: Any, count: int, seed: int, take: Callable[[Any], bool]) -> None:
    """Give `take` values, until it has accepted `count` of them."""
    hypothesis = require("hypothesis", "mutation")
    is_taking = False

    def take_one(value: Any) -> None:
        nonlocal is_taking
        is_taking = True
        is_accepted = take(value)
        is_taking = False
        hypothesis.assume(is_accepted)

    settings = hypothesis.settings(
        max_examples=max(count, 1),
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        verbosity=hypothesis.Verbosity.quiet,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    search = hypothesis.seed(seed)(settings(hypothesis.given(strategy)(take_one)))
    try:
        with warnings.catch_warnings(action="ignore"):
            search()
    except Exception as error:
        if is_taking or isinstance(error, hypothesis.errors.Unsatisfiable):
            raise
        raise _NotDrawn from error


def _type_of(values: Sequence[Any]) -> Any:
    """The one plain type that these examples have, if there is one."""
    kinds = set(map(type, values))
    if kinds == {int, float}:
        return float
    kind = kinds.pop() if len(kinds) == 1 else None
    if kind is list and (item := _type_of([item for value in values for item in value])):
        return list[item]  # type: ignore[valid-type]
    return kind if kind in _SCALARS else None
