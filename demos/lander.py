"""A lander's accelerometer module in five versions: mutation tests, MTTF, and data diversity.

    python demos/lander.py [--plots FOLDER] [--seed N] [--quick]

It repeats the experiments of "Estimation and Enhancement of Real-Time Software Reliability through
Mutation Analysis". That paper's versions were written by five programmers. These have one author,
and their faults are seeded, so the figures show the method and say nothing about real teams.
It needs ftguard's mutation and analysis extras.
"""

from __future__ import annotations

import argparse
import functools
import logging
import math
import random
import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

from _lander import plots, retries
from _lander.sensor import TOLERANCE, process, strategies, uniform_input
from _lander.versions import SEEDED, each_fault_alone, five_versions

from ftguard.faults import Mutants, MutationReport, VersionsGrade, mutants
from ftguard.faults._mutation.model import OPERATORS
from ftguard.reliability import FailureTable, NetResult, simulate_net
from ftguard.reports._terminal import print_table, progress_bar

Nets = dict[tuple[str, str], NetResult]  # by stage, and by kind of test
KINDS = ("mutation", "random")
CORRELATIONS = (0, 0.1, 0.3, 1)


class Effort(NamedTuple):
    examples: int
    solver: float
    random_tests: int
    repeats: int
    runs: int
    lattice: int
    failures: int
    operators: tuple[str, ...] = OPERATORS


FULL = Effort(500, 0.5, 1000, 5, 200_000, 15, 500)
QUICK = Effort(15, 0, 15, 1, 1000, 2, 8, ("relational", "boundary", "deletion"))


@functools.cache
def analysis(effort: Effort, seed: int) -> Mutants:
    return mutants(
        process, strategies=strategies(), operators=effort.operators, tolerance=TOLERANCE, seed=seed
    )


def generate(effort: Effort, seed: int) -> MutationReport:
    with progress_bar("generating tests") as progress:
        report = analysis(effort, seed).generate(
            examples=effort.examples, solver=effort.solver, progress=progress
        )
    print(report.summary, end="\n\n")
    return report


def revealed_faults(grade: VersionsGrade) -> set[str]:
    """`grade` is of the versions with one fault each."""
    mutation, at_random = grade.mutation.failed, grade.random.failed
    rows = [
        (fault, version.__name__, sum(mutation[fault]), sum(at_random[fault]))
        for fault, version in SEEDED.items()
    ]
    counts = (f"of {len(getattr(grade, kind).calls)} {kind} tests" for kind in KINDS)
    print_table("Tests that reveal each fault", ("seeded fault", "version", *counts), rows, left=2)
    return {fault for fault in SEEDED if any(mutation[fault])}


def show_failures(grades: dict[str, VersionsGrade]) -> None:
    rows = []
    for stage, grade in grades.items():
        for kind in KINDS:
            failed = getattr(grade, kind).failed
            table = FailureTable(failed)
            together = table.independence()
            each = " ".join(str(sum(column)) for column in failed.values())
            figures = together.observed, f"{together.expected:.2g}", f"{together.p_value:.2g}"
            rows.append((stage, kind, table.tests, each, *figures, sum(table.histogram[3:])))
    header = ("tests", "failures of each", "2+ together", "if independent", "p", "vote lost")
    print_table("Wrong answers", ("repair", "kind", *header), rows, left=2)


def simulate(grades: dict[str, VersionsGrade], effort: Effort, seed: int, *, lax: bool) -> Nets:
    """`lax` adds a deadline that no run misses, so that only wrong answers count."""
    times = {(s, kind): getattr(grade, kind).times for s, grade in grades.items() for kind in KINDS}
    right = [t for each in times.values() for ts in each.values() for t in ts if t < math.inf]
    first, last = statistics.quantiles(right, n=10)[1], 1.5 * statistics.quantiles(right, n=100)[-1]
    deadlines = [first + (last - first) * step / 30 for step in range(31)]
    deadlines += [max(last, *right)] if lax else []
    options = {"correlations": CORRELATIONS, "runs": effort.runs, "seed": seed}
    return {key: simulate_net(each, deadlines=deadlines, **options) for key, each in times.items()}


def mttf_text(net: NetResult, k: float, at: int) -> str:
    """MTTF in deadlines. Where no run failed, its lower limit."""
    mttf = net.mttf[k][at]
    rounded = float(f"{(mttf or net.low[k][at]) / net.deadlines[at]:.3g}")
    return f"{'' if mttf else '> '}{rounded:,g}"


def show_mttf(nets: Nets) -> None:
    rows = []
    for (stage, kind), net in nets.items():
        for at in (6, 12, -1):
            cells = [mttf_text(net, k, at) for k in CORRELATIONS]
            rows.append((stage, kind, f"{net.deadlines[at] * 1e6:.1f}", *cells))
    header = ("repair", "kind", "deadline, us", *(f"K = {k:g}" for k in CORRELATIONS))
    title = "MTTF of a vote of 3 in 5, in deadlines; the longest deadline is missed by none"
    print_table(title, header, rows, left=2)


