import math

import pytest

from ftguard.faults import Comparison
from ftguard.faults._campaign.outcomes import of_answer
from ftguard.faults._campaign.subject import Subject

RIGHT = [math.nan, *range(1, 1000)]


@pytest.mark.parametrize(
    ("answer", "ending"),
    [
        ([*RIGHT[:900], -1, *RIGHT[901:]], "; item 900 is -1, not 900"),
        (RIGHT[:-1], "; it has 999 items, not 1000"),
        ([1, 2], "gave [1, 2]"),
    ],
)
def test_a_shortened_answer_says_where_it_is_wrong(answer, ending):
    outcome, story = of_answer(Subject(list, (), {}), answer, RIGHT, ())
    assert outcome == "silent"
    assert story.endswith(ending)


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
