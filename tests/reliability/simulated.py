"""Failure data drawn from each model, by formulas written apart from the package's."""

import numpy as np

from ftguard.reliability import FailureCounts, FailureTimes, RemovalHistory

END = 100.0
TRUTH = {
    "goel-okumoto": {"a": 200, "b": 0.025},
    "jelinski-moranda": {"N": 200, "phi": 0.025},
    "musa-okumoto": {"b0": 60, "b1": 0.2},
    "delayed-s-shaped": {"a": 200, "b": 0.04},
    "gamma": {"a": 200, "b": 0.06, "c": 2.5},
    "weibull": {"a": 200, "b": 0.02, "c": 1.6},
    "inflection-s-shaped": {"a": 200, "b": 0.07, "c": 8},
    "shooman-constant": {"ET": 130, "rho": 12, "k": 0.002},
    "shooman-linear": {"ET": 130, "K": 24, "tau0": 9, "k": 0.002},
    "shooman-exponential": {"ET": 130, "alpha": 0.25, "k": 0.002},
}


def failure_times(model, random, size=1):
    scale, rate, *shape = TRUTH[model].values()
    scale *= size
    if model == "musa-okumoto":
        expected = scale * np.log1p(rate * END)
        times = np.expm1(random.uniform(0, expected, random.poisson(expected)) / scale) / rate
    elif model == "weibull":
        times = random.weibull(*shape, random.poisson(scale)) / rate
    elif model == "gamma":
        times = random.gamma(*shape, 1 / rate, random.poisson(scale))
    elif model == "inflection-s-shaped":
        shares = random.uniform(size=random.poisson(scale))
        times = np.log((1 + shape[0] * shares) / (1 - shares)) / rate
    else:
        faults = scale if model == "jelinski-moranda" else random.poisson(scale)
        times = random.gamma(2 if model == "delayed-s-shaped" else 1, 1 / rate, faults)
    return FailureTimes(np.sort(times[times < END]).tolist(), end=END)


def failure_counts(model, random, size=1):
    edges = END * np.linspace(0, 1, 21) ** 1.3
    counts, _ = np.histogram(failure_times(model, random, size).times, edges)
    return FailureCounts(edges[1:], counts)


def removal_history(model, random, size=1):
    p, tau = TRUTH[model], np.arange(9.0)
    if model == "shooman-constant":
        left = p["ET"] - p["rho"] * tau
    elif model == "shooman-linear":
        left = p["ET"] - p["K"] * tau * (1 - tau / (2 * p["tau0"]))
    else:
        left = p["ET"] * np.exp(-p["alpha"] * tau)
    hours = np.full(8, 150.0)
    failures = random.poisson(size * p["k"] * left[1:] * hours)
    return RemovalHistory(tau[1:], random.poisson(-size * np.diff(left)), hours, failures)


def truth(model, size=1):
    scaled = ("a", "N", "b0", "ET", "rho", "K")
    return {name: value * (size if name in scaled else 1) for name, value in TRUTH[model].items()}


CASES = [
    (model, draw)
    for model in TRUTH
    for draw in ([removal_history] if "shooman" in model else [failure_times, failure_counts])
]
