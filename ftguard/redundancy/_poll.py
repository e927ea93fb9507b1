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
        self.ballots: dict[str, Any] = {}  # each version's result
        self.failures: dict[str, Exception] = {}
        self.absent: dict[str, Exception] = {}  # locked out

    def cast(self, version: str, result: Any, flow: Any) -> None:
        self.ballots[version] = result
        self._flows[version] = flow

    def lose(self, version: str, error: BaseException) -> None:
        """Note that a version failed; or raise its error, if no guard may mask that."""
        if not (isinstance(error, Exception) and is_maskable(error)):
            raise error
        self.ballots.pop(version, None)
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

    def close(self, first: Seal | None = None) -> Answer:
        """The winning result; or raises the winning exception, or NoConsensus.

        `first` is a seal of the first result, if there is one already.
        """
        raisers = self._same_exceptions()
        if raisers and len(raisers) < self._voter._quorum(len(self.electorate)):
            raisers = []
        verdict = seal = None
        if self.ballots and 2 * len(raisers) <= len(self.electorate):
            verdict, seal = self._sealed_verdict(first)
        supporters = list(self.ballots)
        if verdict is None:
            supporters = []
        elif len(verdict.supporters) < len(supporters):
            supporters = [supporters[place] for place in verdict.supporters]
        if len(raisers) > len(supporters):
            self._report(raisers)
            raise self.failures[raisers[0]]
        if seal is None or (raisers and len(raisers) == len(supporters)):
            raise self._no_consensus()
        if self._admissions or len(supporters) < len(self.ballots) + len(self.failures):
            self._report(supporters)
        self._follow(seal.held[0], supporters)
        return seal, self._recount, self.failures

    def _sealed_verdict(self, seal: Seal | None) -> tuple[Verdict, Seal] | tuple[None, None]:
        """A result is sealed before the count that makes it win. Most often it is the first."""
        results, total = list(self.ballots.values()), len(self.electorate)
        counts = self._voter._ends_early  # the other voters may make a new value
        if counts and seal is None:
            seal = Seal(results[0])
        verdict = self._voter._decide(results, total)
        if verdict is not None and (seal is None or verdict.value is not results[0]):
            seal = Seal(verdict.value)
            if counts:
                verdict = self._voter._decide(results, total)
                if verdict is not None and verdict.value is not seal.held[0]:
                    seal = Seal(verdict.value)
        return (None, None) if verdict is None or seal is None else (verdict, seal)

    def _follow(self, value: Any, supporters: list[str]) -> None:
        """Leave the sequence guards where the winning version left them."""
        flow = self._flows[supporters[0]] if supporters else None
        for version in supporters:
            if self.ballots[version] is value:
                flow = self._flows[version]
                break
        if flow is not None and flow is not positions.get():
            positions.set(flow)

    async def _recount(self) -> Any:
        self._admissions = None  # each version's record has been kept once
        seal, _, _ = self.close()
        return seal.held[0]

    def _verdict(self) -> Verdict | None:
        results = list(self.ballots.values())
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
        results = dict(self.ballots)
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
