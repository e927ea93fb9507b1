"""McKay's benchmark, 10 blocks of 4 critical values, written three ways.

Each design is built before its campaign begins, as flight software is before launch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from _spacecraft.classes import classify
from ftguard import ControlLoop, Critical, SequenceGuard, register_resource
from ftguard.control import Block
from ftguard.faults import campaign

BLOCKS, CYCLES, LARGEST = 10, 3, 65535
PERIOD = 600  # a campaign skips waits, but its own slowness must not count as an overrun


def advance(*values):
    """The thesis writes back the average of the four. Here each is also moved on by a step of its
    own, so that a block that was skipped or repeated shows in the final state."""
    total = 0
    for value in values:
        total += value
    mean = total // 4
    return mean + 10, mean + 20, mean + 30, mean + 40


def iterate(a, b, c, d):
    """A block with real work in it: a recurrence, in which every step bears on the result."""
    for _ in range(1000):
        a, b, c, d = b, c, d, (a + b + c + d + 1) % 65521
    return a, b, c, d


WORK = {"the thesis's blocks": advance, "blocks of 1,000 steps": iterate}


def values_after(cycles, compute=advance):
    state = [[1000 * block + 300 * slot + 301 for slot in range(4)] for block in range(BLOCKS)]
    for _ in range(cycles):
        state = [list(compute(*values)) for values in state]
    return state


@register_resource
class Port:
    """An output register. It is outside the computer, so upsets do not reach it."""

    value = None

    def write(self, a, b, c, d):
        self.value = a, b, c, d

    def holds(self, a, b, c, d):
        return self.value == (a, b, c, d)


@dataclass
class Unprotected:
    compute: Callable = advance
    state: list = field(default_factory=partial(values_after, 0))

    def run(self, cycles):
        for _ in range(cycles):
            for values in self.state:
                values[:] = self.compute(*values)

    def is_right(self, cycles):
        return self.state == values_after(cycles, self.compute)


@dataclass
class Intelsat:
    """Sequence checks alone. If in doubt, drop the cycle and wait for the next."""

    compute: Callable = advance
    state: list = field(default_factory=partial(values_after, 0))
    dropped: int = 0

    def __post_init__(self):
        names = [str(number) for number in range(BLOCKS)]
        self.scc = SequenceGuard(names)
        self.sections = [self.scc.section(name) for name in names]

    def run(self, cycles):
        for _ in range(cycles):
            try:
                self.cycle()
                self.scc.finish()
            except Exception:
                self.scc.reset()
                self.dropped += 1

    def cycle(self):
        for section, values in zip(self.sections, self.state, strict=True):
            with section:
                values[:] = self.compute(*values)

    def is_right(self, cycles):
        """The style counts on oversampling, so a block may be behind by the dropped cycles."""
        losses = range(min(self.dropped, cycles) + 1)
        allowed = [values_after(cycles - lost, self.compute) for lost in losses]
        return len(self.state) == BLOCKS and all(
            any(values == state[block] for state in allowed)
            for block, values in enumerate(self.state)
        )


class FullMethod:
    """With `max_restarts=0`, an upset that needs a restart counts as not recovered."""

    def __init__(self, compute=advance, copies=3):
        self.compute = compute
        self.state = [[Critical(x, copies=copies) for x in values] for values in values_after(0)]
        self.loop = ControlLoop(list(self.blocks()), period=PERIOD, max_restarts=0)

    def blocks(self):
        for values in self.state:
            yield Block(self.compute, reads=values, writes=values, low=0, high=LARGEST)

    def run(self, cycles):
        self.loop.run(cycles)

    def is_right(self, cycles):
        state = [[each.get() for each in values] for values in self.state]
        return state == values_after(cycles, self.compute)


class WithOutputs(FullMethod):
    """Each block also sends its values to a port, and may read them back."""

    def __init__(self, read_back):
        self.ports, self.read_back = [Port() for _ in range(BLOCKS)], read_back
        super().__init__()
        del self.read_back

    def blocks(self):
        for values, port in zip(self.state, self.ports, strict=True):
            output = {"action": port.write, "verify": port.holds if self.read_back else None}
            yield Block(advance, reads=values, writes=values, low=0, high=LARGEST, **output)

    def is_right(self, cycles):
        sent = [list(port.value) for port in self.ports]
        return super().is_right(cycles) and sent == values_after(cycles)


DESIGNS = {"unprotected": Unprotected, "Intelsat style": Intelsat, "full method": FullMethod}


def measure(design, **options):
    """Real bit flips in a process that runs one built design."""
    return _campaign(design, level="machine", **options)


def explain(design, **options):
    """Upsets between lines of Python. They show which technique acts, and not what it gains."""
    return _campaign(design, level="line", classify=classify, **options)


def _campaign(design, **options):
    return campaign(type(design).run, (design, CYCLES), check=_is_right, **options)


def _is_right(arguments):
    return arguments[0].is_right(CYCLES)
