import pytest

from ftguard import testing


@pytest.fixture
def clock():
    with testing.use_clock(testing.FakeClock()) as fake:
        yield fake


@pytest.fixture
def events():
    with testing.capture_events() as found:
        yield found
