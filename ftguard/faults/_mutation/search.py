"""Kills what mutants it can, with given, random and solved inputs, and keeps few of the inputs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

from ftguard.faults._mutation import solver, tasks
from ftguard.faults._mutation.catalog import Catalog
from ftguard.faults._mutation.domains import Domain
from ftguard.faults._mutation.model import CRASHED, DEATHS, HUNG, SAME, Arguments, Mutant, shown
from ftguard.faults._mutation.tasks import WAITS, Screening
from ftguard.faults._mutation.workers import Batch, WorkerPool

_GENERATED_STEPS = 50_000  # an input that takes more would slow every mutant's run
_MOST_CANDIDATES = 64  # tried against every dead mutant, in search of a smaller set


class Search:
    def __init__(self, pool: WorkerPool, catalog: Catalog, mutants: Sequence[Mutant]) -> None:
        self._pool, self._catalog = pool, catalog
        self.alive = list(mutants)
        self.reached: set[Mutant] = set()
        self.waiting: list[Mutant] = []  # survivors that sleep too long to be tried further
        self.kills: dict[Mutant, dict[int, str]] = {}  # how each input kills it
        self.found_by: dict[int, str] = {}
        self.notes: list[str] = []

    def try_inputs(self, inputs: Sequence[Arguments], found_by: str) -> None:
        if found_by == "given":
            fit, problems = self._pool.admit(inputs)
        else:  # each mutant meets the smallest inputs first, so those are the ones kept
            inputs = sorted(inputs, key=lambda each: len(shown(each, 10_000)))
            fit, problems = admit_generated(self._pool, inputs)
        if problems:
            self.notes.append(f"Generated inputs left out: {len(problems)}. {problems[0]}")
        self.found_by |= dict.fromkeys(fit, found_by)
        judge = tasks.judge if found_by == "given" else tasks.judge_generated
        self._judge({mutant: list(fit) for mutant in self.alive}, (*DEATHS, WAITS), judge)
        self.alive = [
            each for each in self.alive if not (each in self.kills or each in self.waiting)
        ]

    def solve(self, domains: Mapping[str, Domain], seconds: float) -> None:
        if not domains:
            self.notes.append("The solver was not used: it can vary none of these parameters.")
            return
        waiting, failures = list(self.alive), []
        while waiting := [mutant for mutant in waiting if mutant in self.alive]:
            wave, waiting = waiting[: self._pool.workers], waiting[self._pool.workers :]
            self._pool.meter.expect(len(waiting))
            results = self._pool.run_all(self._solving(mutant, domains, seconds) for mutant in wave)
            found = [each for result in results for each in result.values()]
            failures += [each for each in found if isinstance(each, str)]
            if inputs := [each for each in found if isinstance(each, dict)]:
                self.try_inputs(inputs, "solver")
            self._pool.meter.expect(-len(waiting))
        if failures:
            self.notes.append(f"The solver gave up on {len(failures)} mutants ({failures[0]})")

    def reduce(self) -> list[int]:
        """Few inputs that kill all the dead, by greedy set cover. None of them can be left out."""
        first_kills = _by_input(self.kills)
        candidates = sorted(first_kills, key=lambda index: -len(first_kills[index]))
        # The inputs that came last had only the hardest mutants left, and often kill the rest too.
        candidates = sorted(candidates[-_MOST_CANDIDATES:])
        self._judge(
            {
                mutant: [index for index in candidates if index > min(kills)]
                for mutant, kills in self.kills.items()
                if CRASHED not in kills.values()
            },
            (HUNG, CRASHED),
        )
        return cover(_by_input(self.kills))

    def remarks(self) -> Iterator[str]:
        """What the reader of the score should know."""
        yield from self.notes
        if self.waiting:
            ids = ", ".join(mutant.id for mutant in self.waiting)
            yield f"These survivors wait so long that the search for inputs left them: {ids}."
        raised = [self._pool.fit[index].raised for index in self.found_by]
        if raised and all(raised):
            names = ", ".join(sorted(set(map(str, raised))))
            yield f"The original raises on every input ({names}), so no result was tested."

    def _judge(
        self,
        indexes: Mapping[Mutant, Sequence[int]],
        until: Sequence[str],
        judge: Callable[..., str] = tasks.judge,
    ) -> None:
        mutants = [mutant for mutant in indexes if indexes[mutant]]
        batches = (
            Batch(partial(judge, self._catalog.variant(mutant)), indexes[mutant], until)
            for mutant in mutants
        )
        for mutant, verdicts in zip(mutants, self._pool.run_all(batches), strict=True):
            if {SAME, WAITS} & set(verdicts.values()):
                self.reached.add(mutant)
            if WAITS in verdicts.values():
                self.waiting.append(mutant)
            if kills := {index: each for index, each in verdicts.items() if each in DEATHS}:
                self.kills.setdefault(mutant, {}).update(kills)

    def _solving(self, mutant: Mutant, domains: Mapping[str, Domain], seconds: float) -> Batch:
        variant = self._catalog.variant(mutant)
        screened = self._pool.fit
        template = max(screened, key=lambda index: variant.statement in screened[index].reached)
        return Batch(partial(solver.attempt, variant, domains, seconds), [template])


def admit_generated(
    pool: WorkerPool, inputs: Sequence[Arguments]
) -> tuple[dict[int, Screening], list[str]]:
    fit, problems = pool.admit(inputs, steps=max(_GENERATED_STEPS, 10 * pool.most_given_steps))
    if problems and not pool.fit:
        raise ValueError(
            f"no generated input is of use: {problems[0]}. Example inputs raise the limit on how "
            "many statements a generated one may take"
        )
    return fit, problems


def cover(kills: Mapping[int, Collection[Mutant]]) -> list[int]:
    left = {mutant for dead in kills.values() for mutant in dead}
    chosen = []
    while left:
        chosen.append(max(sorted(kills), key=lambda index: len(left.intersection(kills[index]))))
        left.difference_update(kills[chosen[-1]])
    for index in chosen[::-1]:
        others = {mutant for other in chosen if other != index for mutant in kills[other]}
        if others.issuperset(kills[index]):
            chosen.remove(index)
    return sorted(chosen)


def _by_input(kills: Mapping[Mutant, Mapping[int, str]]) -> dict[int, list[Mutant]]:
    dead: dict[int, list[Mutant]] = {}
    for mutant, indexes in kills.items():
        for index in indexes:
            dead.setdefault(index, []).append(mutant)
    return dead
