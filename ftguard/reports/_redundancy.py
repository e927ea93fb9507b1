"""The views of recovery blocks, votes, standby, failure tables and the real-time net."""

from __future__ import annotations

from statistics import fmean

from ftguard.reports._figures import Document, figure, span
from ftguard.reports._terminal import print_table


def print_recovery_block(document: Document) -> None:
    keys = ("wrong", "exhausted", "total")
    print_table(
        "Recovery block: probability of failure per call",
        ("versions", "wrong result", "exhausted", "total"),
        [(n, *(figure(row[k]) for k in keys)) for n, row in enumerate(document["by_versions"], 1)],
    )
    if cheapest := document.get("cheapest"):
        print(
            f"Cheapest way to {document['target']:g} or less: versions "
            f"{', '.join(map(str, cheapest['versions']))} in that order, at a cost of "
            f"{cheapest['cost']:g}. They fail with {figure(cheapest['total'])}."
        )
    elif "unreachable" in document:
        print(f"Target missed: {document['unreachable']}.")


def print_n_version(document: Document) -> None:
    keys = ("no_quorum", "common_mode", "voter", "total")

    def table(title: str, rows: list[Document]) -> None:
        print_table(
            f"{title}: probability of failure per call",
            ("quorum", "no quorum", "common mode", "voter", "total"),
            [(f"{r['quorum']} of {r['versions']}", *(figure(r[k]) for k in keys)) for r in rows],
        )

    table("These versions", [document])
    table(
        f"Majorities of versions that each fail with {document['mean_e']:.4g}",
        document["by_versions"],
    )
    if (target := document.get("target")) is None:
        return
    if needed := document["versions_needed"]:
        print(f"Versions needed for {target:g} or less: {needed}.")
    else:
        print(f"Target missed: no majority of up to {document['searched']} reaches {target:g}.")
        if document["mean_e"] >= 0.5:
            print("A vote helps only if E, each version's chance of failure, is below 0.5.")
        elif (shared := document["common_mode"] + document["voter"]) >= target:
            print(f"The common mode and the voter alone fail with {figure(shared)}.")


def print_lifetimes(document: Document) -> None:
    unit, times = document["unit"], document["times"]
    columns = [f"{name}({t:g} {unit})" for t in times for name in ("R", "1 - R")]
    print_table(
        document["title"],
        ("system", f"MTTF ({unit})", *columns),
        [
            (
                row["system"],
                figure(row["mttf"]),
                *(
                    figure(row[k][i])
                    for i in range(len(times))
                    for k in ("reliability", "unreliability")
                ),
            )
            for row in document["systems"]
        ],
    )


def print_failure_table(document: Document) -> None:
    names, vote, test = list(document["rates"]), document["vote"], document["independence"]
    pairs = {frozenset(pair["versions"]): pair["r"] for pair in document["correlations"]}
    print_table(
        f"{len(names)} versions on {document['tests']} tests: failure rates, and correlations",
        ("version", "failures per test", *(f"with {n}" for n in range(1, len(names) + 1))),
        [
            (
                f"{place} {name}",
                figure(document["rates"][name], digits=4),
                *(figure(pairs.get(frozenset((name, other))), digits=2) for other in names),
            )
            for place, name in enumerate(names, 1)
        ],
    )
    print_table(
        f"A vote of {vote['quorum']} of {vote['size']}: probability of failure per test",
        ("observed", f"{100 * document['confidence']:g}% interval", "if independent"),
        [(figure(vote["observed"]), span(vote["interval"]), figure(vote["independent"]))],
        left=0,
    )
    print(
        f"Two or more versions failed on {test['observed']} tests; independence predicts "
        f"{test['expected']:.4g} (z = {test['z']:.2f}, p = {test['p_value']:.2g})."
    )
    rejected = test["p_value"] < 1 - document["confidence"]
    print(f"Independence is {'rejected' if rejected else 'not rejected by this test'}.")


def print_net(document: Document) -> None:
    def cell(curve: Document, i: int) -> str:
        bounds = span((curve["low"][i], curve["high"][i]))
        mttf = curve["mttf"][i]
        return bounds if mttf is None else f"{figure(mttf, digits=4)} ({bounds})"

    curves, deadlines = document["curves"], document["deadlines"]
    print_table(
        f"MTTF (seconds) of {document['quorum']} of {len(document['versions'])} versions, with "
        f"{100 * document['confidence']:g}% intervals, from {document['runs']} runs",
        ("deadline (seconds)", *(f"K = {curve['correlation']:g}" for curve in curves)),
        [(figure(d, digits=4), *(cell(c, i) for c in curves)) for i, d in enumerate(deadlines)],
        left=0,
    )
    shares = {
        f"K = {curve['correlation']:g}": [
            figure(runs / document["runs"], digits=3)
            for runs in (curve["wrong_answers"], *curve["timing_failures"])
        ]
        for curve in curves
    }
    causes = ["wrong answers, at any deadline", *(f"too late for {d:.4g} s" for d in deadlines)]
    print_table(
        "Why votes fail: probability per vote",
        ("cause", *shares),
        zip(causes, *shares.values(), strict=True),
    )
    _print_measured_correlation(document)


def _print_measured_correlation(document: Document) -> None:
    rows = []
    for at, factor in enumerate(document["matching_correlation"]):
        found = [r for pair in document["success_correlations"] if (r := pair["r"][at]) is not None]
        if found:
            figures = (fmean(found), min(found), max(found), factor)
            deadline = figure(document["deadlines"][at], digits=4)
            rows.append((deadline, len(found), *(f"{each:.2f}" for each in figures)))
    if not rows:
        print("No two versions both succeed and fail at a deadline, so K cannot be measured.")
        return
    print_table(
        "Measured correlation of success between pairs of versions, and the K that matches it",
        ("deadline (seconds)", "pairs", "mean r", "least", "most", "K"),
        rows,
        left=0,
    )
