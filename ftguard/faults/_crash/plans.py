"""For each kind of fault, the trials to run."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from ftguard.faults._crash.file_calls import Effect
from ftguard.faults._crash.history import History
from ftguard.faults._crash.losses import in_turn, losses, missing_syncs
from ftguard.faults._crash.monitor import Trigger
from ftguard.faults._crash.places import Place
from ftguard.faults._crash.points import Points, choose
from ftguard.faults._crash.states import possible, state_after

_LOSSES_LOOKED_AT = 64  # for one point
_STATES_A_POINT = 16
_LEAST_STATES_A_POINT = 4


class Trial(NamedTuple):
    number: int  # of its point
    place: Place
    trigger: Trigger
    # Which of the point's losses. It is worked out anew from the trial's own history, which threads
    # may have made different from the first run's.
    loss: int | None = None
    missing_syncs: int = 0


class Choice(NamedTuple):
    sample: int | None
    only: Sequence[int] | None
    seed: int

    def numbers(self, kinds: Sequence[object]) -> Sequence[int]:
        return self.only or choose(kinds, self.sample, self.seed)


class Plan(NamedTuple):
    points: int
    trials: list[Trial]
    sampled: str = ""  # says what was left out


def kills(points: Points, choice: Choice) -> Plan:
    numbers = [n for n in choice.numbers([*points.kinds, None]) if n <= points.end]
    trials = [Trial(n, points.place(n), points.trigger(n)) for n in numbers]
    return Plan(points.end, trials, _sampled(points.end) * (len(trials) < points.end))


def full_disks(points: Points, choice: Choice) -> Plan:
    """Here the points are the calls that need space."""
    calls = [call for call in points.calls.values() if call.needs_space]
    numbers = [n for n in choice.numbers([call.place for call in calls]) if n <= len(calls)]
    failing = [Trial(n, calls[n - 1].place, Trigger("space", n)) for n in numbers]
    cut = [
        trial._replace(trigger=Trigger("space", trial.number, cuts_short=True))
        for trial in failing
        if calls[trial.number - 1].can_be_cut
    ]
    if choice.sample is None or choice.only or len(failing) + len(cut) <= choice.sample:
        chosen, is_all = failing + cut, len(failing) == len(calls)
    else:
        both = failing + cut
        kinds = [(trial.place, trial.trigger.cuts_short) for trial in both]
        chosen, is_all = [both[n - 1] for n in choice.numbers(kinds)], False
    chosen.sort(key=lambda trial: trial.trigger)
    return Plan(len(calls), chosen, _sampled(len(calls)) * (not is_all))


def power_cuts(points: Points, history: History, choice: Choice) -> Plan:
    """The files change only at calls, so those are tried, and the job's end."""
    # Just before a sync, the job has promised the most that it will while the data is at risk.
    syncs = (Effect.SYNC, Effect.SYNC_ALL)
    before_syncs = {n - 1 for n, call in points.calls.items() if call.effect in syncs} - {0}
    candidates = sorted({*points.calls, *before_syncs})
    states = _States(points, history, choice.seed)

    def at(number: int) -> Iterator[Trial]:
        return states.trials(number, number in before_syncs, bool(choice.only))

    most = None if choice.only else choice.sample
    if most is None or len(candidates) * _STATES_A_POINT + _LOSSES_LOOKED_AT <= most:
        numbers = choice.only or [*candidates, points.end]
        trials = [trial for n in numbers if n <= points.end for trial in at(n)]
    else:
        kinds = [points.kinds[n - 1] for n in candidates]
        picked = choose(kinds, (most - 1) // _LEAST_STATES_A_POINT, choice.seed)
        first = [*(candidates[n - 1] for n in picked), points.end]
        others = sorted(set(candidates) - set(first))
        random.Random(choice.seed).shuffle(others)
        trials = list(islice(chain(in_turn(*map(at, first)), *map(at, others)), most))
    # At one point, the first trial to fail is then one that names the fewest missing syncs.
    trials.sort(key=lambda trial: (trial.number, trial.missing_syncs))
    if len(trials) == most:
        return Plan(points.end, trials, _sampled(points.end))
    some = "Where a cut could leave many states, a sample of them was tried."
    return Plan(points.end, trials, some * states.left_some_out)


class _States:
    """Gives each state of the files a trial at one point only."""

    def __init__(self, points: Points, history: History, seed: int) -> None:
        self.left_some_out = False
        self._points, self._history, self._seed = points, history, seed
        self._inside = history.in_trial()
        self._seen: set[int] = set()

    def trials(self, number: int, is_before_sync: bool, is_repeat: bool) -> Iterator[Trial]:
        points, history = self._points, self._history
        count = points.changes_by(number)
        is_thorough = is_repeat or number == points.end
        seen = set() if is_thorough else self._seen
        # What the job has done outside the folder stays, so the same files can then be wrong.
        outside = sum(change.node not in self._inside for change in history.changes[:count])
        unsynced = history.unsynced(count)
        self.left_some_out |= len(unsynced) > 2
        looked_at = _LOSSES_LOOKED_AT if is_thorough or number in points.calls else 1
        dice, given = dice_for(self._seed, number), 0
        for rank, wanted in enumerate(islice(losses(history, unsynced, dice), looked_at)):
            loss = possible(history, wanted, unsynced)
            key = hash((outside, *state_after(history, loss, count).items()))
            if key not in seen or (is_before_sync and loss and rank == 0):
                seen.add(key)
                missing = len(missing_syncs(history, loss))
                yield Trial(number, points.place(number), points.trigger(number), rank, missing)
                given += 1
            if given == _STATES_A_POINT and not is_thorough:
                return


def dice_for(seed: int, point: int) -> random.Random:
    return random.Random(f"{seed}:{point}")


def _sampled(total: int) -> str:
    return f"That is a sample of {total} points; sample=None takes them all."
