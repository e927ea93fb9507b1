"""The corners of what counts as an object's value."""

import copy
import dataclasses
import datetime
import math
import subprocess
import sys
from collections import Counter, OrderedDict, deque
from decimal import Decimal
from functools import cached_property
from types import SimpleNamespace

import numpy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftguard import checkpointed, checkpoints, mean, median, retry, transaction
from ftguard._core import keys
from ftguard._core.agreement import Agreement
from ftguard._core.objects import adapter_of
from ftguard.faults import perturb
from tests.objects.kinds import Data, Plain, Point, Slotted
from tests.objects.test_every_kind import Outage, fault_in

agree = Agreement()


def nested(leaves):
    def holders(inner):
        single = st.sampled_from([Plain, Slotted, Data, Point, lambda x: SimpleNamespace(x=x)])
        several = st.sampled_from([list, tuple, deque, lambda items: dict(enumerate(items))])
        return st.builds(lambda make, x: make(x), single, inner) | st.builds(
            lambda make, items: make(items), several, st.lists(inner, min_size=1, max_size=3)
        )

    return st.recursive(leaves, holders, max_leaves=6)


def mapped(value, change):
    adapter = adapter_of(value)
    if (parts := adapter.parts(value)) is None:
        return change(value)
    return adapter.rebuild(value, {name: mapped(part, change) for name, part in parts.items()})


@settings(max_examples=60, derandomize=True, deadline=None)
@given(nested(st.integers(-99, 99).map(float)))
def test_all_features_see_the_same_numbers(value):
    original = copy.deepcopy(value)
    lower, higher = mapped(value, lambda x: x - 1), mapped(value, lambda x: x + 1000)
    assert agree(value, original)
    assert keys.fingerprint(value)[0] == keys.fingerprint(original)[0] != keys.fingerprint(lower)[0]
    assert not agree(value, lower)
    assert Agreement(1)(value, lower)
    assert agree(median()([higher, lower, value]), value)
    assert (fault_in(value, high=100), fault_in(higher, high=100)) == (None, "high")
    assert fault_in(mapped(value, lambda x: math.nan)) == "nan"


