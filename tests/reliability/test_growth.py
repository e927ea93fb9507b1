import math
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ftguard.reliability import (
    FailureCounts,
    FailureTimes,
    NoEstimate,
    RemovalHistory,
    Shooman,
    fit,
    laplace_trend,
    rank_models,
    read_failures,
)
from tests.reliability import simulated

METHODS = ("mle", "moments", "least-squares")


def printed(text):
    """Equal to `text` within one unit of its last digit."""
    figures, _, exponent = text.partition("e")
    return approx(float(text), abs=10.0 ** (int(exponent or 0) - len(figures.partition(".")[2])))


@pytest.mark.parametrize(
    ("name", "end", "model", "values"),
    [
        ("ntds", None, "goel-okumoto", {"a": "33.99", "b": "0.00579"}),
        ("ntds", None, "jelinski-moranda", {"N": "31.2159", "phi": "0.006849"}),
        ("musa_sys1", None, "goel-okumoto", {"a": "142.880914", "b": "3.4203784e-5"}),
        ("musa_sys1", None, "goel-okumoto", {"aic": "1953.61"}),
        ("musa_sys1", None, "jelinski-moranda", {"N": "141.902892", "phi": "3.4966516e-5"}),
        ("musa_sys1", None, "jelinski-moranda", {"aic": "1950.53"}),
        ("musa_sys1", None, "delayed-s-shaped", {"aic": "2075.15"}),
        ("musa_sys1", 91208, "musa-okumoto", {"b0": "42.3", "b1": "0.000262"}),
        ("tohma", None, "goel-okumoto", {"a": "497.29", "b": "0.0308", "log": "-359.8777"}),
    ],
)
def test_published_estimates(reference_data, name, end, model, values):
    found = fit(read_failures(reference_data / f"{name}.csv", end), model)
    every = {**found.parameters, "aic": found.aic, "log": found.log_likelihood}
    assert {key: every[key] for key in values} == {k: printed(v) for k, v in values.items()}


def test_published_forecasts(reference_data):
    found = fit(read_failures(reference_data / "musa_sys1.csv"))
    assert found.expected_failures(4116) == approx(0.9036154, abs=2e-7)
    assert found.testing_needed(reliability=0.9, mission=600) == printed("8263.14")


@pytest.mark.parametrize("model", ["goel-okumoto", "musa-okumoto"])
def test_daily_sys1_has_no_estimate(reference_data, model):
    with pytest.raises(NoEstimate, match=r"do not thin out.*finds decay"):
        fit(read_failures(reference_data / "musa_sys1_daily.csv"), model)


@pytest.mark.parametrize("name", ["lyu_csr1", "lyu_j3", "musa_sys2"])
def test_other_public_data_fit_every_model(reference_data, name):
    assert len(rank_models(read_failures(reference_data / f"{name}.csv")).fits) == 7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "draw"), simulated.CASES)
def test_known_parameters_are_recovered(model, draw, method):
    size = 30 if draw is simulated.failure_times else 100
    found = fit(draw(model, np.random.default_rng(0), size), model, method)
    for name, value in simulated.truth(model, size).items():
        low, high = found.interval(name, 0.999)
        assert 0.7 * value < low < value < high < 1.4 * value


def coverage(model, draw, method, samples):
    random, hits = np.random.default_rng(0), Counter()
    for _ in range(samples):
        for name, (low, high) in fit(draw(model, random), model, method).intervals.items():
            hits[name] += low <= simulated.TRUTH[model][name] <= high
    return {name: count / samples for name, count in hits.items()}


@pytest.mark.parametrize(
    ("model", "draw", "method"),
    [
        ("jelinski-moranda", simulated.failure_counts, "moments"),
        ("goel-okumoto", simulated.failure_times, "least-squares"),
        ("shooman-exponential", simulated.removal_history, "least-squares"),
    ],
)
def test_intervals_mostly_cover(model, draw, method):
    assert min(coverage(model, draw, method, 40).values()) > 0.85


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "draw"), simulated.CASES)
def test_intervals_cover_95_percent(model, draw, method):
    samples, slack = 1000, 0.025
    if "c" in simulated.TRUTH[model]:  # a third parameter takes far longer
        samples, slack = 300 if method == "mle" else 400, 0.04
    shares = coverage(model, draw, method, samples)
    print(model, draw.__name__, method, shares)
    assert shares == approx(dict.fromkeys(shares, 0.95), abs=slack)


