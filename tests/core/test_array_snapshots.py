import numpy as np
import pandas as pd
import pytest

from ftguard import RollbackWarning
from ftguard._core.snapshot import Snapshot
from tests.core.test_snapshot import Box, undone


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.arange(6.0).reshape(2, 3),
        lambda: np.asfortranarray(np.arange(6).reshape(2, 3)),
        lambda: np.arange(10)[::-3],
        lambda: np.array(5.0),
        lambda: np.zeros((0, 3)),
        lambda: np.array(["ab", "c"]),
        lambda: np.array(["2020-01-01"], "datetime64[D]"),
        lambda: np.array([(1, 2.5)], [("a", "i4"), ("b", "f8")]),
        lambda: np.array([(1, "x")], [("a", "i4"), ("b", "O")]),
        lambda: np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        lambda: np.arange(100_000.0),
    ],
)
def test_arrays_are_restored_in_place_and_copied(make):
    array = make()
    snapshot = Snapshot(array)
    array[...] = np.zeros_like(np.asarray(array))
    (duplicate,) = snapshot.copy()
    snapshot.restore()
    assert array.tolist() == duplicate.tolist() == make().tolist()
    assert (type(duplicate), duplicate.dtype) == (type(array), array.dtype)
    assert not np.shares_memory(array, duplicate)


def test_a_view_is_restored_through_to_its_base():
    base = np.arange(6)
    view = base[1::2]
    undone(lambda: base.fill(9), view)
    assert base.tolist() == [9, 1, 9, 3, 9, 5]
    assert view.base is base


def test_shape_and_flags_come_back():
    array, fixed = np.arange(6), np.broadcast_to(1.5, (2, 2))

    def change():
        array.resize((2, 3))
        array.flags.writeable = False

    undone(change, array, fixed)
    assert (array.shape, array.flags.writeable) == ((6,), True)
    (duplicate,) = Snapshot(fixed).copy()
    assert (duplicate.tolist(), duplicate.flags.writeable) == (fixed.tolist(), False)


def test_objects_in_an_array_keep_their_identity():
    cell = [1]
    array = np.array([cell, None], dtype=object)
    undone(lambda: (cell.append(2), array.fill(0)), array)
    assert array[0] is cell
    assert cell == [1]


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, np.random.PCG64])
def test_numpy_generators_are_rewound(make):
    rng, drawn = make(1), []
    draw = "random_raw" if make is np.random.PCG64 else "random"
    undone(lambda: drawn.append(getattr(rng, draw)()), rng)
    assert getattr(Snapshot(rng).copy()[0], draw)() == getattr(rng, draw)() == drawn[0]


def test_a_mapped_file_is_named_as_not_restorable(tmp_path):
    mapped = np.memmap(tmp_path / "data", mode="w+", shape=4)
    with pytest.warns(RollbackWarning, match=r"\.data \(memmap\)"):
        undone(lambda: None, Box(data=mapped))


def frame():
    table = pd.DataFrame(
        {
            "n": [1, 2, 3],
            "x": [0.5, np.nan, 2.5],
            "text": ["a", "b", None],
            "kind": pd.Categorical(["u", "v", "u"]),
            "maybe": pd.array([1, None, 3], dtype="Int64"),
            "when": pd.date_range("2020", periods=3, tz="UTC"),
            "cell": [[1], [2], [3]],
        },
        index=pd.Index(["r", "s", "t"], name="row"),
    )
    table.attrs["unit"] = "m"
    return table


def test_a_frame_is_restored_in_place_and_copied():
    table = frame()
    cell = table["cell"].iloc[0]
    snapshot = Snapshot(table)
    for _ in range(2):
        table.loc["r", "n"] = 100
        table["new"] = 0
        table.loc["u"] = table.loc["s"]
        del table["x"]
        table.index.name = table.attrs["unit"] = "other"
        cell.append(9)
        (duplicate,) = snapshot.copy()
        snapshot.restore()
        for each in (table, duplicate):
            pd.testing.assert_frame_equal(each, frame())
            assert each.attrs == {"unit": "m"}
    assert table["cell"].iloc[0] is cell is not duplicate["cell"].iloc[0]


def test_a_series_is_restored_in_place():
    series = pd.Series([1.0, 2.0], name="before")
    series.source = "before"

    def change():
        series.iloc[0] = 5
        series[7] = 1
        series.name = series.source = "after"

    undone(change, series)
    pd.testing.assert_series_equal(series, pd.Series([1.0, 2.0], name="before"))
    assert series.source == "before"
