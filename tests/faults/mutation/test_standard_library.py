"""The figures of docs/mutation.md. Run with --long -s to see the survivors."""

import calendar
import colorsys
import math
import posixpath
import statistics

import pytest
from hypothesis import strategies as st

from ftguard.faults import mutants

UNIT = st.floats(0, 1)
pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]


def generated(fn, **strategies):
    report = mutants(fn, strategies=strategies).generate()
    print(report)
    return report


@pytest.mark.parametrize(
    ("fn", "strategies"),
    [
        (calendar.leapdays, {"y1": int, "y2": int}),
        (statistics.median, {"data": st.lists(st.integers())}),
        (colorsys.rgb_to_hls, {"r": UNIT, "g": UNIT, "b": UNIT}),
    ],
)
def test_generated_inputs_kill_95_percent(fn, strategies):
    assert generated(fn, **strategies).score >= 0.95


def test_the_survivors_of_hsv_to_rgb_are_in_its_shortcut_or_its_chain_of_ifs():
    report = generated(colorsys.hsv_to_rgb, h=UNIT, s=UNIT, v=UNIT)
    shortcut = {"if s == 0.0:", "return (v, v, v)"}
    assert all(m.before in shortcut or m.before.startswith("if i ==") for m in report.survivors)
    assert len(report.survivors) <= 12


def test_the_survivors_of_split_need_other_types_or_are_in_a_needless_test():
    report = generated(posixpath.split, p=st.text("ab/.", max_size=8))
    needs_types = {"p = os.fspath(p)", "sep = _get_sep(p)"}
    assert all(m.before in needs_types or "head and" in m.before for m in report.survivors)
    assert len(report.survivors) <= 5


def test_neighbouring_floats_kill_what_the_solver_cannot_see():
    near = [(1.0, *[math.nextafter(1, 0)] * 2), (math.nextafter(0.5, 1), 0.5, 0.5), (0.6, 0.4, 0.4)]
    dead = {each.after for each in mutants(colorsys.rgb_to_hls).run(near).dead}
    assert dead >= {"if l == maxc:", "if minc == l:", "if l < 0.5:"}
