"""`ftguard redundancy SCHEME ...`"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from statistics import fmean
from typing import Any

from ftguard.cli._data_options import add_file, add_output, file_options, number, show
from ftguard.faults._intervals import clopper_pearson
from ftguard.reliability._checks import positive, probability
from ftguard.reliability._lifetimes import Lifetime, constant_rate, nmr_simplex, parallel, tmr
from ftguard.reliability._net import simulate_net
from ftguard.reliability._numerics import count_distribution
from ftguard.reliability._readers.reading import collected_readings
from ftguard.reliability._readers.versions import read_execution_times, read_failure_table
from ftguard.reliability._redundancy import (
    Unreachable,
    cheapest_recovery_block,
    n_version_failure,
    recovery_block_failure,
)
from ftguard.reliability._standby import standby
from ftguard.reports import _redundancy as view
from ftguard.reports._figures import Document
from ftguard.reports._reliability_plots import plot_bars, plot_lines, plot_net

_MOST_VERSIONS = 99
_BY_VERSIONS = ("Versions (count)", "Probability of failure (per call)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    schemes = parser.add_subparsers(metavar="SCHEME", required=True)

    def scheme(name: str, run: Callable[..., int], summary: str) -> argparse.ArgumentParser:
        added = schemes.add_parser(name, help=summary, description=summary)
        added.set_defaults(scheme=run)
        add_output(added, name)
        return added

    numbers: dict[str, Any] = {"type": number, "nargs": "+"}
    block = scheme("recovery-block", _recovery_block, "a primary, alternates and their test")
    vote = scheme("n-version", _n_version, "a vote among independent versions")
    for each in (block, vote):
        each.add_argument("e", metavar="E", **numbers, help="each version's chance of failure")
        each.add_argument("--target", type=number, help="the failure probability to reach")
    block.add_argument("--t1", **numbers, default=[0], help="the test accepts a wrong result (0)")
    block.add_argument("--t2", **numbers, default=[0], help="the test rejects a right result (0)")
    block.add_argument("--costs", **numbers, default=[1], help="of each version, for --target (1)")
    block.add_argument("--first-order", action="store_true", help="the textbook's approximation")
    vote.add_argument("--voter-failure", type=number, default=0, help="per call (0)")
    vote.add_argument("--common-mode", type=number, default=0, help="all fail at once (0)")

    spares = scheme("standby", _standby, "modules that take over in turn, back to the primary")
    spares.add_argument("rates", metavar="RATE", **numbers, help="each module's, per step")
    spares.add_argument("--coverage", type=number, default=1, help="share of failures noticed (1)")
    spares.add_argument("--discrete", action="store_true", help="count time in whole steps")
    copies = scheme("compare", _compare, "one part against parallel, TMR and TMR-simplex")
    copies.add_argument("rate", metavar="RATE", type=number, help="the part's failure rate")
    for each, unit in ((spares, "steps"), (copies, "time units")):
        each.add_argument("--time", **numbers, default=[], help="times at which to give R(t)")
        each.add_argument("--unit", default=unit, help=f"the name of the unit of time ({unit})")

    table = scheme("table", _table, "correlated failures, from which version failed which test")
    add_file(table, "a row for each test and a column for each version").add_argument(
        "--failed", type=int, choices=(0, 1), help="the digit that marks a failure (1)"
    )
    table.add_argument("--size", type=int, help="vote among this many, drawn at random (all)")
    net = scheme("net", _net, "MTTF against deadline, from measured execution times")
    add_file(net, "a column of times for each version, and inf for a wrong answer").add_argument(
        "--unit", default="seconds", help="of columns that name none (seconds)"
    )
    net.add_argument("--deadline", **numbers, help="in seconds (across the measured times)")
    net.add_argument("--correlation", **numbers, default=[0, 0.1, 0.3, 1], help="K (0 0.1 0.3 1)")
    net.add_argument("--runs", type=int, default=100_000, help="passes of the net (100000)")
    net.add_argument("--seed", type=int, default=0, help="(0)")
    for each in (table, net):
        each.add_argument("--versions", nargs="+", metavar="COLUMN", help="the columns to use")
    for each in (vote, table, net):
        each.add_argument("--quorum", type=int, help="right answers needed (a majority)")


def run(arguments: argparse.Namespace) -> int:
    return int(arguments.scheme(arguments))


def _described(failure: Any) -> Document:
    return {**asdict(failure), "total": failure.total}


def _recovery_block(arguments: argparse.Namespace) -> int:
    e = arguments.e
    t1, t2, costs = (
        given * len(e) if len(given) == 1 else given
        for given in (arguments.t1, arguments.t2, arguments.costs)
    )
    document = _described(recovery_block_failure(e, t1, t2, first_order=arguments.first_order))
    sizes = range(1, len(e) + 1)
    rows = document["by_versions"] = [
        _described(recovery_block_failure(e[:n], t1[:n], t2[:n], first_order=arguments.first_order))
        for n in sizes
    ]
    if (target := arguments.target) is not None:
        document["target"] = target
        try:
            best = cheapest_recovery_block(e, t1, t2, target=target, costs=costs)
        except Unreachable as error:
            document["unreachable"] = str(error)
        else:
            chosen = {"versions": [index + 1 for index in best.versions], "cost": best.cost}
            document["cheapest"] = chosen | _described(best.failure)
    lines = {key: [row[key] for row in rows] for key in ("total", "wrong", "exhausted")}
    lines = {key: line for key, line in lines.items() if key == "total" or any(line)}
    show(
        arguments,
        document,
        view.print_recovery_block,
        lambda path: plot_lines(path, *_BY_VERSIONS, sizes, {"Recovery block": lines}),
    )
    return int("unreachable" in document)


def _n_version(arguments: argparse.Namespace) -> int:
    def vote(e: list[float], quorum: int | None = None) -> Document:
        shared = {"voter_failure": arguments.voter_failure, "common_mode": arguments.common_mode}
        return {"versions": len(e), **_described(n_version_failure(e, quorum, **shared))}

    document, mean = vote(arguments.e, arguments.quorum), fmean(arguments.e)
    sizes = range(1, 10, 2)
    document |= {"mean_e": mean, "by_versions": [vote([mean] * n) for n in sizes]}
    if arguments.target is not None:
        target = probability("--target", arguments.target)
        odd = range(1, _MOST_VERSIONS + 1, 2)
        needed = next((n for n in odd if vote([mean] * n)["total"] <= target * (1 + 1e-12)), None)
        document |= {"target": target, "versions_needed": needed, "searched": _MOST_VERSIONS}
    rows = document["by_versions"]
    lines = {"total": [row["total"] for row in rows]}
    if arguments.common_mode or arguments.voter_failure:
        lines["no quorum alone"] = [row["no_quorum"] for row in rows]
    title = f"Majority of versions that each fail with {mean:.4g}"
    show(
        arguments,
        document,
        view.print_n_version,
        lambda path: plot_lines(path, *_BY_VERSIONS, sizes, {title: lines}),
    )
    return int(document.get("versions_needed", 0) is None)


def _standby(arguments: argparse.Namespace) -> int:
    systems = {
        f"{n} module{'s' * (n > 1)}": standby(
            arguments.rates[:n], coverage=arguments.coverage, discrete=arguments.discrete
        )
        for n in range(1, len(arguments.rates) + 1)
    }
    return _show_lifetimes(arguments, f"Standby with coverage {arguments.coverage:g}", systems)


def _compare(arguments: argparse.Namespace) -> int:
    part = constant_rate(positive("RATE", arguments.rate))
    systems = {
        "one part": part,
        "two in parallel": parallel(part, part),
        "TMR": tmr(part),
        "TMR-simplex": nmr_simplex(part),
    }
    return _show_lifetimes(arguments, f"Parts that fail at a rate of {arguments.rate:g}", systems)


def _show_lifetimes(
    arguments: argparse.Namespace, title: str, systems: Mapping[str, Lifetime]
) -> int:
    rows = [
        {
            "system": name,
            "mttf": system.mttf,
            "reliability": [system.reliability(t) for t in arguments.time],
            "unreliability": [system.unreliability(t) for t in arguments.time],
        }
        for name, system in systems.items()
    ]

    def plot(path: str) -> None:
        means = [system.mttf for system in systems.values() if system.mttf < 1e300] or [1.0]
        first, last = min(means) / 100, 4 * max(means)
        wide = max(means) > 10 * min(means)
        shares = [step / 200 for step in range(201)]
        ts = [first * math.pow(last / first, s) if wide else last * s for s in shares]
        lines = {name: [system.reliability(t) for t in ts] for name, system in systems.items()}
        labels = (f"Time ({arguments.unit})", "R(t) (probability of no failure)")
        plot_lines(path, *labels, ts, {title: lines}, curves=True)

    document = {"title": title, "unit": arguments.unit, "times": arguments.time, "systems": rows}
    show(arguments, document, view.print_lifetimes, plot)
    return 0


def _table(arguments: argparse.Namespace) -> int:
    with collected_readings() as readings:
        table = read_failure_table(
            arguments.file,
            failed=arguments.failed,
            versions=arguments.versions,
            **file_options(arguments),
        )
    confidence = arguments.confidence
    vote = table.vote(arguments.quorum, size=arguments.size, confidence=confidence)
    document = {
        "tests": table.tests,
        "rates": table.rates,
        "correlations": [{"versions": pair, "r": r} for pair, r in table.correlations.items()],
        "histogram": table.histogram,
        "independence": asdict(table.independence()),
        "vote": asdict(vote),
        "confidence": confidence,
    }

    def plot(path: str) -> None:
        chances = count_distribution((rate, 1 - rate) for rate in table.rates.values())
        shown = range(max(n for n, tests in enumerate(table.histogram) if tests) + 1)
        bars: dict[str, list[float]] = {
            "observed": [table.histogram[n] for n in shown],
            "if independent": [table.tests * chances[n] for n in shown],
        }
        labels = ("Versions that failed together (count)", "Tests (count)")
        shares = (clopper_pearson(table.histogram[n], table.tests, confidence) for n in shown)
        spans = {"observed": [(low * table.tests, high * table.tests) for low, high in shares]}
        title = f"Coincident failures, with {100 * confidence:g}% intervals"
        plot_bars(path, title, *labels, list(map(str, shown)), bars, spans)

    show(arguments, document, view.print_failure_table, plot, readings)
    return 0


def _net(arguments: argparse.Namespace) -> int:
    with collected_readings() as readings:
        times = read_execution_times(
            arguments.file,
            unit=arguments.unit,
            versions=arguments.versions,
            **file_options(arguments),
        )
    result = simulate_net(
        times,
        deadlines=arguments.deadline,
        correlations=arguments.correlation,
        quorum=arguments.quorum,
        runs=arguments.runs,
        confidence=arguments.confidence,
        seed=arguments.seed,
    )
    document = asdict(result)
    names = ("mttf", "low", "high", "failures", "wrong_answers")
    by_factor = {name: document.pop(name) for name in names}
    by_factor["timing_failures"] = result.timing_failures
    document["success_correlations"] = [
        {"versions": pair, "r": r} for pair, r in result.success_correlations.items()
    ]
    document["curves"] = [
        {"correlation": factor, **{name: values[factor] for name, values in by_factor.items()}}
        for factor in document.pop("correlations")
    ]
    show(arguments, document, view.print_net, lambda path: plot_net(result, path), readings)
    return 0
