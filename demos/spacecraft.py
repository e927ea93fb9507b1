"""McKay's transient error recovery on the real runtime, against two simpler designs.

Run it as `python demos/spacecraft.py`, which takes a few minutes; `--help` lists the sizes.
"""

import argparse
import statistics
import sys
from collections import Counter
from importlib.util import find_spec

from _spacecraft import attitude, benchmark, bursts
from _spacecraft.classes import CLASSES

from ftguard.faults import CampaignError, compare
from ftguard.reliability import FUTURE_SPACECRAFT, INTELSAT_VI, estimate
from ftguard.reports._terminal import print_table, progress_bar

WEATHER = {"single upsets": {}, "multiple-bit upsets": {"bits": 4}, "bursts of 5": {"burst": 5}}
CRASHED = ("crash", "hang")
PROCESSORS = {"Intelsat VI": INTELSAT_VI, "future craft": FUTURE_SPACECRAFT}
UPSETS_A_WORD_LINE = 2e-5
BURST_RATES = (0.003, 0.01, 0.03, 0.1, 0.2)


def run_designs(title, measure, compute=benchmark.advance, **options):
    reports = {}
    for name, design in benchmark.DESIGNS.items():
        with progress_bar(f"{name}, {title}") as progress:
            reports[name] = measure(design(compute), progress=progress, **options)
    return reports


def report_gains(work, weather, trials, seed):
    """What each design costs and gains, under real bit flips."""
    options = {"trials": trials, "seed": seed, **WEATHER[weather]}
    reports = run_designs(work, benchmark.measure, benchmark.WORK[work], **options)
    bare = reports["unprotected"]

    def row(label, cell):
        return [label, *map(cell, reports.values())]

    def count(*outcomes):
        return lambda report: sum(report.counts[outcome] for outcome in outcomes)

    def gain(outcome):
        return lambda report: "1" if report is bare else compare(bare, report, outcome=outcome)

    def crashes(report):
        comparison = compare(bare, report, outcome=CRASHED)
        if comparison.lower_bound or not comparison.gain:
            return "too few seen"
        return f"{1 / comparison.gain:.3g}"

    rows = [
        row("microseconds a run", lambda report: f"{report.seconds * 1e6:,.0f}"),
        row("times as long", lambda report: f"{compare(bare, report).slowdown:.3g}"),
        row("trials that ended right", count("masked", "recovered")),
        row("detected, and not recovered", count("detected")),
        row("crashed or hung", count(*CRASHED)),
        row("silently wrong", count("silent")),
        row("times fewer silent results a run", gain("silent")),
        row("times as many crashes a run", crashes),
    ]
    for label, processor in PROCESSORS.items():
        found = [estimate(report, processor, baseline=bare) for report in reports.values()]
        rows.append([f"{label}: share of the period used", *(f"{e.duty:.0%}" for e in found)])
        rows.append([f"{label}: mean days to a silent result", *(e.silent for e in found)])
        rows.append([f"{label}: mean days to any failure", *(e.unrecovered for e in found)])
    title = f"Real bit flips ({weather}) in {work}, {trials:,} trials each"
    print_table(title, ["", *reports], rows)


def report_techniques(weather, trials, seed):
    """Which technique catches what, in the line model."""
    reports = run_designs(weather, benchmark.explain, trials=trials, seed=seed, **WEATHER[weather])
    profiles = {name: recovery_profile(report) for name, report in reports.items()}
    catches = sorted(set().union(*profiles.values()))
    rows = [[catch, *(each[catch] for each in profiles.values())] for catch in catches]
    title = f"Recovery profile in the line model ({weather}): trials in which each technique acted"
    print_table(title, ["", *reports], rows)
    rows = [
        [label, *(report.labels[label] for report in reports.values())]
        for label in CLASSES.values()
        if any(report.labels[label] for report in reports.values())
    ]
    print_table("Catastrophes in the line model, by the thesis's classes", ["", *reports], rows)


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
        f"The attitude controller in the line model, {flights} flights of {seconds:g} s each. "
        f"Pointing is lost above {attitude.LIMIT} degrees."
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
    title = f"The full method when upsets never stop, in the line model: {cycles} cycles a rate"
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
    figure.suptitle(f"Flights in the line model; the dashed limit is {attitude.LIMIT} degrees")
    figure.savefig(path, dpi=110)


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--trials", type=positive, default=2000, help="real flips, for each design and work")
    add("--line-trials", type=positive, default=300, help="for each design, in the line model")
    add("--level", choices=["machine", "line"], help="only the gains, or only the line model")
    add("--flights", type=positive, default=10, help="for each design of the controller")
    add("--seconds", type=positive, default=20, help="the length of a flight")
    add("--cycles", type=positive, default=20, help="at each rate of unending upsets")
    add("--only", choices=["single", "multiple", "bursts"], help="one kind of upset")
    add("--seed", type=int, default=0)
    add("--plot", default="pointing.png", help="where the plot goes")
    options = parser.parse_args(arguments)
    weathers = [weather for weather in WEATHER if weather.startswith(options.only or "")]

    if options.level != "line":
        try:
            show_gains(weathers, options)
        except CampaignError as error:
            sys.exit(f"spacecraft: {error}\nFor the line model alone, give --level line.")
    if options.level != "machine":
        show_line_model(weathers, options)


def show_gains(weathers, options):
    for weather in weathers:
        if "burst" in WEATHER[weather]:
            print("Bursts exist in the line model only, so they have no measured gain.")
            continue
        for work in benchmark.WORK:
            report_gains(work, weather, options.trials, options.seed)
    print("Gains and days have their 95% intervals in brackets; more --trials narrow them.")
    print('A gain of "at least" means that no such failure was seen.')
    print("A design that needs over 100% of the period does not fit that processor.")


def show_line_model(weathers, options):
    for weather in weathers:
        report_techniques(weather, options.line_trials, options.seed)
    flown = report_flights(weathers, options.flights, options.seconds, options.seed)
    if options.only in (None, "bursts"):
        report_bursts(options.cycles, options.seed)
    print("The line model changes Python values between statements, and never the interpreter.")
    print("It shows how each technique works. It does not predict a gain.")
    if find_spec("matplotlib") is None:
        print('For a plot of the pointing error: pip install "ftguard[analysis]"')
    else:
        plot(flown, options.plot)
        print(f"The pointing error is plotted in {options.plot}")


if __name__ == "__main__":
    main()
