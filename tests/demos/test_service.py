import pytest

pytest.importorskip("httpx")

from demos import service


def test_the_guarded_client_is_always_right_and_the_bare_one_is_not(monkeypatch):
    monkeypatch.setattr(service, "HANG_TIME", 0.4)
    monkeypatch.setitem(service.FAULTS, "wrong", 0.5)
    bare, guarded = (service.measure(build, 0.75) for build in (service.bare, service.guarded))
    assert guarded.outcomes == {"right": 30}
    assert bare.outcomes["right"] == bare.requests["none"] < 30
    assert service.column(bare)["requests to the server"] == "30"
