from tests.durable.support import python


def test_no_cent_is_lost_or_paid_twice():
    output = python("demos/ledger.py")
    assert "after the restart: {'ada': 700, 'bob': 300}" in output
    assert "sent again: receipt 1" in output
    assert "now: {'ada': 700, 'bob': 300}" in output
