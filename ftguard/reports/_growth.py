"""The view of fitted growth models."""

from __future__ import annotations

from collections.abc import Mapping

from ftguard.reliability._failures import Failures, FailureTimes, RemovalHistory, laplace_trend
from ftguard.reliability._fit import Fit, Ranking
from ftguard.reports._figures import Document, figure, print_line, span
from ftguard.reports._terminal import print_table

_REJECTED = 0.05
_PARAMETER_UNITS = {
    **dict.fromkeys(("a", "N", "ET"), "faults"),
    **dict.fromkeys(("b", "b1", "phi", "alpha"), "1/{unit}"),
    **dict.fromkeys(("rho", "K"), "faults/{unit}"),
    "b0": "failures",
    "c": "-",
    "tau0": "{unit}",
    "k": "1/{run_unit}",
}


def _kind(data: Failures) -> str:
    if isinstance(data, RemovalHistory):
        return "removal history"
    return "times" if isinstance(data, FailureTimes) else "counts"


def nothing_fits(data: Failures, ranking: Ranking) -> str:
    """Says what was read too, since a misread file is a likely cause."""
    models: dict[str, list[str]] = {}
    for model, reason in ranking.refused.items():
        models.setdefault(reason, []).append(model)
    reasons = "; ".join(f"{', '.join(names)}: {reason}" for reason, names in models.items())
    return (
        f"no model has a finite estimate for {data.total} failures in {figure(data.end)} "
        f"{data.unit or 'time units'}, read as {_kind(data)}. {reasons}. "
        "If that is not what the file holds, give --kind or --column; if it is, test for longer"
    )


def describe_growth(
    ranking: Ranking, confidence: float, target: Mapping[str, float], mission: float | None
) -> Document:
    data = ranking.best.data
    trend = laplace_trend(data)

    def described(fit: Fit) -> Document:
        names = (*fit.parameters, "remaining_faults", "intensity", "mttf")
        return {
            "model": fit.model,
            "parameters": fit.parameters,
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "goodness_of_fit": fit.goodness_of_fit,
            "remaining_faults": fit.remaining_faults,
            "intensity": fit.intensity,
            "mttf": fit.mttf,
            "intervals": {name: fit.interval(name, confidence) for name in names},
            **({} if mission is None else {"reliability": fit.reliability(mission)}),
            **({"testing_needed": fit.testing_needed(**target)} if target else {}),
        }

    return {
        "data": {
            "kind": _kind(data),
            "failures": data.total,
            "end": data.end,
            "unit": data.unit,
            "run_unit": data.run_unit if isinstance(data, RemovalHistory) else data.unit,
        },
        "trend": {"statistic": trend.statistic, "p_value": trend.p_value, "verdict": trend.verdict},
        "method": ranking.best.method,
        "confidence": confidence,
        "mission": mission,
        "target": dict(target),
        "fits": [described(fit) for fit in ranking.fits],
        "refused": dict(ranking.refused),
        "warnings": _fit_warnings(ranking),
    }


def _fit_warnings(ranking: Ranking) -> list[str]:
    best, tests = ranking.best, {fit.model: fit.goodness_of_fit for fit in ranking.fits}
    if all(p is None for p in tests.values()):
        return ["The failures are too few to test the fit, so these forecasts are only a guess."]
    passing = [model for model, p in tests.items() if p is not None and p >= _REJECTED]
    if not passing:
        tested = "" if None not in tests.values() else " that could be tested"
        return [
            f"No model{tested} fits these data (p below {_REJECTED}): the failures are more uneven "
            "than any allows, as when testing effort varies. Do not trust the forecasts, and "
            "expect the intervals to be too narrow."
        ]
    if best.goodness_of_fit is not None and best.model not in passing:
        return [f"{best.model} ranks first but does not fit. These do: {', '.join(passing)}."]
    return []


def _verdict(p_value: float | None) -> str:
    if p_value is None:
        return "too few data"
    shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.2g}"
    return f"{'rejected' if p_value < _REJECTED else 'not rejected'} (p {shown})"


def print_growth(document: Document) -> None:
    data, trend, fits = document["data"], document["trend"], document["fits"]
    unit, run_unit = (data[key] or "time units" for key in ("unit", "run_unit"))
    interval = f"{100 * document['confidence']:g}% interval"
    print_line(
        f"{data['failures']} failures in {figure(data['end'])} {unit}, read as {data['kind']}."
    )
    print(
        f"Laplace trend test: {trend['verdict']} "
        f"(u = {trend['statistic']:.2f}, p = {trend['p_value']:.2g})."
    )
    if trend["verdict"] != "growth":
        print("Failures are not clearly thinning out, so do not stop testing on these forecasts.")
    for warning in document["warnings"]:
        print(warning)
    print()
    print_table(
        f"Models by {document['method']}, best first",
        ("model", "log-likelihood", "AIC", "above best", "goodness of fit"),
        [
            (
                fit["model"],
                *(f"{fit[key]:.2f}" for key in ("log_likelihood", "aic")),
                f"{abs(fit['aic'] - fits[0]['aic']):.2f}",
                _verdict(fit["goodness_of_fit"]),
            )
            for fit in fits
        ],
    )
    print_table(
        "Parameters",
        ("model", "name", "unit", "estimate", interval),
        [
            (
                "" if place else fit["model"],
                name,
                _PARAMETER_UNITS[name].format(unit=unit, run_unit=run_unit),
                figure(value),
                span(fit["intervals"][name]),
            )
            for fit in fits
            for place, (name, value) in enumerate(fit["parameters"].items())
        ],
        left=3,
    )
    print_table(
        "Now",
        ("model", "faults left", interval, f"MTTF ({run_unit})", interval),
        [
            (
                fit["model"],
                figure(fit["remaining_faults"], digits=4),
                span(fit["intervals"]["remaining_faults"]),
                figure(fit["mttf"], digits=4),
                span(fit["intervals"]["mttf"]),
            )
            for fit in fits
        ],
    )
    columns = {
        "reliability": f"R({figure(document['mission'])} {run_unit}) now",
        "testing_needed": f"more testing to reach the target ({unit})",
    }
    if asked := [key for key in columns if key in fits[0]]:
        rows = [(fit["model"], *(figure(fit[key], "never") for key in asked)) for fit in fits]
        print_table("Outlook", ("model", *(columns[key] for key in asked)), rows)
    for model, reason in document["refused"].items():
        print(f"{model} has no finite estimate: {reason}.")
