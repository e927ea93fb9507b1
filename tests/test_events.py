import asyncio
import logging

import pytest

import ftguard
from ftguard.testing import capture_events, use_clock
from tests.redundancy.helpers import gives, in_turn, raises


def masks_one_fault():
    return ftguard.recovery_block([gives(1)], name="job")(raises(KeyError("secret")))


def test_an_event_reads_well_in_the_log(caplog):
    masks_one_fault()()
    assert caplog.messages == [
        "job [recovery_block]: fallback (version=failing, attempt=1, error=KeyError)"
    ]


def test_a_subscription_ends_when_it_is_called():
    events = []
    unsubscribe = ftguard.subscribe(events.append)
    masks_one_fault()()
    unsubscribe()
    unsubscribe()
    masks_one_fault()()
    assert len(events) == 1


def test_a_guarded_listener_does_not_feed_itself():
    with ftguard.subscribe(listener := masks_one_fault()):
        masks_one_fault()()
    assert ftguard.stats(listener).calls == 1


def test_a_broken_log_handler_breaks_nothing():
    class Broken(logging.Handler):
        def emit(self, record):
            raise OSError

    logger = logging.getLogger("ftguard")
    logger.addHandler(handler := Broken())
    try:
        with ftguard.subscribe(raises(ValueError())), capture_events() as events:
            assert masks_one_fault()() == 1
    finally:
        logger.removeHandler(handler)
    assert len(events) == 1


def test_stats_add_up_a_stack():
    inner = ftguard.retry(on=OSError, wait=0)(in_turn(OSError(), KeyError()))
    outer = ftguard.recovery_block([gives(1)])(inner)
    outer()
    assert ftguard.stats(outer) == ftguard.Stats(1, {"retry": 1, "fallback": 1})
    assert ftguard.stats(inner).events["fallback"] == 0


def test_misuse_is_refused():
    with pytest.raises(TypeError, match="guarded function"):
        ftguard.stats(len)
    with pytest.raises(TypeError, match="plain function"):
        ftguard.subscribe(asyncio.sleep)
    with pytest.raises(TypeError, match="FakeClock"), use_clock(5):
        pass
