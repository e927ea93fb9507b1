"""The plain data of a mutation analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Arguments = dict[str, Any]  # one input, by the name of each parameter
Progress = Callable[[int, int], object]

OPERATORS = ("arithmetic", "relational", "logical", "constant", "variable", "boundary", "deletion")

# How a run ended, as against the original's run on the same input.
SAME, UNREACHED = "same", "unreached"
WRONG, RAISED, HUNG, CRASHED = DEATHS = ("wrong", "raised", "hung", "crashed")


@dataclass(frozen=True)
class Mutant:
    """One small change to a function.

    Attributes:
        id: A short name, which stays the same when other lines move.
        line: The number of the changed line in its file.
        operator: The kind of change, such as "boundary".
        before: The original's text.
        after: The mutant's text.
    """

    id: str
    line: int
    operator: str
    before: str
    after: str

    @property
    def diff(self) -> str:
        """The change, in one line."""
        return f"{self.before}  ->  {self.after}"

    def __str__(self) -> str:
        return f"{self.id} line {self.line}: {self.diff}"


@dataclass(frozen=True)
class Case:
    """An input, what the original does with it, and the ids of the mutants that it kills.

    `found_by` is "given", "random" or "solver". A loaded report has the texts, not the values.
    """

    call: str
    outcome: str
    found_by: str
    kills: tuple[str, ...]
    arguments: Arguments | None = field(default=None, compare=False, repr=False)
    returns: Any = field(default=None, compare=False, repr=False)
    raises: type[BaseException] | None = field(default=None, compare=False, repr=False)


def shown(value: object, most: int = 200) -> str:
    try:
        text = " ".join(part.strip() for part in repr(value).splitlines())
    except Exception:
        text = f"<{type(value).__qualname__}>"
    return text if len(text) <= most else f"{text[: most - 3]}..."
