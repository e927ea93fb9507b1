"""How the full method fares when upsets never stop, and strike during recovery too."""

import logging
from collections import Counter

from _spacecraft.attitude import Landed
from _spacecraft.benchmark import PERIOD, FullMethod
from ftguard import DetectedError, GaveUp, testing, watchdog
from ftguard.faults import random_upsets


class Referee(testing.FakeClock):
    """Ends a run that would wait for ever."""

    def sleep(self, seconds):
        if self.now() > 100 * PERIOD:
            raise Landed
        self.advance(seconds)


def one_cycle(rate, seed):
    """What becomes of one cycle of the benchmark: "right", "restart" or "wrong"."""
    design = FullMethod()
    with testing.use_clock(Referee()):
        try:
            with random_upsets(rate, seed=seed, spare=[Referee]):
                design.run(1)
            return "right" if design.is_right(1) else "wrong"
        except (GaveUp, DetectedError):
            return "restart"
        except (Exception, Landed):
            return "wrong"


@watchdog(600, isolate=True)
def outcomes(rate, cycles, seed=0):
    logging.getLogger("ftguard").disabled = True
    return Counter(one_cycle(rate, seed + number) for number in range(cycles))
