"""The machine level's arithmetic, on simulated processes whose true failure rates are known."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard.faults import Report, Trial, Upset, compare
from ftguard.faults._campaign.machine.plan import Plan
from ftguard.faults._campaign.machine.spans import Spans
from ftguard.faults._campaign.model import Settings
from ftguard.faults._campaign.strata import ARGUMENTS, CHANGED, UNCHANGED, Sample, Stratum

RANGES = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)
# By stratum: its bytes, and those of them that give a silent result and a crash.
PROGRAM = {ARGUMENTS: (4000, 1000, 2000), CHANGED: (1e4, 100, 900), UNCHANGED: (2e7, 500, 6000)}


def simulated(rng, program, seconds=1.0, flips=400, trials=600):
    """The changed memory holds twice its mean size for half of the call, and nothing otherwise."""
    plan = Plan.of({name: sizes[0] for name, sizes in program.items()}, flips)
    settings = Settings(kinds=("memory",), level="machine")
    report = Report(name="f", settings=settings, lines=0, exposure={}, answer="", keep=0)
    report._strata = {name: Stratum(plan.flips_in(name), 1) for name in program}
    for number in range(trials):
        name = plan.stratum_of(number)
        size, silent, crash = program[name]
        stops = 1
        while name == CHANGED and rng.random() < 0.5:
            stops += 1
        outcome = "masked"
        for each, matter in (("silent", silent), ("crash", crash)):
            left = size - crash if each == "silent" else size
            if rng.random() > (1 - matter / left) ** plan.flips_in(name):
                outcome = each
        trial = Trial(number, "memory", outcome, (Upset("memory", 0, "", "", 0),))
        report._strata[name].add(
            Sample(number, name, stops, size * (1 + (name == CHANGED)), trial, [])
        )
        report._add(trial)
    report._set_time([seconds])
    return report


@pytest.mark.parametrize("flips", [50, 400, 1500])
def test_many_flips_in_a_trial_still_measure_single_flips(flips):
    report = simulated(random.Random(flips), PROGRAM, flips=flips, trials=20_000)
    for outcome, truth in (("silent", 1600), ("crash", 8900)):
        low, high = report.interval(outcome, confidence=0.999)
        assert 0.6 * truth < low * report.exposure["memory"] < truth
        assert truth < high * report.exposure["memory"] < 1.5 * truth


@pytest.mark.parametrize(
    ("other", "seconds", "truth"),
    [
        (PROGRAM, 1, 1),
        ({**PROGRAM, UNCHANGED: (2e8, 500, 6000)}, 1, 1),  # dead data
        ({name: (n, silent / 3, crash / 3) for name, (n, silent, crash) in PROGRAM.items()}, 3, 1),
        ({**PROGRAM, ARGUMENTS: (4000, 0, 2000), CHANGED: (3e4, 0, 900)}, 1.6, 2),
    ],
)
def test_the_interval_of_the_gain_covers_the_truth(other, seconds, truth):
    rng, covered = random.Random(0), 0
    for _ in range(40):
        reports = simulated(rng, PROGRAM, trials=300), simulated(rng, other, seconds, trials=300)
        low, high = compare(*reports).interval
        covered += low <= truth <= high
    assert covered >= 38


def test_a_stratum_without_failures_still_limits_the_gain():
    rng = random.Random(0)
    safe = {name: (size, 0, 0) for name, (size, _, _) in PROGRAM.items()}
    bare = simulated(rng, PROGRAM)
    few, many = (compare(bare, simulated(rng, safe, flips=flips)) for flips in (1, 1000))
    assert few.lower_bound and few.gain < 1 < many.gain


@given(RANGES, RANGES)
def test_spans_behave_as_sets_of_bytes(ours, theirs):
    def members(ranges):
        return {byte for start, end in ranges for byte in range(start, end)}

    a, b = Spans(ours), Spans(theirs)
    assert members(a - b) == members(ours) - members(theirs)
    assert members(a & b) == members(ours) & members(theirs)
    assert members(a | b) == {byte for byte in range(40) if byte in a or byte in b}
    assert [a.offset_of(byte) for byte in sorted(members(a))] == list(range(a.size))
    assert not a or set(a.sample(1000, random.Random(0))) == members(a)
