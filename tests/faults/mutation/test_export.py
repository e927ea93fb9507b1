import datetime
import math
from collections import Counter, OrderedDict, defaultdict, deque
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard._core.agreement import Agreement
from ftguard.faults import mutants
from ftguard.faults._mutation.export import _SAME, Comparing, _Writer
from ftguard.faults._mutation.literals import MADE
from ftguard.faults._mutation.target import target_of
from tests.faults.mutation import subjects

ITEM = subjects.Base()
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text("a'\\\n") | st.binary()
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


def passes(tests):
    try:
        for name, test in tests.items():
            if name.startswith("test_"):
                test()
    except (Exception, pytest.fail.Exception):
        return False
    return True


@pytest.mark.parametrize(
    ("fn", "inputs", "options"),
    [
        (subjects.Account(10).withdraw, [3, 10, 11], {}),
        (subjects.triple, [2.5], {"relative": 1e-9}),
        (subjects.naturals, [1], {"operators": ["arithmetic", "constant"]}),
        (subjects.later, [1], {"equal": math.isclose}),
        (subjects.stream, [1], {"operators": "constant"}),
        (subjects.echo, [{"value": [float("nan")], "flag": True}], {}),
        (subjects.jittered, [1], {}),
        (subjects.take_out, [([subjects.Base(), ITEM], ITEM)], {"operators": "deletion"}),
        (subjects.problem, [1], {"operators": "constant"}),
        (subjects.Node(0).grow, [1], {"operators": "constant"}),
        (subjects.chain, [120], {"operators": "constant"}),
    ],
)
def test_exported_tests_pass_and_fail_each_dead_mutant(fn, inputs, options, tmp_path):
    found = mutants(fn, **options)
    report = found.run(inputs)
    report.export_pytest(tmp_path / "test_it.py")
    tests = {}
    exec((tmp_path / "test_it.py").read_text(), tests)
    assert passes(tests) and report.dead
    for mutant in report.dead:
        made = found.function(mutant)
        tests["function"] = getattr(made, "func", made)
        assert not passes(tests), mutant


def test_export_replaces_only_its_own_files(tmp_path):
    report, path = mutants(subjects.first).run([1]), tmp_path / "test_it.py"
    report.export_pytest(path)
    report.export_pytest(path, target="other.place:first")
    assert "inspect.unwrap(other.place.first)" in path.read_text()
    with pytest.raises(ValueError, match="module:function"):
        report.export_pytest(path, target="no colon")
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        report.export_pytest(path)
    assert path.read_text() == "mine"


def test_a_result_in_the_order_of_a_set_is_not_exported(tmp_path):
    words, path = list("abcdefgh"), tmp_path / "test_it.py"
    with pytest.raises(ValueError, match="order of a set"):
        mutants(subjects.distinct).run([words]).export_pytest(path)
    assert not path.exists()
    mutants(subjects.distinct, equal=subjects.same_items).run([words]).export_pytest(path)


def test_common_objects_are_written_to_be_read():
    noon = datetime.datetime(2020, 1, 2, 12, tzinfo=datetime.UTC)
    values = [noon, noon - noon, UUID(int=5), Path("a/b"), Counter("aab"), subjects.Account(4)]
    values += [defaultdict(list, a=[1]), deque([1], 2), OrderedDict(b=1, a=2)]
    assert "pickle" not in _Writer(target_of(subjects.echo), Comparing(None, None, None)).literal(
        values
    )
    copies = read_back(values)
    assert Agreement()(copies, values)
    assert list(map(type, copies)) == list(map(type, values))


def test_exported_tests_compare_data_frames():
    pandas = pytest.importorskip("pandas")
    names = {}
    exec("import collections, contextlib, dataclasses, numbers" + _SAME.format(close=""), names)
    first, again, other = (pandas.DataFrame({"a": [math.nan, x]}) for x in (1, 1, 2))
    assert names["same"](first, again) and not names["same"](first, other)


def read_back(value):
    writer = _Writer(target_of(subjects.echo), Comparing(None, None, None))
    text, names = writer.literal(value), {}
    exec("\n".join(f"import {module}" for module in writer.imports) + MADE, names)
    return eval(text, names)


@given(VALUES)
def test_plain_values_are_written_faithfully(value):
    assert repr(read_back(value)) == repr(value)


def test_objects_are_written_faithfully():
    values = [
        *(subjects.Point(1.0, math.inf), subjects.Pair({1}, frozenset()), subjects.Colour.RED),
        *(Decimal("1.10"), Fraction(1, 3), datetime.date(2020, 1, 2), subjects.Account(4)),
        *(1j, 2**20_000, int, subjects.square),
    ]
    copies = read_back(values)
    assert Agreement()(copies, values)
    assert list(map(type, copies)) == list(map(type, values))
    for unwritable in (lambda: 0, (each for each in ())):
        with pytest.raises(ValueError, match="a test"):
            read_back(unwritable)
