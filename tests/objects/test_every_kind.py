"""Every feature against every kind of object.

`python -m tests.objects.test_every_kind` writes the table in docs/objects.md.
"""

import math
import random
import re
from pathlib import Path

import pytest

from ftguard import (
    KeyConflict,
    NoConsensus,
    Unreasonable,
    checkpointed,
    checkpoints,
    idempotent_section,
    majority,
    median,
    n_version,
    reasonable,
    retry,
    transaction,
)
from ftguard.control._average import average
from ftguard.faults import campaign, perturb
from ftguard.faults._injection.corruption import corrupted
from ftguard.testing import FakeClock, use_clock
from tests.faults.campaign.conftest import in_process  # noqa: F401
from tests.objects.kinds import KINDS, named

PAGE = Path(__file__).parents[2] / "docs" / "objects.md"


class Outage(Exception):
    pass


def rollback(kind, request):
    obj = kind(1)
    holder = [obj]
    for _ in range(2):
        with pytest.raises(Outage), transaction(holder):
            kind.change(obj, 2.0)
            assert kind.read(obj) == 2
            raise Outage
        assert holder[0] is obj
        assert kind.read(obj) == 1


def copy(kind, request):
    def version(obj):
        before = kind.read(obj)
        kind.change(obj, before + 1)
        return before, kind.read(obj)

    obj = kind(1)
    assert n_version([version, version], voter=majority())(version)(obj) == (1, 2)
    assert kind.read(obj) == 1


def vote(kind, request):
    assert kind.read(majority()([kind(9), kind(1), kind(1)])) == 1
    assert kind.read(majority()([[kind(9)], [kind(1)], [kind(1)]])[0]) == 1
    with pytest.raises(NoConsensus):
        majority()([kind(1), kind(1.5 if "median" not in kind.otherwise else 2), kind(9)])
    if "median" not in kind.otherwise:
        assert kind.read(majority(tolerance=0.6)([kind(9), kind(1), kind(1.5)])) == 1


def middle(kind, request):
    results = [kind(9), kind(1), kind(2), kind(math.nan), kind(3)]
    assert kind.read(median()(results[:3])) == 2
    assert kind.read(median()(results)) == 2.5
    assert [kind.read(each) for each in results[:3]] == [9, 1, 2]


def fault_in(value, **limits):
    try:
        reasonable(**limits)(lambda: value)()
    except Unreasonable as error:
        return error.reason
    return None


def finds_nan(kind, request):
    assert fault_in(kind(2)) is None
    assert fault_in({"inner": kind(math.nan)}) == "nan"


def limits(kind, request):
    finds_nan(kind, request)
    faults = [fault_in(kind(x), low=1, high=4) for x in (0.5, 2, 5)]
    assert faults == ["low", None, "high"]
    results = iter([kind(1), kind(2), kind(9)])
    sensor = reasonable(max_rate=2)(lambda: next(results))
    with use_clock(FakeClock()) as clock:
        for _ in range(2):
            sensor()
            clock.advance(1)
        with pytest.raises(Unreasonable, match="max_rate"):
            sensor()


def averaged(kind, request):
    held = average([kind(1), kind(2), kind(9)])
    assert kind.read(held) == 4


def keyed(request):
    runs = []

    @idempotent_section(key="obj", store=request.getfixturevalue("tmp_path") / "store.db")
    def section(obj):
        runs.append(None)
        return len(runs)

    return section


def key(kind, request):
    section = keyed(request)
    assert [section(kind(x)) for x in (1, 2, 1)] == [1, 2, 1]


def key_is_refused(kind, request):
    with pytest.raises(TypeError, match="register_type"):
        keyed(request)(kind(1))


def input_check(kind, request):
    @idempotent_section(key="name", store=request.getfixturevalue("tmp_path") / "store.db")
    def section(name, obj):
        return float(kind.read(obj))

    assert section("a", kind(1)) == section("a", kind(1)) == 1
    with pytest.raises(KeyConflict):
        section("a", kind(2))