def net_findings(nets: Nets) -> list[tuple[str, str, str]]:
    """At the longest deadline, where the noise of this machine's timings plays no part."""
    hard, easy, repaired = (
        nets["before", "mutation"],
        nets["before", "random"],
        nets["after", "mutation"],
    )

    def finding(claim: str, *sides: tuple[NetResult, float]) -> tuple[str, str, str]:
        """The claim is that the first side has the longer MTTF."""
        (one, k), (other, j) = sides
        shown = (mttf_text(net, factor, -1) for net, factor in sides)
        verdict = "undecided"
        if one.low[k][-1] > other.high[j][-1]:
            verdict = "agrees"
        elif one.high[k][-1] < other.low[j][-1]:
            verdict = "DISAGREES"
        return claim, "MTTF " + " against ".join(shown), verdict

    return [
        finding("random tests give a longer MTTF than mutation tests", (easy, 0.1), (hard, 0.1)),
        finding("MTTF is longer at K = 0 than at K = 0.3", (hard, 0), (hard, 0.3)),
        finding("repaired at K = 1 beats unrepaired at K = 0", (repaired, 1), (hard, 0)),
    ]


def retry_findings(failures: int, left: dict[str, list[int]]) -> list[tuple[str, str, str]]:
    best = min(left["random direction"]) / failures
    shares = {name: statistics.fmean(counts) / failures for name, counts in left.items()}

    def is_fewer(one: str, other: str) -> bool:
        """By two standard errors, as if there were one retry for each failure."""
        variance = sum(shares[name] * (1 - shares[name]) for name in (one, other)) / failures
        return shares[other] - shares[one] > 2 * math.sqrt(variance)

    def against(one: str, other: str) -> str:
        return f"{shares[one]:.0%} against {shares[other]:.0%}, over all distances"

    gradient = "undecided"
    if is_fewer("downhill", "random direction") or is_fewer("random direction", "downhill"):
        gradient = "agrees" if shares["downhill"] < shares["random direction"] else "DISAGREES"
    tenth = "agrees" if best <= 0.1 else "DISAGREES"
    uphill = "DISAGREES" if is_fewer("downhill", "uphill") else "agrees"
    return [
        ("a random retry leaves a tenth", f"{best:.0%} at the best distance", tenth),
        ("a gradient retry leaves fewer", against("downhill", "random direction"), gradient),
        ("uphill serves as well as downhill", against("uphill", "downhill"), uphill),
    ]


def show_retries(inputs: list[Any], effort: Effort, seed: int, folder: Path | None) -> list[Any]:
    versions = five_versions(SEEDED)
    fixed = retries.troublesome(versions, inputs, tries=min(200, 3 * effort.failures))
    vote = retries.vote_at(versions, fixed)
    points = retries.some_failures(vote, effort.failures, seed)
    if not points:
        print("No point was found at which the vote fails, so there is nothing to retry.\n")
        return []
    with progress_bar("mapping the kill score") as progress:
        kill_map = analysis(effort, seed).kill_map(
            fixed, retries.PLANE, points=effort.lattice, progress=progress
        )
    left = retries.survivors(vote, points, kill_map, seed)
    title = f"Of {len(points)} failures in the (g1, g2) plane, those that survive a retry"
    header = ("distance moved", *(f"{each:g}" for each in retries.DISTANCES))
    print_table(title, header, [(name, *counts) for name, counts in left.items()])
    if folder:
        plots.plot_retries(kill_map, points, left, folder)
    return retry_findings(len(points), left)


def experiment(effort: Effort, seed: int, folder: Path | None) -> None:
    generator, oracle = random.Random(seed), analysis(effort, seed)
    uniform = [uniform_input(generator) for _ in range(effort.random_tests)]

    def grade(versions: Any, report: MutationReport, repeats: int) -> VersionsGrade:
        with progress_bar("running the versions") as progress:
            return oracle.grade_versions(
                versions, tests=report.tests, random=uniform, repeats=repeats, progress=progress
            )

    first = generate(effort, seed)
    remaining = set(SEEDED) - revealed_faults(grade(each_fault_alone(), first, 1))
    print("Faults left after the repair:", ", ".join(sorted(remaining)) or "none")
    print("The repaired versions are judged by new tests, from another seed.")
    second = generate(effort, seed + 1)
    grades = {
        "before": grade(five_versions(SEEDED), first, effort.repeats),
        "after": grade(five_versions(remaining), second, effort.repeats),
    }
    show_failures(grades)
    nets = simulate(grades, effort, seed, lax=True)
    show_mttf(nets)
    if folder:
        plots.plot_nets(simulate(grades, effort, seed, lax=False), folder)
    inputs = [*(case.arguments for case in first.tests), *uniform[: effort.failures // 5]]
    findings = net_findings(nets) + show_retries(inputs, effort, seed, folder)
    print_table(
        "Against the paper", ("the paper found that", "measured here", ""), findings, left=3
    )
    print("Every fault is seeded, and the five versions have one author.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw the figures there")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="too few tests to conclude much")
    options = parser.parse_args()
    logging.getLogger("ftguard").setLevel(logging.CRITICAL)  # the retries are counted instead
    try:
        if options.plots:
            options.plots.mkdir(parents=True, exist_ok=True)
        experiment(QUICK if options.quick else FULL, options.seed, options.plots)
    except (ValueError, OSError, ImportError) as error:
        print(f"lander: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
