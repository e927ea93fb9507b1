"""Grades a recovery block, by running it with each mutant as its primary."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

from ftguard._core.call import Function
from ftguard._core.guard import Guarded, guards_of, layers_of, wrap
from ftguard.errors import RecoveryFailed
from ftguard.faults._intervals import clopper_pearson
from ftguard.faults._mutation import storage
from ftguard.faults._mutation.catalog import Catalog
from ftguard.faults._mutation.model import CRASHED, HUNG, RAISED, SAME, WRONG, Mutant, shown
from ftguard.faults._mutation.runner import Runner, Variant
from ftguard.faults._mutation.target import Target, target_of
from ftguard.faults._mutation.tasks import trial
from ftguard.faults._mutation.workers import Batch, WorkerPool
from ftguard.redundancy._recovery import RecoveryBlock
from ftguard.redundancy._versions import _plain

_RIGHT, _RECOVERED, _LET_THROUGH, _FAILED = "right", "recovered", "let through", "failed"
ENDINGS = (_RIGHT, _RECOVERED, _LET_THROUGH, _FAILED, HUNG, CRASHED)


class Escape(NamedTuple):
    """A mutant whose wrong results passed the acceptance test, with the first of them."""

    mutant: Mutant
    accepted: int
    wrong: int
    call: str
    expected: str
    got: str

    def __str__(self) -> str:
        return f"{self.mutant}\n    {self.call} gave {self.got}, not {self.expected}"


@dataclass(frozen=True)
class GuardGrade:
    """How well a recovery block's acceptance test tells wrong results from right ones.

    Attributes:
        name: The block's name.
        t1: The share of the mutants' wrong results that the test accepted, or None if there were
            none.
        t1_interval: The confidence interval of `t1`.
        t2: The share of the inputs on which the test rejected the original's result.
        t2_interval: The confidence interval of `t2`.
        confidence: That of the intervals.
        wrong_results: How many wrong results the mutants returned.
        wrong_mutants: How many mutants returned one.
        inputs: How many inputs were used.
        counts: How the block's runs ended: "right", "recovered", "let through", "failed", "hung"
            or "crashed".
        let_through: Each mutant that had a wrong result accepted, with an example.
        false_alarms: The calls whose right result was rejected.
    """

    name: str
    t1: float | None
    t1_interval: tuple[float, float]
    t2: float
    t2_interval: tuple[float, float]
    confidence: float
    wrong_results: int
    wrong_mutants: int
    inputs: int
    counts: Mapping[str, int]
    let_through: tuple[Escape, ...] = field(repr=False)
    false_alarms: tuple[str, ...] = field(repr=False)

    @property
    def summary(self) -> str:
        """Both rates and their intervals, in one line."""

        def rate(value: float | None, interval: tuple[float, float]) -> str:
            figure = "unknown" if value is None else f"{value:.3g}"
            return f"{figure} ({interval[0]:.3g} to {interval[1]:.3g})"

        return (
            f"{self.name}: t1 {rate(self.t1, self.t1_interval)}, from {self.wrong_results} wrong "
            f"results of {self.wrong_mutants} mutants; t2 {rate(self.t2, self.t2_interval)}, from "
            f"{self.inputs} inputs. Mutants let through: {len(self.let_through)}."
        )

    def __str__(self) -> str:
        alarms = [f"  rejected the original's result of {call}" for call in self.false_alarms[:3]]
        return "\n".join([self.summary, *(f"  {escape}" for escape in self.let_through), *alarms])

    def to_dict(self) -> dict[str, Any]:
        """The grade as plain data, with its format version."""
        escapes = [{**each._asdict(), "mutant": asdict(each.mutant)} for each in self.let_through]
        return storage.stamped("ftguard-guard-grade", **{**vars(self), "let_through": escapes})


def decode_grade(data: dict[str, Any]) -> GuardGrade:
    values = {each.name: data[each.name] for each in fields(GuardGrade)}
    values["let_through"] = [
        Escape(**{**row, "mutant": Mutant(**row["mutant"])}) for row in data["let_through"]
    ]
    return GuardGrade(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})  # type: ignore[arg-type]


class Block(NamedTuple):
    """How to build the user's block again in a worker."""

    name: str
    target: Function
    options: dict[str, Any]


def block_of(fn: Any, target: Target) -> Block | None:
    guard = next((each for each in guards_of(fn) if isinstance(each, RecoveryBlock)), None)
    if guard is None:
        return None
    if (inner := target_of(guard.target)).bound or inner.keywords:
        raise TypeError(
            f"{guard.name} guards a bound method or a partial, which cannot be graded; put "
            f"@recovery_block on the definition of {target.name}"
        )
    layer = next(
        each for each in layers_of(fn) if type(each) is Guarded and each._self_guard is guard
    )
    # A process of its own would not have the mutant, and a lockout would skip it.
    options = {**layer._self_options, "timeout": None, "isolate": False, "lockout": None}
    return Block(guard.name, guard.target, options)


