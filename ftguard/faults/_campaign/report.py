"""What a campaign found."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ftguard._core.options import count
from ftguard.faults._campaign import files, storage
from ftguard.faults._campaign.model import FAILURES, CampaignError, Trial, percent
from ftguard.faults._campaign.record import Outcomes, Record
from ftguard.faults._intervals import check_confidence


@dataclass(kw_only=True, repr=False)
class Report(Record):
    """The outcomes of a campaign. Two reports are equal if they found the same.

    Attributes:
        name: The function's name, or the campaign's `name`.
        settings: The options that decide which upsets are made.
        lines: The executed lines of a fault-free run; 0 at the machine level.
        exposure: How much a fault-free run offers to each kind of upset. At the machine level
            that is seconds times bytes for memory, and the seconds for which threads run for the
            other kinds. At the line level it is lines times words, or lines.
        answer: The fault-free answer, shortened.
        keep: How many trials of each failing outcome are kept.
        sources: The text of the functions that ran.
        notes: What you should know before you trust the figures.
        by_kind: Trials by kind of upset, then by outcome.
        by_line: Trials by the `(file, line)` that was running, then by outcome.
        by_variable: Trials by `(function, what was hit)`, then by outcome.
        recovery_profile: Trials by `(technique, action, kind, outcome)` of the first guard to act.
        labels: Failed trials by the class that `classify` gave them.
        failures: The failed trials that were kept.
    """

    _rerun: Callable[[int], Trial] | None = field(default=None, compare=False)

    def share(self, outcome: Outcomes, kind: str | None = None) -> float:
        """How often an upset ends in this way.

        At the line level this is a share of the trials. At the machine level, whose trials are
        aimed where they tell most, it is the share of upsets that fall evenly over the process.

        Args:
            outcome: An outcome, or a list of them.
            kind: One kind of upset, or None for all that were tried.

        Returns:
            A share from 0 to 1. To set two programs side by side, use `compare` instead.

        Raises:
            ValueError: There is no such outcome or kind.
        """
        return self._measured(outcome, kind, None).value

    def interval(
        self, outcome: Outcomes, kind: str | None = None, *, confidence: float = 0.95
    ) -> tuple[float, float]:
        """The confidence interval of `share`.

        Args:
            outcome: An outcome, or a list of them.
            kind: One kind of upset, or None for all that were tried.
            confidence: How often such an interval holds the true share.

        Returns:
            The lower and upper limits: exact (Clopper-Pearson) at the line level, and combined
            from those of the strata at the machine level.

        Raises:
            ValueError: There is no such outcome or kind, or `confidence` is not between 0 and 1.
        """
        return self._measured(outcome, kind, check_confidence(confidence))[1:]

    def worst(self, number: int = 5) -> list[Trial]:
        """The worst of the kept failures.

        Args:
            number: How many, at most.

        Returns:
            Silent ones first, then hangs, crashes and detected ones.
        """
        return sorted(self.failures, key=lambda trial: FAILURES.index(trial.outcome))[:number]

    def replay(self, trial: int | Trial) -> Trial:
        """Run a line-level trial again, exactly.

        A machine-level report, and one loaded from a file, have only their kept failures to give.

        Args:
            trial: A trial, or its number.

        Returns:
            The trial; print it for its story.

        Raises:
            ValueError: There is no such trial.
            CampaignError: It cannot be run again, and was not kept.
        """
        number = trial.number if isinstance(trial, Trial) else count("trial", trial, least=0)
        if self._rerun is not None:
            return self._rerun(number)
        for kept in self.failures:
            if kept.number == number:
                return kept
        if self.level == "machine":
            raise CampaignError(
                f"trial {number} is not among the failures that this report kept, and a "
                'machine-level trial cannot be repeated exactly; level="line" can'
            )
        raise CampaignError(
            f"trial {number} is not among the failures that this saved report kept; "
            f"run the campaign again with seed={self.settings.seed} to replay it"
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON data.

        Returns:
            What `save` writes, with its format version.
        """
        return storage.encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON. It holds your source text and some of your values.

        Args:
            path: The file, which is replaced in one step.

        Raises:
            OSError: The file cannot be written.
        """
        files.write(path, self.to_dict())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Report:
        """Read what `save` wrote, in this or an earlier version. No code runs.

        Args:
            path: The file.

        Returns:
            The report.

        Raises:
            CampaignError: The file is not a report, is damaged, or has a newer format.
            OSError: The file cannot be read.
        """
        return storage.decode(Report, files.read(path), path)

    def __repr__(self) -> str:
        counts = ", ".join(f"{number} {outcome}" for outcome, number in self.counts.items())
        return f"<Report of {self.name}: {self.trials} trials, {counts}>"

    def __str__(self) -> str:
        head = f"{self.name}: {self.trials:,} trials, seed {self.settings.seed}, {self.level} level"
        rows = [head + "; shares are of upsets anywhere in the process" * (self.level == "machine")]
        written = percent if self.level == "machine" else "{:.2%}".format
        for outcome, number in self.counts.items():
            share, low, high = map(written, self._measured(outcome, None, 0.95))
            rows.append(f"  {outcome:<10}{number:>9,}{share:>10}  ({low} to {high})")
        return "\n".join([*rows, *self.notes])
