"""An attitude controller, written three ways, that holds one axis of a simulated craft."""

import logging
import math
import random
from dataclasses import dataclass
from functools import partial

from ftguard import ControlLoop, Critical, DetectedError, SequenceGuard, testing, watchdog
from ftguard.control import Block
from ftguard.faults import campaign, random_upsets

LIMIT = 0.003  # degrees of pointing error: the criterion of failure for Intelsat VI
RESTING = -0.002  # the torque that balances the steady part of the disturbance


class Landed(BaseException):
    """The flight's time is up."""


class Stalled(BaseException):
    """The computer is running, but never waits, so simulated time would stand still."""


class Craft(testing.FakeClock):
    """The world outside the computer. It moves on while the controller waits."""

    def __init__(self, seconds=math.inf):
        super().__init__()
        self.seconds, self.errors = seconds, []
        self.angle = self.rate = self.reading = 0.0
        self.torque = RESTING
        self._noise, self._looks = random.Random(0), 0

    def now(self):
        self._looks += 1
        if self._looks > 500:
            self._looks = 0
            raise Stalled
        return super().now()

    def sleep(self, seconds):
        if not seconds >= 0:
            raise ValueError("a wait cannot be negative")
        until = self.now() + max(seconds, 1e-3)
        while self.now() < until:
            self._move(min(0.05, max(until - self.now(), 1e-9)))

    def coast(self):
        """With the computer down, the last command stays in force."""
        self.sleep(math.inf)

    def _move(self, step):
        if self.now() >= self.seconds:
            raise Landed
        wheel = max(-0.05, min(0.05, self.torque)) if self.torque == self.torque else 0.0
        self.rate += (wheel - RESTING + 0.0005 * math.sin(self.now() / 2)) * step
        self.angle += self.rate * step
        self.reading = self.angle + self._noise.gauss(0, 1e-5)
        self.advance(step)
        self._looks = 0
        self.errors.append((self.now(), abs(self.angle)))


# Constants are literals: a global is one copy in memory, which both runs of a block would share.
def estimate(craft, angle, rate):
    reading = craft.reading
    rate += 0.6 * ((reading - angle) / 0.1 - rate)
    return reading, rate


def steer(gains, angle, rate, integral):
    proportional, derivative, integrating = gains
    integral -= integrating * angle * 0.1
    torque = integral - proportional * angle - derivative * rate
    return integral, max(-0.05, min(0.05, torque))


def command(craft, integral, torque):
    craft.torque = torque


def is_commanded(craft, integral, torque):
    return craft.torque == torque


class Unprotected:
    def __init__(self, craft):
        self.craft, self.gains = craft, [4.0, 3.0, 1.5]
        self.angle, self.rate, self.integral = 0.0, 0.0, RESTING

    def run(self, cycles):
        for number in range(cycles):
            if number:
                self.craft.sleep(0.1)
            self.cycle()

    def cycle(self):
        self.angle, self.rate = estimate(self.craft, self.angle, self.rate)
        self.integral, torque = steer(self.gains, self.angle, self.rate, self.integral)
        command(self.craft, self.integral, torque)


class Intelsat(Unprotected):
    """Sequence checks alone. If in doubt, wait for the next cycle."""

    def __init__(self, craft):
        super().__init__(craft)
        self.scc = SequenceGuard(["estimate", "steer", "command"])

    def cycle(self):
        try:
            self.sections()
        except Exception:
            self.scc.reset()

    def sections(self):
        with self.scc.section("estimate"):
            self.angle, self.rate = estimate(self.craft, self.angle, self.rate)
        with self.scc.section("steer"):
            self.integral, torque = steer(self.gains, self.angle, self.rate, self.integral)
        with self.scc.section("command"):
            command(self.craft, self.integral, torque)
        self.scc.finish()


class FullMethod:
    def __init__(self, craft):
        self.craft = craft
        self.gains, self.angle, self.rate, self.integral, self.torque = (
            Critical(None) for _ in range(5)
        )
        self.reinitialise()
        sensed = [self.angle, self.rate]
        blocks = [
            Block(partial(estimate, craft), reads=sensed, writes=sensed, low=-5, high=5),
            Block(
                steer,
                reads=[self.gains, *sensed, self.integral],
                writes=[self.integral, self.torque],
                action=partial(command, craft),
                verify=partial(is_commanded, craft),
                low=-1,
                high=1,
                average=10,
            ),
        ]
        self.loop = ControlLoop(
            blocks,
            period=0.1,
            timeout=30,
            on_restart=self.reinitialise,
            hold=0.5,
            max_restarts=5,
            within=1,
        )

    def reinitialise(self):
        self.gains.set([4.0, 3.0, 1.5])
        self.angle.set(self.craft.reading)
        self.rate.set(0.0)
        self.integral.set(-0.002)
        self.torque.set(-0.002)

    def run(self, cycles):
        self.loop.run(cycles)


DESIGNS = {"unprotected": Unprotected, "Intelsat style": Intelsat, "full method": FullMethod}


@dataclass
class Flown:
    errors: list  # (seconds, degrees)
    upsets: int
    restarts: int
    crashed: bool

    @property
    def worst(self):
        return max(error for _, error in self.errors)


def live_words(design):
    """How much memory the design keeps in use, which is how large a target it is."""

    def one_cycle(controller):
        with testing.use_clock(controller.craft):
            controller.run(1)

    report = campaign(one_cycle, (design(Craft()),), check=lambda _: True, trials=1)
    return report.exposure["memory"] / report.lines


def fly(design, seconds, rate=None, **upsets):
    """One flight, with upsets at `rate` for each executed line."""
    craft, crashed, trace = Craft(seconds), False, None
    with testing.use_clock(craft), testing.capture_events() as events:
        controller = design(craft)
        try:
            try:
                if rate is None:
                    controller.run(10**9)
                else:
                    with random_upsets(rate, spare=[Craft], undo=True, **upsets) as trace:
                        controller.run(10**9)
            except (Exception, Stalled):
                pass
            crashed = True
            craft.coast()
        except Landed:
            pass
    restarts = sum(event.kind == "restart" for event in events)
    return Flown(craft.errors, len(trace.upsets) if trace else 0, restarts, crashed)


def fly_apart(design, seconds, rate, **upsets):
    """In a process of its own, since upsets can damage anything that they reach."""
    try:
        return watchdog(30 + 3 * seconds, isolate=True)(_quietly)(design, seconds, rate, **upsets)
    except DetectedError:  # the interpreter itself hung or died
        return Flown([(seconds, math.inf)], upsets=0, restarts=0, crashed=True)


def _quietly(design, seconds, rate, **upsets):
    logging.getLogger("ftguard").disabled = True
    return fly(design, seconds, rate, **upsets)