@pytest.fixture(scope="module")
def times():
    return simulated.failure_times("goel-okumoto", np.random.default_rng(1))


def test_likelihood_intervals_match_a_direct_profile(times):
    from scipy.optimize import minimize_scalar

    found, n, total = fit(times), times.total, sum(times.times)
    for a in found.interval("a"):
        best = minimize_scalar(
            lambda b, a=a: b * total - n * math.log(a * b) - a * math.expm1(-b * times.end),
            bounds=(0.001, 0.1),
            options={"xatol": 1e-9},
        )
        assert 2 * (found.log_likelihood + best.fun) == approx(3.8415, abs=0.01)


def test_targets_are_met_exactly_when_promised(times):
    for found in rank_models(times).fits:
        wanted = 5 * found.mttf
        assert found.mttf_at(times.end + found.testing_needed(mttf=wanted)) == approx(wanted)
        assert found.testing_needed(mttf=found.mttf / 2) == 0
        assert found.testing_needed(reliability=found.reliability(2), mission=2) == approx(
            0, abs=1e-6
        )
        assert found.found_by(times.end) == approx(times.total, rel=0.01)
        low, high = found.interval("mttf")
        assert low < found.mttf < high
        more = found.testing_needed(remaining_faults=1)
        if found.model == "musa-okumoto":
            assert more == found.interval("remaining_faults")[0] == math.inf
        else:
            assert found.remaining_faults - found.expected_failures(more) == approx(1)


def test_a_target_met_before_the_peak_does_not_count():
    ends = np.arange(1, 9)
    rising = np.diff(1e5 * (1 - (1 + ends / 20) * np.exp(-ends / 20)), prepend=0).round()
    found = fit(FailureCounts(ends, rising), "delayed-s-shaped")
    assert found.testing_needed(mttf=0.99 * found.mttf) > 20


def test_ranking_finds_the_model_behind_the_data():
    for model in ("musa-okumoto", "delayed-s-shaped"):
        data = simulated.failure_times(model, np.random.default_rng(0), 3)
        first, second, *_ = rank_models(data).fits
        assert model == first.model or (model, first.model) == (second.model, "gamma")  # c = 2
    history = simulated.removal_history("shooman-linear", np.random.default_rng(0), 10)
    best = rank_models(history).best
    model = Shooman("linear", best.parameters)
    assert (best.mttf, best.reliability(5)) == approx((model.mttf(8), model.reliability(5, 8)))
    assert best.testing_needed(mttf=1e3) == math.inf


def test_weak_growth_leaves_the_interval_open():
    data = FailureTimes([1, 3, 4, 8, 11, 15, 20], end=24)
    for method in METHODS:
        assert fit(data, method=method).intervals["a"][1] == math.inf


def test_every_fault_may_be_found():
    found = fit(FailureTimes([1, 2, 4, 9], end=500), "jelinski-moranda")
    assert (found.parameters["N"], found.remaining_faults, found.mttf) == (4, 0, math.inf)


def test_a_fit_survives_pickle(times):
    found = fit(times)
    assert pickle.loads(pickle.dumps(found)).intervals == found.intervals
    assert "goel-okumoto by mle: a=" in repr(found)


def history(removed, failures, runs=(9, 9, 9, 9)):
    return RemovalHistory([1, 2, 3, 4], removed, runs, failures)


