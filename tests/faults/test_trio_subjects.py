"""The tools run async code on asyncio, and must not take a need for trio for the code's failure."""

import pytest

from ftguard.faults import CampaignError, campaign, crash_test, mutants, sweep

trio = pytest.importorskip("trio")


async def pause(seconds: float = 0) -> float:
    await trio.sleep(seconds)
    return seconds + 1


async def scenario():
    await pause()


@pytest.mark.parametrize(
    "use",
    [
        lambda: sweep(scenario, pause, check=lambda: True),
        lambda: crash_test(scenario, after_kill=lambda: True),
        lambda: campaign(pause, (0.001,), trials=1),
        lambda: mutants(pause).run([(0.001,)]),
    ],
    ids=["sweep", "crash_test", "campaign", "mutants"],
)
def test_code_that_needs_trio_is_refused_with_advice(use):
    with pytest.raises((TypeError, CampaignError), match=r"trio\.run\(\)"):
        use()


def test_the_advice_works():
    assert sweep(lambda: trio.run(scenario), pause, check=lambda: True).ok
