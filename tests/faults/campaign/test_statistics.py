"""Intervals, the gain and the estimate, on reports with chosen counts."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults import compare
from ftguard.faults._intervals import clopper_pearson
from ftguard.reliability import INTELSAT_VI, estimate
from tests.faults.campaign.reports import made_up

BARE = made_up(memory=(1000, 800, 400), processor=(200, 150, 30, 30), sequence=(100, 50, 10))
GUARDED = made_up(200, memory=(8000, 800, 2, 2), processor=(400, 150, 0), sequence=(200, 50, 1))


@given(st.integers(1, 60), st.data())
def test_intervals_have_exactly_the_stated_tails(trials, data):
    hits = data.draw(st.integers(0, trials))
    low, high = clopper_pearson(hits, trials, 0.9)

    def chance(counts, p):
        return sum(math.comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in counts)

    assert chance(range(hits, trials + 1), low) == pytest.approx(0.05) if hits else low == 0
    assert chance(range(hits + 1), high) == pytest.approx(0.05) if hits < trials else high == 1


def test_intervals_of_large_and_empty_samples():
    assert clopper_pearson(0, 20_000)[1] == pytest.approx(1 - 0.025 ** (1 / 20_000))
    assert clopper_pearson(500_000, 10**6) == pytest.approx((0.49902, 0.50098), abs=1e-5)
    assert clopper_pearson(0, 0) == (0, 1)
    with pytest.raises(ValueError, match="cannot come from"):
        clopper_pearson(2, 1)


def test_shares_by_outcome_and_kind():
    assert BARE.share("silent") == 0.44
    assert BARE.share(["silent", "crash"], "processor") == 0.4
    assert BARE.interval("silent", "sequence") == clopper_pearson(10, 50)


def test_the_gain_is_per_run_and_weighted_by_kind():
    before = 0.96 * 0.5 + 0.035 * 0.2 + 0.005 * 0.2
    after = 0.96 * 8 * 2 / 800 + 0.005 * 2 / 50
    comparison = compare(BARE, GUARDED)
    assert comparison.gain == pytest.approx(before / after)
    assert comparison.interval[0] < comparison.gain < comparison.interval[1]
    assert (comparison.lower_bound, comparison.slowdown) == (False, 2)
    assert comparison.by_kind["memory"].gain == pytest.approx(25)
    assert comparison.by_kind["processor"].lower_bound
    assert compare(BARE, GUARDED, shares={"sequence": 1}).gain == pytest.approx(5)
    assert compare(BARE, GUARDED, outcome=["silent", "crash"]).gain < comparison.gain


def test_no_failure_gives_a_finite_bound_that_grows_with_the_trials():
    bare = made_up(memory=(10, 10**6, 500_000))
    few, many = (compare(bare, made_up(memory=(20, trials, 0))) for trials in (1000, 10_000))
    assert few.lower_bound
    assert few.gain == pytest.approx(0.5 / (2 * clopper_pearson(0, 1000)[1]), rel=1e-3)
    assert many.gain == pytest.approx(10 * few.gain, rel=0.01)
    assert few.interval == (few.gain, math.inf)
    assert str(few).startswith("at least 67.9 in the line model")


def test_a_bare_program_that_never_fails():
    never, sometimes = made_up(memory=(10, 100, 0)), made_up(memory=(10, 100, 1))
    assert str(compare(never, never)).startswith("unknown: neither failed")
    assert compare(never, sometimes).gain == 0


def test_a_kind_that_hits_only_the_guard_still_counts():
    bare = made_up(memory=(100, 100, 50), sequence=(0, 0, 0))
    guarded = made_up(memory=(100, 100, 0), sequence=(300, 100, 100))
    assert compare(bare, guarded).gain == pytest.approx(0.96 * 0.5 / (0.005 * 3))


def test_a_census_without_failures_gives_a_finite_bound():
    bare, guarded = made_up(memory=(10, 320, 160)), made_up(memory=(20, 640, 0))
    bare._census = {"memory": {"silent": 5, "masked": 5}}
    guarded._census = {"memory": {"masked": 20}}
    assert compare(bare, guarded).gain == pytest.approx(160)


@pytest.mark.parametrize("rates", [(1e-4, 1e-3, 5e-3), (1e-5, 0, 0), (2e-3, 0.01, 0.05)])
def test_the_interval_of_the_gain_covers_the_truth(rates):
    rng = np.random.default_rng(0)
    sizes, exposures, shares = (3200, 600, 200), (20, 3, 3), (0.96, 0.035, 0.005)
    truth = 0.05 / sum(map(math.prod, zip(shares, exposures, rates, strict=True)))

    def sampled(exposures, rates):
        kinds = zip(BARE.exposure, exposures, sizes, rates, strict=True)
        return made_up(**{k: (e, n, int(rng.binomial(n, p))) for k, e, n, p in kinds})

    covered = 0
    for _ in range(600):
        low, high = compare(sampled((1, 1, 1), [0.05] * 3), sampled(exposures, rates)).interval
        covered += low <= truth <= high
    assert covered >= 0.95 * 600


def test_the_estimate_follows_the_model():
    found = estimate(GUARDED, INTELSAT_VI, baseline=BARE)
    bits = 13 * 1024 + 539
    floor = (30 + 0.2 * 2 * 24) / bits
    silent = floor + 0.2 * (0.96 * 8 * 2 / 800 + 0.005 * 2 / 50)
    assert (found.floor, found.duty) == pytest.approx((floor, 0.4))
    assert found.silent.probability == pytest.approx(silent)
    assert found.silent.mttc_days == pytest.approx(1 / (1e-4 * bits * silent))
    assert found.unrecovered.probability == pytest.approx(silent + 0.2 * 0.96 * 8 * 2 / 800)
    low, high = found.unrecovered.interval
    assert low < found.mttc_days < high < 1 / (1e-4 * bits * floor)
    assert found.fits
    assert found.notes == ()
    assert "figures of the line model" in str(found)


def test_the_estimate_of_a_bare_program_and_of_multiple_upsets():
    single = estimate(made_up(memory=(10, 100, 50)), INTELSAT_VI)
    double = estimate(made_up(settings={"bits": 2}, memory=(10, 100, 50)), INTELSAT_VI)
    assert single.silent.probability == pytest.approx(single.floor + 0.2 * 0.96 * 0.5)
    assert double.mttc_days == pytest.approx(100 * single.mttc_days)
    assert single.notes == (
        "No processor or sequence upsets were tried, so the times are too long.",
    )


def test_the_estimate_says_when_the_loop_no_longer_fits():
    slow = made_up(600, settings={"scope": "user"}, memory=(10**4, 100, 50))
    found = estimate(slow, INTELSAT_VI, made_up(memory=(10, 100, 50)))
    assert not found.fits
    assert found.silent.probability == 1
    assert "no longer fits: the program needs 120%" in str(found)
    assert "guards themselves are left out" in str(found)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: compare(BARE, None), TypeError, "takes reports"),
        (lambda: compare(BARE, made_up(memory=(1, 1, 0))), ValueError, "differ in kinds"),
        (lambda: compare(BARE, BARE, outcome="wrong"), ValueError, "outcome is one of"),
        (lambda: compare(BARE, BARE, shares={"cache": 1}), ValueError, "their weights"),
        (lambda: compare(BARE, BARE, confidence=95), ValueError, "confidence=0.95"),
        (lambda: BARE.interval("silent", "cache"), ValueError, "kind is one of"),
        (lambda: estimate(BARE, "intelsat"), TypeError, "such as INTELSAT_VI"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
