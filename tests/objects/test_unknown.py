"""Each feature says once that it cannot see into a type, and one registration serves them all."""

import copy
import ctypes
import math
import random
import threading
import warnings
from contextlib import contextmanager, suppress
from xml.etree.ElementTree import Element

import pytest

from ftguard import (
    KeyConflict,
    NoConsensus,
    RollbackWarning,
    Unreasonable,
    checkpointed,
    checkpoints,
    idempotent_section,
    majority,
    median,
    reasonable,
    recovery_block,
    register_type,
    transaction,
)
from ftguard._core.objects import lookup
from ftguard.faults import campaign
from ftguard.faults._injection.corruption import corrupted
from tests.faults.campaign.conftest import in_process  # noqa: F401
from tests.objects import test_every_kind
from tests.objects.kinds import Kind, attribute
from tests.objects.test_every_kind import Outage, hold

ADVICE = r"(?s)Cell.*register_type"


class Cell(ctypes.c_double):
    pass


@pytest.fixture(autouse=True)
def registrations_are_undone():
    before = dict(lookup.registered)
    yield
    lookup.registered.clear()
    lookup.registered.update(before)
    lookup.forget()


@contextmanager
def warns_once():
    with pytest.warns(RollbackWarning, match=ADVICE) as caught:
        warnings.simplefilter("always")
        yield
    assert len(caught) == 1


@pytest.mark.parametrize("voter", [majority, median])
def test_a_vote_says_so(voter):
    vote = voter()
    with warns_once():
        for _ in range(2):
            with pytest.raises(NoConsensus, match=ADVICE):
                vote([{"cell": Cell(1)} for _ in range(3)])


def test_a_limit_says_so():
    read = reasonable()(lambda: [Cell(math.nan)])
    with warns_once():
        read()
        read()
    with pytest.raises(Unreasonable, match=ADVICE):
        reasonable(high=5)(lambda: Cell(1))()


def test_a_key_says_so(tmp_path):
    @idempotent_section(key="cell", store=tmp_path / "store.db")
    def section(cell):
        pass

    with pytest.raises(TypeError, match=ADVICE):
        section(Cell(1))


def test_an_input_check_says_so(tmp_path):
    @idempotent_section(key="name", store=tmp_path / "store.db")
    def section(name, cell):
        pass

    with warns_once():
        section("a", Cell(1))
        section("b", Cell(2))


def test_a_checkpoint_says_so(tmp_path):
    @checkpointed(store=tmp_path / "store.db")
    def job():
        for _ in checkpoints(range(2), {"cell": Cell(1)}, every=1):
            pass

    with warns_once():
        job()
        job()


@pytest.mark.usefixtures("in_process")
def test_a_campaign_says_so():
    with warnings.catch_warnings(action="ignore"):
        report = campaign(hold, ([Cell(1), Cell(2), 1.5],), check=bool, trials=5, workers=1)
    assert sum("Cell" in note and "register_type" in note for note in report.notes) == 1


def test_corruption_says_so():
    with pytest.raises(ValueError, match=ADVICE):
        corrupted(Cell(1), "nan", None, random.Random(0))


class Box:
    def __init__(self, value):
        self.value = value


class Device(Box):
    def __init__(self, value):
        self.value, self.lock = value, threading.Lock()


def set_value(obj, saved):
    obj.value = saved.value


def register_device():
    def restore(device, saved):
        with device.lock:
            device.value = saved

    register_type(Device, lambda device: device.value, restore, copy=lambda old: Device(old.value))


def element(x):
    return Element("cell", {"x": x})


REGISTRATIONS = {
    "a copy": lambda: register_type(Box, copy.copy, set_value),
    "a copy in a tuple": lambda: register_type(
        Box, lambda box: (copy.copy(box),), lambda box, saved: set_value(box, saved[0])
    ),
    "a copy written in C": lambda: register_type(
        Element, copy.deepcopy, lambda live, saved: setattr(live, "attrib", saved.attrib)
    ),
    "not picklable": register_device,
}
BOX = Kind("box", "builtins", lambda _, x: Box(x), *attribute("value"))
REGISTERED = {
    "a copy": BOX,
    "a copy in a tuple": BOX,
    "a copy written in C": Kind(
        "element",
        "builtins",
        lambda _, x: element(x),
        lambda e: e.get("x"),
        lambda e, x: e.set("x", x),
    ),
    "not picklable": Kind("device", "builtins", lambda _, x: Device(x), *attribute("value")),
}


@pytest.mark.parametrize("saved_as", REGISTRATIONS)
@pytest.mark.parametrize("feature", test_every_kind.FEATURES)
def test_one_registration_serves_every_feature(saved_as, feature, request):
    REGISTRATIONS[saved_as]()
    kind, check = REGISTERED[saved_as], test_every_kind.FEATURES[feature]
    if (saved_as, feature) == ("a copy written in C", "limits"):
        check = test_every_kind.finds_nan  # its tag is text, which fails any range
    if (saved_as, feature) == ("not picklable", "campaign"):
        with pytest.raises(TypeError, match="must be picklable"):
            check(kind, request)
    else:
        check(kind, request)


def test_children_of_the_same_registered_type_are_restored_too():
    register_type(Box, lambda box: [box.value], lambda box, saved: setattr(box, "value", saved[0]))
    child = Box(1)
    parent = Box(child)
    with suppress(Outage), transaction(parent):
        child.value, parent.value = 2, None
        raise Outage
    assert (parent.value, child.value) == (child, 1)


def test_a_saved_copy_is_not_spoilt_by_the_attempt_after_a_restore():
    def spoil(box):
        box.value.append(0)
        raise Outage

    register_type(Box, copy.deepcopy, set_value)
    assert recovery_block([spoil, lambda box: list(box.value)])(spoil)(Box([1])) == [1]


def test_a_saved_state_with_no_object_to_go_into_is_an_error(tmp_path):
    register_device()
    states = [{}, {"device": Device(1)}]

    @checkpointed(store=tmp_path / "store.db")
    def job():
        for step in checkpoints(range(3), states.pop(), every=1):
            if step == 2:
                raise Outage

    with pytest.raises(Outage):
        job()
    with pytest.raises((TypeError, KeyConflict), match="none to restore"):
        job()
