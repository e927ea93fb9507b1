"""One call's vote: the ballots, the count and its report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sized
from contextlib import suppress
from typing import Any

from ftguard._core.ambient import positions
from ftguard._core.checked import Answer
from ftguard._core.reporter import Reporter
from ftguard._core.seal import Seal
from ftguard.errors import DetectedError, NoConsensus
from ftguard.redundancy._failures import is_maskable
from ftguard.redundancy._lockout import Admissions
from ftguard.redundancy._voters import Verdict, Voter

_MOST_SHOWN = 80


class Poll:
    __slots__ = (
        "_admissions",
        "_dissenters",
        "_flows",
        "_reporter",
        "_voter",
        "absent",
        "ballots",
        "electorate",
        "failures",
    )

    def __init__(
        self, reporter: Reporter, voter: Voter, electorate: Sized, admissions: Admissions | None
    ) -> None:
        self._reporter = reporter
        self._voter = voter
        self._admissions = admissions
        self._flows: dict[str, Any] = {}
        self._dissenters: set[str] = set()
        self.electorate = electorate  # the versions that a quorum is counted over
        self.ballots: dict[str, Seal] = {}
        self.failures: dict[str, Exception] = {}
        self.absent: dict[str, Exception] = {}  # locked out

    def cast(self, version: str, ballot: Seal, flow: Any) -> None:
        self.ballots[version] = ballot
        self._flows[version] = flow

    def lose(self, version: str, error: BaseException) -> None:
        """Note that a version failed; or raise its error, if no guard may mask that."""
        if not (isinstance(error, Exception) and is_maskable(error)):
            raise error
        self.failures[version] = error

    def sort(self, versions: Iterable[str]) -> None:
        """Order the ballots as declared, so that the answer does not depend on who was first."""
        self.ballots = {v: self.ballots[v] for v in versions if v in self.ballots}
        self.failures = {v: self.failures[v] for v in versions if v in self.failures}

    def has_quorum(self) -> bool:
        quorum = self._voter._quorum(len(self.electorate))
        if len(self._same_exceptions()) >= quorum:
            return True
        verdict = self._verdict() if len(self.ballots) >= quorum else None
        return verdict is not None and len(verdict.supporters) >= quorum

    def close(self) -> Answer:
        """The winning result; or raises the winning exception, or NoConsensus."""
        raisers = self._same_exceptions()
        if len(raisers) < self._voter._quorum(len(self.electorate)):
            raisers = []
        verdict = self._verdict() if 2 * len(raisers) <= len(self.electorate) else None
        voters = list(self.ballots)
        supporters = [voters[place] for place in verdict.supporters] if verdict else []
        if len(raisers) > len(supporters):
            self._report(raisers)
            raise self.failures[raisers[0]]
        if verdict is None or (raisers and len(raisers) == len(supporters)):
            raise self._no_consensus()
        self._report(supporters)
        winner = next((v for v in supporters if self.ballots[v].held[0] is verdict.value), None)
        seal = Seal(verdict.value) if winner is None else self.ballots[winner]
        if supporters and (flow := self._flows[winner or supporters[0]]) is not None:
            positions.set(flow)
        return seal, self._recount, self.failures

    async def _recount(self) -> Any:
        self._admissions = None  # each version's record has been kept once
        seal, _, _ = self.close()
        return seal.held[0]

    def _verdict(self) -> Verdict | None:
        results = [ballot.held[0] for ballot in self.ballots.values()]
        return self._voter._decide(results, len(self.electorate)) if results else None

    def _same_exceptions(self) -> list[str]:
        """The largest group of versions that raised one type. Ours are lost votes, not answers."""
        if not self.failures:
            return []
        kinds = {
            version: getattr(error, "type_name", type(error))
            for version, error in self.failures.items()
            if not isinstance(error, DetectedError)
        }
        counts = Counter(kinds.values()).most_common(2)
        if not counts or (len(counts) == 2 and counts[0][1] == counts[1][1]):
            return []
        return [version for version, kind in kinds.items() if kind == counts[0][0]]

    def _report(self, winners: list[str]) -> None:
        for version in (*self.ballots, *self.failures):
            if version not in winners:
                self._dissent(version)
            elif self._admissions:
                self._admissions.passed(version)

    def _dissent(self, version: str) -> None:
        if version not in self._dissenters:
            self._dissenters.add(version)
            self._reporter.emit("dissent", version=version, error=self.failures.get(version))
            if self._admissions:
                self._admissions.failed(version)

    def _no_consensus(self) -> NoConsensus:
        for version in self.failures:
            self._dissent(version)
        self._reporter.emit("gave_up", results=len(self.ballots), versions=len(self.electorate))
        results = {version: ballot.held[0] for version, ballot in self.ballots.items()}
        failures = {**self.failures, **self.absent}
        lines = [f"{version} returned {_short(result)}" for version, result in results.items()]
        lines += [f"{version} failed with {_named(e)}" for version, e in self.failures.items()]
        lines += [f"{version} is locked out" for version in self.absent]
        error = NoConsensus(
            f"the {len(self.electorate)} versions reached no consensus: {'; '.join(lines)}. "
            f"{self._advice(list(results.values()))}See .results and .failures.",
            guard=self._reporter.name,
            results=results,
            failures=failures,
        )
        if self.failures:
            error.__cause__ = ExceptionGroup("the versions that failed", [*self.failures.values()])
        return error

    def _advice(self, results: list[Any]) -> str:
        total = len(self.electorate)
        if len(results) >= self._voter._quorum(total):
            with suppress(Exception):  # it must not take the place of NoConsensus
                if advice := self._voter._advice(results, total):
                    return f"{advice} "
        return ""


def _named(error: Exception) -> str:
    text = "" if isinstance(error, DetectedError) else _short(error, str)
    return f"{type(error).__name__} ({text})" if text else type(error).__name__


def _short(result: Any, show: Callable[[Any], str] = repr) -> str:
    try:
        text = " ".join(map(str.strip, show(result).splitlines()))
    except Exception:
        text = f"<{type(result).__name__}>"
    return text if len(text) <= _MOST_SHOWN else f"{text[: _MOST_SHOWN - 3]}..."