def test_no_library_is_imported_for_plain_data():
    program = """
import sys, types, ftguard
results = [types.SimpleNamespace(x=[x]) for x in (1.0, 2.0, 9.0)]
with ftguard.transaction(results):
    assert ftguard.reasonable(high=5)(ftguard.median())(results).x == [2]
assert not {"numpy", "pandas", "torch", "polars", "pyarrow", "pydantic", "attr"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_cached_property_is_no_part_of_the_value_and_is_never_stale():
    class Circle(Plain):
        @cached_property
        def double(self):
            return 2 * self.x

    circles = [Circle(x) for x in (1.0, 2.0, 6.0)]
    assert circles[0].double == 2
    assert agree(circles[0], Circle(1.0))
    assert mean()(circles).double == 6


def test_a_median_works_out_derived_fields_again():
    @dataclasses.dataclass
    class Reading:
        value: float
        text: str = dataclasses.field(init=False)

        def __post_init__(self):
            self.text = f"{self.value} V"

    assert median()([Reading(9.0), Reading(1.0), Reading(2.0)]).text == "2.0 V"


def test_objects_that_hold_themselves_are_compared_limited_and_averaged():
    def ring(x):
        node = Plain(x)
        node.next = node
        return node

    assert (agree(ring(1), ring(1)), agree(ring(1), ring(2))) == (True, False)
    assert fault_in(ring(9), high=5) == "high"
    assert median()([ring(9), ring(1), ring(2)]).x == 2


def test_mappings_agree_across_types_and_in_order_only_if_both_have_one():
    assert agree(OrderedDict(a=1, b=2), {"b": 2, "a": 1})
    assert agree({"a": math.nan}, OrderedDict(a=float("nan")))
    assert not agree(OrderedDict(a=1, b=2), OrderedDict(b=2, a=1))
    assert median()([Counter(a=9), {"a": 1}, Counter(a=2)]) == {"a": 2}


def test_an_ordinary_object_beside_a_float_stays_the_callers_own_under_perturb():
    @retry(on=Outage, attempts=2, wait=0, reexpress=perturb(0.1))
    def deposit(amount, account):
        if amount == 5:
            raise Outage
        account.x += round(amount)

    deposit(5.0, account := Plain(1.0))
    assert account.x == 6


def test_a_read_only_array_in_a_checkpoint_comes_back_with_its_saved_numbers(tmp_path):
    starts = [0.0, 7.0]

    @checkpointed(store=tmp_path / "store.db")
    def job():
        state = {"table": numpy.broadcast_to(starts.pop(), 3)}
        for step in checkpoints(range(3), state, every=1):
            if step == 2 and starts:
                raise Outage
        return state["table"].tolist()

    with pytest.raises(Outage):
        job()
    assert job() == [7, 7, 7]


def test_an_array_in_column_order_and_a_row_of_records_are_restored():
    matrix = numpy.asfortranarray(numpy.arange(6.0).reshape(2, 3))
    rows = numpy.zeros(2, [("x", "f8")])
    with pytest.raises(Outage), transaction(matrix, row := rows[1]):
        matrix *= 2
        row["x"] = 5
        raise Outage
    assert (matrix.tolist(), rows["x"].tolist()) == ([[0, 1, 2], [3, 4, 5]], [0, 0])


def mixed_table(library, x, text="a"):
    day = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    columns = {
        "count": [int(x), 2**60 + 1],
        "share": [x, 1.0],
        "gaps": [int(x), None],
        "text": [text, None],
        "flag": [True, False],
        "day": [day, day],
        "price": [Decimal(int(x)), Decimal(1)],
    }
    module = pytest.importorskip(library)
    if library == "pandas":
        return module.DataFrame(columns).astype({"gaps": "Int64", "text": "category"})
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_table_of_mixed_columns(library):
    tables = [mixed_table(library, x) for x in (9.0, 1.0, 2.0)]
    middle = median()(tables)
    assert agree(middle, tables[2])
    assert keys.digest(middle) == keys.digest(tables[2]) != keys.digest(tables[1])
    assert not Agreement(100)(tables[0], mixed_table(library, 9.0, "b"))
    assert Agreement(100)(tables[0], tables[1])
    assert fault_in(tables[0]) == "nan"
    with pytest.raises(Outage), transaction(tables):
        raise Outage
    assert keys.digest(tables[0]) == keys.digest(mixed_table(library, 9.0))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_times_that_differ_by_a_nanosecond_differ(library):
    module = pytest.importorskip(library)
    make = module.array if library == "pyarrow" else module.Series
    first, second = (make(numpy.array([n], "datetime64[ns]")) for n in (1, 2))
    assert not Agreement(10)(first, second)
    assert keys.digest(first) != keys.digest(second)


def test_a_mean_that_is_none_of_a_columns_categories_is_kept():
    pandas = pytest.importorskip("pandas")
    columns = [pandas.Series([x], dtype="category") for x in (1, 2, 9)]
    assert mean()(columns).tolist() == [4]


def test_a_list_does_not_believe_the_loose_equality_of_an_array_inside():
    assert not agree([Data(numpy.ones(1))], [Data(numpy.ones((1, 1)))])


def test_a_polars_frame_gets_back_its_rows_and_columns():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"a": [1], "b": ["x"]})
    with pytest.raises(Outage), transaction(frame):
        frame.extend(frame.clone()).drop_in_place("b")
        raise Outage
    assert frame.to_dicts() == [{"a": 1, "b": "x"}]


def test_the_gaps_of_a_sparse_matrix_are_zeros():
    sparse = pytest.importorskip("scipy.sparse")
    gappy, stored = sparse.csr_array([[2.0, 0.0]]), sparse.coo_array(([2.0, 0.0], ([0, 0], [0, 1])))
    assert fault_in(gappy, low=1) == "low"
    assert agree(gappy, stored)


def test_a_pydantic_model_forgets_a_field_that_a_failed_attempt_set():
    pydantic = pytest.importorskip("pydantic")

    class Order(pydantic.BaseModel, extra="allow"):
        count: int = 1
        link: pydantic.HttpUrl
        token: pydantic.SecretStr

    order, other = (Order(link="https://example.org/a", token=token) for token in "ab")
    with pytest.raises(Outage), transaction(order):
        order.count, order.note = 2, "late"
        raise Outage
    assert set(order.model_dump(exclude_unset=True)) == {"link", "token"}
    assert not agree(order, other)
    assert keys.fingerprint(order)[0] != keys.fingerprint(other)[0]