def checkpoint(kind, request):
    outages, begun = [Outage()], []

    @checkpointed(store=request.getfixturevalue("tmp_path") / "store.db")
    def job():
        obj = kind(1)
        state = {"obj": obj}
        for step in checkpoints(range(4), state, every=1):
            begun.append(step)
            if step == 2 and outages:
                raise outages.pop()
            if kind.change:
                kind.change(obj, kind.read(obj) + 1.0)
            else:
                state["obj"] = kind(kind.read(state["obj"]) + 1)
        return float(kind.read(state["obj"]))

    with pytest.raises(Outage):
        job()
    assert (job(), begun) == (5, [0, 1, 2, 2, 3])


def corrupt(kind, request):
    obj, dice = kind(1), random.Random(0)
    assert fault_in(corrupted(obj, "nan", None, dice)) == "nan"
    for _ in range(5):
        flipped = corrupted(obj, "bitflip", None, dice)
        assert type(flipped) is type(obj)
        with pytest.raises(NoConsensus):
            majority()([obj, flipped])
    assert majority()([obj, kind(1)]) is obj


def perturbed(kind, request):
    seen = []

    @retry(on=Outage, attempts=2, wait=0, reexpress=perturb(0.5, seed=1))
    def compute(obj):
        seen.append(kind.read(obj))
        if len(seen) == 1:
            raise Outage

    compute(obj := kind(1))
    assert 0 < abs(seen[1] - 1) <= 0.5
    assert kind.read(obj) == 1


def hold(obj):
    return [obj for _ in range(3)][-1]


def measured(kind, request):
    if "CSR" not in kind.name:  # a flip in its indices can crash the process
        request.getfixturevalue("in_process")
    return campaign(hold, (kind(1.5),), trials=20, kinds=["memory"], seed=1, workers=1)


def upsets(kind, request):
    report = measured(kind, request)
    assert report.counts["silent"] > 0
    assert not [note for note in report.notes if "never hit" in note]


def upsets_are_noted(kind, request):
    assert [note for note in measured(kind, request).notes if "never hit" in note]


FEATURES = {
    "rollback": rollback,
    "copy": copy,
    "vote": vote,
    "median": middle,
    "limits": limits,
    "average": averaged,
    "key": key,
    "input check": input_check,
    "checkpoint": checkpoint,
    "corrupt": corrupt,
    "perturb": perturbed,
    "campaign": upsets,
}
OTHERWISE = {"refused": key_is_refused, "noted": upsets_are_noted, "NaN only": finds_nan}
CELLS = [
    pytest.param(kind, feature, id=f"{kind.name}-{feature}")
    for kind in KINDS
    for feature in FEATURES
    if kind.otherwise.get(feature) != "n/a"
]


@pytest.mark.parametrize(("kind", "feature"), CELLS)
def test_feature(kind, feature, request):
    pytest.importorskip(kind.library)
    word = kind.otherwise.get(feature)
    check = kind.checks.get(feature) or (OTHERWISE[word] if word else FEATURES[feature])
    check(kind, request)


@pytest.mark.long
@pytest.mark.parametrize("name", ["polars DataFrame", "pyarrow Table", "PyTorch module"])
def test_a_campaign_in_real_workers_on_a_library_that_may_start_threads(name):
    kind = named(name)
    pytest.importorskip(kind.library)
    report = campaign(hold, (kind(1.5),), trials=20, kinds=["memory"], seed=1, workers=1)
    assert report.counts["silent"] > 0


def table():
    rows = [["kind", *FEATURES], ["---"] * (len(FEATURES) + 1)]
    rows += [[kind.name, *(kind.otherwise.get(name, "yes") for name in FEATURES)] for kind in KINDS]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def test_the_manual_shows_this_table():
    assert f"\n{table()}\n" in PAGE.read_text(), "run python -m tests.objects.test_every_kind"


if __name__ == "__main__":
    PAGE.write_text(
        re.sub(r"^\| kind \| rollback .*\n(\|.*\n)*", table(), PAGE.read_text(), flags=re.M)
    )
