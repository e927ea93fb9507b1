"""What became of each mutant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ftguard.faults._campaign.files import replace_file
from ftguard.faults._mutation import storage
from ftguard.faults._mutation.export import check_replaceable
from ftguard.faults._mutation.model import DEATHS, UNREACHED, Case, Mutant
from ftguard.faults._mutation.storage import PathLike

SURVIVED, SAME_BYTECODE, DECLARED = "survived", "same bytecode", "declared equivalent"
_ALIVE, _EQUIVALENT = (SURVIVED, UNREACHED), (SAME_BYTECODE, DECLARED)
FORMAT = "ftguard-mutation"


@dataclass(frozen=True)
class MutationReport:
    """What became of each mutant of a function.

    Attributes:
        name: The function's name.
        file: The file that defines it.
        first_line: The number of its first line.
        source: Its lines.
        fates: A word for each mutant. Dead: "wrong", "raised", "hung" or "crashed". Alive:
            "survived", or "unreached" if no input ran its statement. Equivalent: "same bytecode"
            or "declared equivalent".
        tests: A few inputs that between them kill all the dead.
        inputs_tried: How many inputs were run.
        notes: What a reader of the score should know.
    """

    name: str
    file: str
    first_line: int
    source: tuple[str, ...] = field(repr=False)
    fates: Mapping[Mutant, str] = field(repr=False)
    tests: tuple[Case, ...] = field(repr=False)
    inputs_tried: int
    notes: tuple[str, ...] = ()
    _exported: Callable[[str | None], str] | None = field(default=None, repr=False, compare=False)

    @property
    def dead(self) -> tuple[Mutant, ...]:
        """The mutants that some input killed."""
        return self._with(DEATHS)

    @property
    def survivors(self) -> tuple[Mutant, ...]:
        """The mutants that no input killed, other than the equivalent ones."""
        return self._with(_ALIVE)

    @property
    def equivalent(self) -> tuple[Mutant, ...]:
        """The mutants that compile to the original, or that you declared harmless."""
        return self._with(_EQUIVALENT)

    @property
    def score(self) -> float:
        """dead / (all - equivalent), or 1 if no mutant could be killed at all."""
        killable = len(self.fates) - len(self.equivalent)
        return len(self.dead) / killable if killable else 1.0

    @property
    def summary(self) -> str:
        """The score and the counts, in one line."""
        return (
            f"{self.name}: score {self.score:.1%}. Of {len(self.fates)} mutants, {len(self.dead)} "
            f"dead, {len(self.survivors)} alive and {len(self.equivalent)} equivalent; "
            f"{len(self.tests)} of {self.inputs_tried} inputs kept."
        )

    def __str__(self) -> str:
        alive = [f"  {self.fates[mutant]}: {mutant}" for mutant in self.survivors]
        return "\n".join([self.summary, *alive, *self.notes])

    def export_pytest(self, path: PathLike, *, target: str | None = None) -> None:
        """Write the tests as a pytest file, which does not import ftguard.

        Args:
            path: The file to write. One that ftguard did not write is never replaced.
            target: The "module:name" from which the file imports the function, if not its own.

        Raises:
            ValueError: The report was loaded from a file, or an answer differs between processes.
        """
        if self._exported is None:
            raise ValueError("a loaded report has its tests as text only; run the analysis again")
        check_replaceable(path)
        replace_file(path, self._exported(target))

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, with its format version."""
        return storage.stamped(
            FORMAT,
            name=self.name,
            score=self.score,
            file=self.file,
            first_line=self.first_line,
            source=list(self.source),
            inputs_tried=self.inputs_tried,
            notes=list(self.notes),
            mutants=[{**asdict(mutant), "fate": fate} for mutant, fate in self.fates.items()],
            tests=[
                {"call": t.call, "outcome": t.outcome, "found_by": t.found_by, "kills": [*t.kills]}
                for t in self.tests
            ],
        )

    def save(self, path: PathLike) -> None:
        """Write the report as JSON.

        Args:
            path: The file to write.
        """
        storage.write(path, self.to_dict())

    @staticmethod
    def load(path: PathLike) -> MutationReport:
        """Read a report that `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The report.

        Raises:
            ValueError: The file is of another kind, is damaged, or has a newer format.
        """
        return storage.read(path, FORMAT, decode_report)

    def _with(self, fates: tuple[str, ...]) -> tuple[Mutant, ...]:
        return tuple(mutant for mutant, fate in self.fates.items() if fate in fates)


def decode_report(data: dict[str, Any]) -> MutationReport:
    fates = {}
    for row in data["mutants"]:
        if (fate := row.pop("fate")) not in (*DEATHS, *_ALIVE, *_EQUIVALENT):
            raise ValueError(f"{fate!r} is no fate of a mutant")
        fates[Mutant(**row)] = fate
    return MutationReport(
        name=data["name"],
        file=data["file"],
        first_line=int(data["first_line"]),
        source=tuple(data["source"]),
        fates=fates,
        tests=tuple(Case(**{**row, "kills": tuple(row["kills"])}) for row in data["tests"]),
        inputs_tried=int(data["inputs_tried"]),
        notes=tuple(data["notes"]),
    )
