"""One trial: draw its site, run the call with the upset, and name the outcome."""

from __future__ import annotations

import random
import sys
import time
from collections.abc import Callable, Sequence
from types import FrameType

from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.model import Trial, Upset
from ftguard.faults._campaign.repeated_call import RepeatedCall, Run, deadlines
from ftguard.faults._campaign.sites import Site, Sites
from ftguard.faults._campaign.upsets import Moment, jump_targets, undo_all
from ftguard.faults._trials.access import Undo
from ftguard.faults._trials.tracing import NEVER, Tracer

_MOST_DRAWS = 100
_BURST_GAP = 10  # lines between the upsets of a burst, at most


class _Stop(BaseException):
    """Ends a run from the trace function; no `except Exception` holds it up."""


def run_trial(
    call: RepeatedCall, sites: Sites, number: int, on_upset: Callable[[Upset], object] | None = None
) -> tuple[Trial | None, bool]:
    """The trial, or None if it has no upset that can be applied; and whether the process is fit
    for another."""
    settings = call.settings
    rng = random.Random(f"{settings.seed}/{number}")
    kind, fit = sites.kind_of(number), True
    for _ in range(1 if settings.exhaustive else _MOST_DRAWS):
        site = sites.numbered(number) if settings.exhaustive else sites.draw(kind, rng)
        attempt = _Attempt(call, kind, site, rng, on_upset)
        run = call.run(attempt.tracer)
        if attempt.error is not None:
            raise attempt.error
        trial = attempt.judged(number, run) if attempt.upsets else None
        undo_all(attempt.undos)
        failed = run.error is not None
        del run, attempt.tracer  # the last links of their cycles
        fit &= call.tidy(failed)
        if trial is not None:
            break
    return trial, fit


class _Attempt:
    def __init__(
        self,
        call: RepeatedCall,
        kind: str,
        site: Site,
        rng: random.Random,
        on_upset: Callable[[Upset], object] | None,
    ) -> None:
        self.upsets: list[Upset] = []
        self.undos: list[Undo] = []
        self.error: Exception | None = None  # ours, which the call must not be blamed for
        self.tracer = Tracer(call.scope, self._visit, site.step)
        self._call = call
        self._kind = kind
        self._site = site
        self._rng = rng
        self._on_upset = on_upset
        self._budget = call.settings.max_lines or 20 * call.lines + 10_000
        self._hung = False

    def judged(self, number: int, run: Run) -> Trial:
        subject = self._call.subject
        events = outcomes.unusual(run.events, self._call.usual_events)
        if self._hung:
            outcome, ending = "hang", f"still running after {self._budget:,} lines"
        elif run.error is not None:
            outcome, ending = outcomes.of_error(run.error)
        else:
            outcome, ending = outcomes.of_answer(subject, run.answer, self._call.expected, events)
        answer = run.answer if run.error is None else run.error
        trial = Trial(number, self._kind, outcome, tuple(self.upsets), events, ending)
        return outcomes.labelled(subject, trial, None if self._hung else answer)

    def _visit(self, frame: FrameType, step: int) -> int:
        if step >= self._budget and self.upsets:
            return self._run_out(step)
        settings = self._call.settings
        try:
            upset = self._upset(Moment(self.tracer, frame, step, self.undos, settings.word_size))
        except (MemoryError, RecursionError):
            upset = None
        except Exception as error:
            self.error = error
            raise _Stop from None
        if upset is None:
            if not self.upsets:
                sys.settrace(None)  # let it finish in peace; it is drawn again
            return step + 1
        self.upsets.append(upset)
        if self._on_upset is not None:
            self._on_upset(upset)
        if len(self.upsets) == settings.burst:
            return max(self._budget, step + 1)
        self._site = Site(step, None)
        return step + self._rng.randint(1, _BURST_GAP)

    def _upset(self, moment: Moment) -> Upset | None:
        choice = self._site.choice
        if self._kind != "sequence":
            if choice is None:
                choice = self._rng.randrange(moment.words(self._kind) or 1)
            return moment.flip_word(self._kind, choice, self._choose_bits)
        targets = jump_targets(moment.frame)
        if choice is not None:
            return moment.jump(targets[choice])
        self._rng.shuffle(targets)
        return next(filter(None, map(moment.jump, targets)), None)

    def _choose_bits(self, size: int) -> Sequence[int]:
        if self._site.bit is not None:
            return [self._site.bit] if self._site.bit < size else []
        return self._rng.sample(range(size), min(self._call.settings.bits, size))

    def _run_out(self, step: int) -> int:
        """The budget of lines is spent. A watchdog, which would end this in time, does so now."""
        if not (watching := deadlines()):
            self._hung = True
            raise _Stop
        first = min(watching, key=lambda deadline: deadline.due)
        sys.settrace(None)
        first.due = time.monotonic()
        first.watch.add(first)
        return step + NEVER