@pytest.mark.parametrize(
    ("data", "model", "reason"),
    [
        (FailureTimes([1, 2, 3, 4]), "goel-okumoto", "constant failure rate"),
        (FailureTimes([1, 2, 3, 4]), "jelinski-moranda", "constant failure rate"),
        (FailureTimes([7, 8, 9, 10]), "delayed-s-shaped", "rises steadily"),
        (FailureTimes([0, 1, 2, 9]), "delayed-s-shaped", "time 0"),
        (FailureTimes([0, 0], end=1), "jelinski-moranda", "time 0"),
        (FailureTimes([1], end=9), "goel-okumoto", "two or more"),
        (FailureCounts([1], [9]), "goel-okumoto", "one interval"),
        (FailureCounts([1, 2, 3], [9, 0, 0]), "goel-okumoto", "very start"),
        (FailureCounts([1, 2, 3], [9, 0, 0]), "musa-okumoto", "very start"),
        (FailureCounts([1, 2, 3, 4], [9, 1, 0, 0]), "gamma", "three with failures"),
        (FailureCounts([1, 2, 3, 4], [2, 8, 18, 32]), "weibull", "endless faults"),
        (FailureTimes([0, 1, 2, 9]), "gamma", "time 0"),
        (history([5, 5, 5, 5], [4, 5, 6, 7]), "shooman-constant", "do not thin out"),
        (history([5, 5, 6, 7], [9, 7, 5, 3]), "shooman-linear", "does not slow"),
        (history([9, 0, 0, 0], [2, 0, 0, 0]), "shooman-linear", "very start"),
        (history([0, 0, 0, 0], [9, 7, 5, 3]), "shooman-linear", "no error"),
        (history([5] * 4, [9, 0, 0, 0], [1, 0, 0, 0]), "shooman-constant", "two or more builds"),
    ],
)
def test_data_without_a_finite_estimate_are_refused(data, model, reason):
    with pytest.raises(NoEstimate, match=reason):
        fit(data, model)
    with pytest.raises(NoEstimate, match=reason):
        _ = rank_models(data, [model]).best


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 40), min_size=2, max_size=8).filter(any),
    st.sampled_from(["times", "counts", "history"]),
    st.sampled_from(METHODS),
    st.sampled_from([1e-9, 1, 1e12]),
)
def test_any_data_give_a_sound_fit_or_a_refusal(values, kind, method, unit):
    ends = unit * np.arange(1, len(values) + 1)
    if kind == "times":
        data = FailureTimes(unit * np.cumsum(values))
    elif kind == "counts":
        data = FailureCounts(ends, values)
    else:
        data = RemovalHistory(ends, values, ends, sorted(values, reverse=True))
    for found in rank_models(data, method=method).fits:
        assert math.isfinite(found.aic)
        assert found.remaining_faults < 1e5 * data.total or found.model == "musa-okumoto"
        for name, (low, high) in found.intervals.items():
            assert 0 <= low <= found.parameters[name] * (1 + 1e-6) < high * (1 + 1e-5)


def test_laplace():
    assert laplace_trend(FailureTimes([1, 2, 10])).statistic == approx(-3.5 / (10 / 24**0.5))
    assert laplace_trend(FailureTimes([1, 2], end=10)).verdict == "no trend"
    falling = laplace_trend(FailureCounts([1, 2, 3], [20, 6, 4]))
    assert falling.statistic == approx((14 - 30) / math.sqrt(8 / 12 * 30))
    assert falling.verdict == "growth"
    assert laplace_trend(FailureCounts([1, 4, 6], [10, 30, 20])).p_value == approx(1)


