import math

import pytest

from ftguard.faults import Comparison


@pytest.mark.parametrize(
    ("gain", "interval", "is_open"),
    [
        (0.13, (0.13, math.inf), True),
        (2, (0.5, 8), True),
        (12, (12, math.inf), False),
        (0.2, (0.1, 0.4), False),
    ],
)
def test_a_gain_says_when_it_shows_nothing(gain, interval, is_open):
    comparison = Comparison(gain, interval, interval[1] == math.inf, 3.0, level="machine")
    assert ("neither a gain nor a loss" in str(comparison)) == is_open
