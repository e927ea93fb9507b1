"""A computation block against its bare computation, and the storage beneath it."""

import copy
import zlib
from functools import partial

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import ControlLoop, Critical, EccBuffer, self_test, testing
from ftguard.control import Block


def smooth(steps, a, b, c, d):
    for _ in range(steps):
        a, b, c, d = b, c, d, (a + b + c + d) / 4
    return a, b, c, d


def steps_in_a_millisecond():
    # As long as the rounds below, which also take the best.
    best = best_times(1, 2000, smooth=partial(smooth, 2000, 1.0, 2.0, 3.0, 4.0))["smooth"]
    return round(2000 * 1e-3 / best)


def small_blocks():
    """Ten blocks that each add four numbers, as in McKay's benchmark."""
    step = partial(smooth, 1)
    plain = [[1.0, 2.0, 3.0, 4.0] for _ in range(10)]
    state = [[Critical(value) for value in values] for values in plain]
    loop = ControlLoop([Block(step, reads=v, writes=v, low=0, high=10) for v in state], period=60)

    def bare():
        for _ in range(3):
            for values in plain:
                values[:] = step(*values)

    with testing.skip_waits():
        times = best_times(2, 100, bare=bare, loop=partial(loop.run, 3))
    ratio = times["loop"] / times["bare"]
    return Figure("3 cycles of 10 small blocks / bare loop", ratio, detail=microseconds(times))


def measure():
    yield small_blocks()
    compute = partial(smooth, steps_in_a_millisecond())
    variables = [Critical(value) for value in (1.0, 2.0, 3.0, 4.0)]
    block = Block(compute, reads=variables, writes=variables, low=0, high=10)
    # Many short rounds, so that each rival has some that nothing else interrupts.
    times = best_times(1, 500, bare=partial(compute, 1.0, 2.0, 3.0, 4.0), block=block.run)
    yield Figure(
        "block of a millisecond / bare computation",
        times["block"] / times["bare"],
        at_most=2.2,
        detail=microseconds(times),
    )

    value = {"gains": [4.0, 3.0, 1.5]}
    times = best_times(200, 30, get=Critical(value).get, deepcopy=partial(copy.deepcopy, value))
    yield Figure(
        "Critical.get / deepcopy", times["get"] / times["deepcopy"], detail=microseconds(times)
    )

    data = bytes(range(256)) * 1024
    times = best_times(1, 30, scrub=EccBuffer(data).scrub, crc32=partial(zlib.crc32, data))
    yield Figure(
        "EccBuffer.scrub of 256 KiB / crc32",
        times["scrub"] / times["crc32"],
        detail=microseconds(times),
    )

    empty = Block(partial(smooth, 0), reads=variables, writes=variables)
    times = best_times(50, 30, self_test=self_test, block=empty.run)
    yield Figure(
        "self_test / an empty block",
        times["self_test"] / times["block"],
        detail=microseconds(times),
    )
