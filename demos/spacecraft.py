"""McKay's transient error recovery on the real runtime, against two simpler designs.

Run it as `python demos/spacecraft.py`, which takes a few minutes; `--help` lists the sizes.
"""

import argparse
import statistics
from collections import Counter
from importlib.util import find_spec

from _spacecraft import attitude, benchmark, bursts
from _spacecraft.classes import CLASSES

from ftguard.faults import compare
from ftguard.reliability import FUTURE_SPACECRAFT, INTELSAT_VI, estimate
from ftguard.reports._terminal import print_table, progress_bar

WEATHER = {"single upsets": {}, "multiple-bit upsets": {"bits": 4}, "bursts of 5": {"burst": 5}}
UNRECOVERED = ["silent", "crash", "hang", "detected"]
UPSETS_A_WORD_LINE = 2e-5
BURST_RATES = (0.003, 0.01, 0.03, 0.1, 0.2)


def report_benchmark(weather, trials, seed):
    reports = {}
    for name, design in benchmark.DESIGNS.items():
        with progress_bar(f"{name}, {weather}") as progress:
            reports[name] = benchmark.measure(
                design(), trials=trials, seed=seed, progress=progress, **WEATHER[weather]
            )
    bare = reports["unprotected"]

    def row(label, cell):
        return [label, *map(cell, reports.values())]

    def gain(outcome):
        return lambda report: "1" if report is bare else compare(bare, report, outcome=outcome)

    def days(processor):
        return lambda report: estimate(report, processor, baseline=bare).unrecovered

    def coverage(report):
        return f"{(report.counts['masked'] + report.counts['recovered']) / report.trials:.2%}"

    rows = [
        row("coverage: trials that ended right", coverage),
        row("lines a run", lambda report: f"{report.lines:,}"),
        row("times fewer unrecovered upsets a run", gain(UNRECOVERED)),
        row("times fewer silent ones", gain("silent")),
        row("mean days to catastrophe, Intelsat VI", days(INTELSAT_VI)),
        row("mean days to catastrophe, future spacecraft", days(FUTURE_SPACECRAFT)),
    ]
    print_table(f"The benchmark under {weather}, {trials:,} trials each", ["", *reports], rows)

    profiles = {name: recovery_profile(report) for name, report in reports.items()}
    catches = sorted(set().union(*profiles.values()))
    rows = [[catch, *(each[catch] for each in profiles.values())] for catch in catches]
    print_table("Recovery profile: trials in which each technique acted", ["", *reports], rows)
    rows = [
        row(label, lambda report, label=label: report.labels[label])
        for label in CLASSES.values()
        if any(report.labels[label] for report in reports.values())
    ]
    print_table("Catastrophes by the thesis's classes", ["", *reports], rows)


def recovery_profile(report):
    profile = Counter()
    for catch, trials in report.recovery_profile.items():
        profile[f"{catch.technique}: {catch.action}"] += trials
    return profile


def report_flights(weathers, flights, seconds, seed):
    rates = {
        name: UPSETS_A_WORD_LINE * attitude.live_words(design)
        for name, design in attitude.DESIGNS.items()
    }
    flown, rows = {}, []
    for weather in weathers:
        for name, design in attitude.DESIGNS.items():
            runs = flown[weather, name] = []
            with progress_bar(f"flying {name}, {weather}") as progress:
                for number in range(flights):
                    progress(number, flights)
                    upsets = {"seed": seed + number, **WEATHER[weather]}
                    runs.append(attitude.fly_apart(design, seconds, rates[name], **upsets))
            rows.append(
                [
                    weather,
                    name,
                    f"{statistics.mean(run.upsets for run in runs):.1f}",
                    sum(run.worst > attitude.LIMIT for run in runs),
                    sum(run.crashed for run in runs),
                    sum(run.restarts for run in runs),
                    f"{max(run.worst for run in runs):.2g}",
                ]
            )
    header = ["", "", "upsets a flight", "lost pointing", "crashed", "restarts", "worst error"]
    title = (
        f"The attitude controller, {flights} flights of {seconds:g} s each. Pointing is lost above "
        f"{attitude.LIMIT} degrees. Each design is hit in proportion to its lines x live words."
    )
    print_table(title, header, rows, left=2)
    return flown


def report_bursts(cycles, seed):
    rows = []
    for rate in BURST_RATES:
        found = bursts.outcomes(rate, cycles, seed)
        rows.append(
            [f"1 in {1 / rate:.0f} lines", found["right"], found["restart"], found["wrong"]]
        )
    title = f"The full method when upsets never stop: {cycles} cycles of the benchmark at each rate"
    print_table(title, ["upsets", "ended right", "needed a restart", "wrong or crashed"], rows)


def plot(flown, path):
    from matplotlib.figure import Figure

    weathers = list(dict.fromkeys(weather for weather, _ in flown))
    figure = Figure(figsize=(11, 0.8 + 2.4 * len(weathers)), layout="constrained")
    grid = figure.subplots(len(weathers), 3, sharex=True, sharey=True, squeeze=False)
    for weather, axes in zip(weathers, grid, strict=True):
        for name, axis in zip(attitude.DESIGNS, axes, strict=True):
            runs = flown[weather, name]
            for run in runs:
                colour = "#d55e00" if run.worst > attitude.LIMIT else "#0072b2"
                axis.semilogy(*zip(*run.errors, strict=True), color=colour, linewidth=0.8)
            lost = sum(run.worst > attitude.LIMIT for run in runs)
            axis.axhline(attitude.LIMIT, color="black", linestyle="--", linewidth=0.8)
            axis.set_title(f"{name}, {weather}: {lost} of {len(runs)} lost", fontsize=10)
            axis.set_ylim(1e-5, 30)
    figure.supxlabel("seconds")
    figure.supylabel("pointing error in degrees")
    figure.suptitle(f"One line for each flight; the dashed limit is {attitude.LIMIT} degrees")
    figure.savefig(path, dpi=110)


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--trials", type=positive, default=1000, help="for each design of the benchmark")
    add("--flights", type=positive, default=10, help="for each design of the controller")
    add("--seconds", type=positive, default=20, help="the length of a flight")
    add("--cycles", type=positive, default=20, help="at each rate of unending upsets")
    add("--only", choices=["single", "multiple", "bursts"], help="one kind of upset")
    add("--seed", type=int, default=0)
    add("--plot", default="pointing.png", help="where the plot goes")
    options = parser.parse_args(arguments)
    weathers = [weather for weather in WEATHER if weather.startswith(options.only or "")]

    for weather in weathers:
        report_benchmark(weather, options.trials, options.seed)
    flown = report_flights(weathers, options.flights, options.seconds, options.seed)
    if options.only in (None, "bursts"):
        report_bursts(options.cycles, options.seed)
    print('A gain of "at least" means that no such failure was seen; more --trials raise it.')
    print("These are models on the level of Python statements and values, not tests of hardware.")
    if find_spec("matplotlib") is None:
        print('For a plot of the pointing error: pip install "ftguard[analysis]"')
    else:
        plot(flown, options.plot)
        print(f"The pointing error is plotted in {options.plot}")


if __name__ == "__main__":
    main()