def test_shooman():
    linear = Shooman.linear(130, tau0=8, left=10, k=0.001)
    assert linear.parameters["K"] == 30
    assert [linear.remaining(tau) for tau in (0, 4, 8, 20)] == [130, 40, 10, 10]
    assert (linear.mttf(8), linear.reliability(100, 8)) == approx((100, 1 / math.e))
    assert Shooman.linear(130, tau0=8, initial_rate=30, k=0.001) == linear
    constant = Shooman.constant(130, rho=15, k=0.001)
    assert (constant.remaining(8), constant.mttf(9)) == (10, math.inf)
    assert Shooman.exponential(130, alpha=0.5, k=1).hazard(2) == approx(130 / math.e)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fit([1, 2, 3]), "FailureTimes"),
        (lambda: fit(FailureTimes([1, 2]), "shooman-linear"), "RemovalHistory"),
        (lambda: rank_models(FailureTimes([1, 2]), "goel-okumoto"), "list of names"),
        (lambda: fit(FailureTimes([1, 2], end=50)).testing_needed(), "give a target"),
        (lambda: fit(FailureTimes([1, 2], end=50)).testing_needed(mission=1), "go together"),
        (lambda: FailureTimes([2.0, 1.0]), "backwards"),
        (lambda: FailureTimes([1.0, math.nan, 3.0]), "finite"),
        (lambda: FailureTimes([1e200]), "at most"),
        (lambda: FailureTimes([1, 2], end=1), "before the last"),
        (lambda: FailureCounts([1, 1], [1, 1]), "must rise"),
        (lambda: FailureCounts([1, 2], [1]), "each of the 2"),
        (lambda: FailureCounts([1], [1.5]), "whole"),
        (lambda: history([1] * 4, [1] * 4, [1]), "needs 4"),
        (lambda: history([1] * 4, [1] * 4, [1, 0, 1, 1]), "is 0"),
        (lambda: Shooman.linear(130, tau0=8, k=1), "either"),
        (lambda: Shooman.linear(130, tau0=8, k=1, left=140), "below total"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_daily_sys1_is_fitted_best_by_the_inflection_model(reference_data):
    best = rank_models(read_failures(reference_data / "musa_sys1_daily.csv")).best
    assert (best.model, best.aic) == ("inflection-s-shaped", approx(351, abs=0.5))


@pytest.mark.parametrize("model", ["gamma", "weibull"])
def test_three_parameters_match_a_direct_search(model):
    from scipy import optimize, stats

    data = simulated.failure_times(model, np.random.default_rng(3))
    family = {"gamma": stats.gamma, "weibull": stats.weibull_min}[model]

    def deviance(a, b, c):
        shape = {"scale": 1 / b}
        density = family.logpdf(data.times, c, **shape).sum()
        return -2 * (data.total * math.log(a) + density - a * family.cdf(data.end, c, **shape))

    def least(fixed=None, value=None):
        def at(logs):
            return deviance(**{**dict(zip("abc", np.exp(logs), strict=True)), **held})

        held = {fixed: value} if fixed else {}
        return optimize.minimize(at, np.log([*simulated.TRUTH[model].values()])).fun

    found = fit(data, model)
    assert -2 * found.log_likelihood == approx(least(), abs=1e-4)
    for name, ends in found.intervals.items():
        assert [least(name, end) - least() for end in ends] == approx([3.84, 3.84], abs=0.15)


def rejections(model, draw, method, samples):
    random = np.random.default_rng(0)
    tests = [fit(draw(model, random), model, method).goodness_of_fit for _ in range(samples)]
    return sum(p < 0.05 for p in tests) / samples


@pytest.mark.parametrize("draw", [simulated.failure_times, simulated.failure_counts])
def test_the_fit_test_seldom_rejects_the_true_model(draw):
    assert 0.01 <= rejections("goel-okumoto", draw, "mle", 200) <= 0.09


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("model", "draw"), simulated.CASES)
def test_the_fit_test_rejects_5_percent(model, draw):
    share = rejections(model, draw, "mle", 1000)
    print(model, draw.__name__, share)
    assert share == approx(0.05, abs=0.021)  # three standard errors


@pytest.mark.parametrize("method", METHODS)
def test_the_fit_test_rejects_a_wrong_model(method):
    data = simulated.failure_times("delayed-s-shaped", np.random.default_rng(0), 3)
    assert fit(data, "goel-okumoto", method).goodness_of_fit < 0.001
    assert fit(data, "gamma", method).goodness_of_fit > 0.05


def test_a_few_failures_cannot_be_tested():
    assert fit(FailureTimes([1, 2, 4, 9, 20], end=50)).goodness_of_fit is None
