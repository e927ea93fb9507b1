import pytest

from ftguard.testing import capture_events


@pytest.fixture
def events():
    with capture_events() as captured:
        yield captured