def grade(
    pool: WorkerPool,
    catalog: Catalog,
    mutants: Sequence[Mutant],
    indexes: Sequence[int],
    confidence: float,
) -> GuardGrade:
    verdicts = pool.run(Batch(_accepts_original, indexes))
    if len(verdicts) < len(indexes) or {HUNG, CRASHED} & set(verdicts.values()):
        raise ValueError("the block hangs or ends its process even with the original as primary")
    false_alarms = [index for index in indexes if not verdicts[index]]
    counts: Counter[str] = Counter(dict.fromkeys(ENDINGS, 0))
    escapes, tallies = [], []
    batches = (Batch(partial(_run, catalog.variant(mutant)), indexes) for mutant in mutants)
    for mutant, results in zip(mutants, pool.run_all(batches), strict=True):
        runs = {i: _Run(each) if isinstance(each, str) else each for i, each in results.items()}
        counts.update(run.ending for run in runs.values())
        passed = [index for index, run in runs.items() if run.ending == _LET_THROUGH]
        if wrong := sum(run.was_wrong for run in runs.values()):
            tallies.append((len(passed), wrong))
        if passed:
            call, run = pool.setup.target.show(pool.inputs[passed[0]]), runs[passed[0]]
            escapes.append(Escape(mutant, len(passed), wrong, call, run.expected, run.got))
    wrong_results = sum(wrong for _, wrong in tallies)
    return GuardGrade(
        name=pool.setup.extra.name,
        t1=counts[_LET_THROUGH] / wrong_results if wrong_results else None,
        t1_interval=clustered_interval(tallies, confidence),
        t2=len(false_alarms) / len(indexes),
        t2_interval=clopper_pearson(len(false_alarms), len(indexes), confidence),
        confidence=confidence,
        wrong_results=wrong_results,
        wrong_mutants=len(tallies),
        inputs=len(indexes),
        counts=dict(counts),
        let_through=tuple(escapes),
        false_alarms=tuple(pool.setup.target.show(pool.inputs[index]) for index in false_alarms),
    )


def clustered_interval(
    tallies: Sequence[tuple[int, int]], confidence: float
) -> tuple[float, float]:
    """For a share of (hits, runs) by mutant. The runs of one mutant are far from independent.

    So the exact interval is taken at the effective number of runs (Korn and Graubard's method).
    """
    if not tallies:
        return 0.0, 1.0
    clusters, runs = len(tallies), sum(size for _, size in tallies)
    share = sum(hits for hits, _ in tallies) / runs
    spread = sum((hits - share * size) ** 2 for hits, size in tallies) / runs**2
    effective = clusters
    if spread and clusters > 1:
        effective = max(1, min(runs, int(share * (1 - share) / spread * (clusters - 1) / clusters)))
    hits = share * effective
    low = clopper_pearson(math.floor(hits), effective, confidence)[0]
    high = clopper_pearson(min(math.ceil(hits), effective), effective, confidence)[1]
    # However little these mutants differ, the next may escape every time, or never.
    unseen = clopper_pearson(0, clusters, confidence)[1]
    return min(low, 1 - unseen), max(high, unseen)


# The rest runs in workers.


class _Run(NamedTuple):
    ending: str
    was_wrong: bool = False
    expected: str = ""
    got: str = ""


class _Watched:
    """The block, which notes whether it got beyond its primary."""

    def __init__(self, block: Block) -> None:
        self.fell_back = False
        alternates = list(block.options["alternates"])
        if alternates:
            self._first = _plain(alternates[0])
            alternates[0] = self._first_alternate
        self.call = wrap(RecoveryBlock, {**block.options, "alternates": alternates}, block.target)

    def _first_alternate(self, /, *args: Any, **kwargs: Any) -> Any:
        self.fell_back = True
        return self._first(*args, **kwargs)


def _guarded_run(code: Any, runner: Runner, index: int) -> tuple[Any, bool]:
    """The block's outcome, and whether the primary's result was accepted."""
    if runner.kept is None:
        runner.kept = _Watched(runner.setup.extra)
    block: _Watched = runner.kept
    block.fell_back = False
    outcome = runner.run_mutant(
        code, runner.saved(index), runner.baseline(index), block.call
    ).outcome
    return outcome, not block.fell_back and not (outcome and outcome.raised is RecoveryFailed)


def _accepts_original(runner: Runner, index: int) -> bool | str:
    outcome, accepted = _guarded_run(runner.setup.original, runner, index)
    return HUNG if outcome is None else accepted and not outcome.raised


def _run(variant: Variant, runner: Runner, index: int) -> _Run:
    verdict, bare = trial(variant, runner, index)
    if verdict not in (WRONG, RAISED):
        return _Run(HUNG if verdict == HUNG else _RIGHT)
    expected = runner.baseline(index).outcome
    outcome, accepted = _guarded_run(variant.code, runner, index)
    assert expected is not None and bare is not None
    if outcome is None:
        return _Run(HUNG, verdict == WRONG)
    if verdict == WRONG and accepted and not outcome.raised:
        if runner.verdict(expected, bare, state=False) != SAME:
            return _Run(_LET_THROUGH, True, shown(expected.returned), shown(bare.returned))
        left = (
            f"the state {shown([*o.call[0], *o.call[1].values(), *o.closure])}"
            for o in (expected, bare)
        )
        return _Run(_LET_THROUGH, True, *left)
    # An alternate need not treat its arguments as the primary does, unless they are the answer.
    right = runner.verdict(expected, outcome, state=expected.returned is None) == SAME
    return _Run(_RECOVERED if right else _FAILED, verdict == WRONG)
