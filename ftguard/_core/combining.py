"""Makes one value out of several, number by number: a median, a mean or an average."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ftguard._core.agreement import Agreement
from ftguard._core.objects import adapter_of, is_numeric

Statistic = Callable[[Sequence[Any]], Any]


def combined(values: Sequence[Any], statistic: Statistic) -> Any:
    """A value like the first. `statistic` gets the numbers, or the arrays, that share a place.

    What is no number comes from the first, and a value of another form is left out.
    """
    return _Combiner(statistic).combine(values)


class _Combiner:
    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic
        self._same = Agreement()
        # The values, which keeps their ids their own, and what they gave.
        self._done: dict[tuple[int, ...], tuple[Sequence[Any], Any]] = {}

    def combine(self, values: Sequence[Any]) -> Any:
        model = values[0]
        if is_numeric(model):
            simple = (each if is_numeric(each) else _simplest(each) for each in values)
            return self._statistic([each for each in simple if is_numeric(each)])
        ids = tuple(map(id, values))
        if ids not in self._done:
            self._done[ids] = values, model  # for a value that holds itself
            self._done[ids] = values, self._by_parts(values)
        return self._done[ids][1]

    def _by_parts(self, values: Sequence[Any]) -> Any:
        model, adapter = values[0], adapter_of(values[0])
        if adapter.unordered or not (parts := adapter.parts(model)):
            return model
        if adapter.family is list or adapter.family is tuple:
            values = [model, *(_as(adapter.family, each) for each in values[1:])]
        alike = [each for each in values if adapter_of(each).family is adapter.family]
        if len(alike) < len(values) and (simple := adapter.simplest(model)) is not model:
            return self.combine([simple, *map(_simplest, values[1:])])
        if adapter.family is Mapping:  # each key counts wherever it is found
            tables = [adapter_of(each).parts(each) or {} for each in alike]
            columns: Any = {key: [each[key] for each in tables if key in each] for key in parts}
        else:
            alike = [each for each in alike if each is model or self._lines_up(model, each)]
            columns = adapter.side_by_side(alike)
        new = {name: self.combine(column) for name, column in columns.items()}
        if all(new[name] is column[0] for name, column in columns.items()):
            return model
        return adapter.construct(alike, new)

    def _lines_up(self, model: Any, other: Any) -> bool:
        adapter = adapter_of(model)
        same_labels = self._same(adapter.labels(model), adapter_of(other).labels(other))
        return same_labels and adapter.side_by_side([model, other]) is not None


def _simplest(value: Any) -> Any:
    return adapter_of(value).simplest(value)


def _as(family: Any, value: Any) -> Any:
    return family(value) if isinstance(value, list | tuple) else value
