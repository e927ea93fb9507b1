import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ftguard.reliability import (
    constant_rate,
    from_hazard,
    from_survivors,
    k_of_n,
    nmr_simplex,
    parallel,
    series,
    standby,
    tmr,
)

PART = constant_rate(0.01)


def test_constant_rate():
    assert (PART.mttf, PART.hazard(1e9)) == (100, 0.01)
    assert (PART.reliability(100), PART.density(100)) == approx((1 / math.e, 0.01 / math.e))
    assert constant_rate(0).mttf == math.inf


@pytest.mark.parametrize(("shape", "scale"), [(0.5, 1e-6), (3, 1e9)])
def test_weibull_hazard_at_any_time_scale(shape, scale):
    part = from_hazard(lambda t: shape / scale * (t / scale) ** (shape - 1))
    assert part.reliability(0) == 1
    assert part.reliability(1.3 * scale) == approx(math.exp(-(1.3**shape)), rel=1e-9)
    assert part.mttf == approx(scale * math.gamma(1 + 1 / shape), rel=1e-8)


def test_hazards_with_a_step_or_an_end():
    assert from_hazard(lambda t: 0.0 if t < 8.01 else 0.5).reliability(10.01) == approx(1 / math.e)
    assert from_hazard(lambda t: math.exp(-t)).mttf == math.inf


def test_survival_counts():
    test = from_survivors([0, 10, 30], [100, 60, 0])
    assert (test.reliability(10), test.density(10), test.hazard(10)) == approx((0.6, 0.03, 0.05))
    assert (test.mttf, test.reliability(99)) == (approx(14), 0)
    assert series(test, 0.5).mttf == approx(7)


def test_plain_probabilities_give_a_probability():
    assert series(0.99, 0.98, 0.97) == approx(0.99 * 0.98 * 0.97)
    assert parallel(0.9, 0.8) == approx(0.98)
    assert k_of_n(2, 0.9, 0.95, 0.98) == approx(1 - 0.0078)
    assert tmr(0.9, voter=0.99) == approx(0.972 * 0.99)
    assert nmr_simplex(0.9) == approx(1.5 * 0.9 - 0.5 * 0.9**3)


@pytest.mark.parametrize(
    ("system", "mttf"),
    [
        (series(PART, PART), 50),
        (parallel(PART, PART), 150),
        (tmr(PART), 500 / 6),
        (k_of_n(3, *[PART] * 5), 100 * (1 / 5 + 1 / 4 + 1 / 3)),
        (nmr_simplex(PART), 400 / 3),
        (nmr_simplex(PART, 5), 100 * (1 / 5 + 1 / 3 + 1)),
        (series(standby([0.1, 0.1]), 1.0), 110),
    ],
)
def test_systems_meet_their_closed_forms(system, mttf):
    assert system.mttf == approx(mttf, rel=1e-9)
    assert system.reliability(40) + system.unreliability(40) == approx(1)
    slope = (system.reliability(39.999) - system.reliability(40.001)) / 0.002
    assert (system.density(40), system.hazard(40)) == approx(
        (slope, slope / system.reliability(40))
    )


def test_tiny_unreliability_keeps_its_digits():
    assert tmr(PART).unreliability(1e-10) == approx(3e-24, rel=1e-9, abs=0)
    assert nmr_simplex(PART).unreliability(1e-10) == approx(1.5e-24, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_hazard(0.1), "constant_rate"),
        (lambda: from_hazard(lambda t: -1).reliability(1), "zero or more"),
        (lambda: from_survivors([0, 1], [5]), "each with a count"),
        (lambda: from_survivors([1, 2], [5, 4]), "time 0"),
        (lambda: from_survivors([0, 2, 1], [5, 4, 3]), "must rise"),
        (lambda: from_survivors([0, 1], [5, 6]), "cannot rise"),
        (lambda: from_survivors([0, 1], [5, 4]).mttf, "survivors left"),
        (lambda: from_survivors([0, 1], [5, 0]).hazard(2), "nothing survives"),
        (lambda: series(), "at least one"),
        (lambda: series(0.9, 1.2), "probability"),
        (lambda: k_of_n(3, 0.9, 0.9), "only 2"),
        (lambda: nmr_simplex(0.9, 4), "odd"),
        (lambda: series(standby([0.1], discrete=True), PART), "discrete"),
        (lambda: standby([]), "empty"),
        (lambda: standby(0.1), "list of numbers"),
        (lambda: PART.reliability(-1), "zero or more"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_standby_reference_values():
    assert [standby([0.1] * n).mttf for n in (1, 2, 3, 4, 9)] == approx(
        [10, 110, 1110, 11110, 1111111110], rel=1e-12
    )
    reliabilities = [standby([0.1] * n).reliability(10) for n in (1, 2, 3)]
    assert reliabilities == approx([0.367879, 0.920136, 0.992712], abs=5e-7)
    assert standby([0.2, 0.05]).mttf == approx(120)
    assert standby([0.1, 0]).mttf == math.inf


def chain(rates, coverage):
    """The moves between working states."""
    moves = np.zeros((len(rates), len(rates)), dtype=type(coverage))
    for state, rate in enumerate(rates):
        moves[state, 0] += 1 - rate
        if state + 1 < len(rates):
            moves[state, state + 1] = rate * coverage
    return moves


@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=4), st.floats(0, 1), st.floats(0, 300))
def test_standby_agrees_with_its_matrix(rates, coverage, t):
    from scipy.linalg import expm

    moves, identity = chain(rates, coverage), np.eye(len(rates))
    continuous, discrete = (standby(rates, coverage=coverage, discrete=d) for d in (False, True))
    assert continuous.mttf == approx(np.linalg.inv(identity - moves)[0].sum())
    assert continuous.reliability(t) == approx(expm((moves - identity) * t)[0].sum())
    assert discrete.reliability(t) == approx(np.linalg.matrix_power(moves, int(t))[0].sum())


@pytest.mark.parametrize("steps", [1000, 10**53])
def test_nine_modules_with_tiny_rates_match_100_digit_arithmetic(steps):
    with localcontext(prec=100):
        moves = chain([Decimal("1e-6")] * 9, Decimal(1))
        exact = 1 - np.linalg.matrix_power(moves, steps)[0].sum()
    found = standby([1e-6] * 9, discrete=True).unreliability(steps)
    assert found == approx(float(exact), rel=1e-11, abs=0)


def test_continuous_standby_with_tiny_rates_decays_at_its_mttf():
    system = standby([1e-9] * 9)
    assert system.reliability(system.mttf) == approx(1 / math.e, rel=1e-10)
    assert "1e-09" in repr(system)


def test_a_list_of_parts_is_refused():
    with pytest.raises(TypeError, match=r"\*parts"):
        k_of_n(2, [0.9, 0.9, 0.9])
