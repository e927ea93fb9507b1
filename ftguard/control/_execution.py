"""One run of a block: its three sections, and the seven cases of recovery.

An upset may flip any value here, or jump to any line of the running function. So progress is
recorded in the statement that makes it, every method may be entered again, and only `attempt`
lets an error out, once the evidence for giving up is in the data. That is also why some lines are
long: a check and the step that relies on it must not have a line's end between them.
"""

# ruff: noqa: E501, E701

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from itertools import repeat
from math import inf
from numbers import Number
from operator import attrgetter, ge, le
from typing import TYPE_CHECKING, Any, NoReturn

from ftguard._core import clock
from ftguard._core.agreement import Agreement
from ftguard._core.ambient import positions
from ftguard._core.call import Unguardable, is_unfinished, refuse
from ftguard._core.objects import ATOMS
from ftguard.control._copies import (
    Copies,
    are_whole,
    dumps,
    loads,
    majority,
    read,
    read_all,
    replicate,
)
from ftguard.control._critical import assign
from ftguard.errors import CorruptState, InDoubt, NoConsensus, Rejected, SequenceError
from ftguard.monitors._codes import make_codes
from ftguard.monitors._limits import range_fault, rate_fault, unreasonable

if TYPE_CHECKING:
    from ftguard.control._block import Block

# A code names the section that is due. Each section moves it on with an exclusive or, which,
# unlike an assignment, carries an upset in the code along to the next check.
INITIALISE, COMPUTE, ACT, DONE = make_codes(4)
SECTIONS = {INITIALISE: "initialise", COMPUTE: "compute", ACT: "act", DONE: "done"}

_copies_of = attrgetter("_copies")
_NUMBERS = frozenset({int, float})
Result = list[Copies]  # as the variables will hold it, so that committing converts nothing


class _OffCourse(SequenceError):
    """The check on entering a section found another code than `entering`."""

    entering: int


class _ResultHit(CorruptState):
    """The agreed result was damaged before it was committed."""


class Execution:
    code = INITIALISE
    held: list[Copies]  # the inputs
    inputs: list[Any]  # their values, for the first run
    agreed: Result
    committed: object = None
    sent: tuple[Any, list[Any]] | None = None  # what the action returned, and was given
    confirmed: object = None
    fault: Exception | None = None  # what the last attempt ended in
    failure: Exception | None = None  # what the block gives up with
    recoveries: tuple[Exception | None, ...] = ()

    # fmt: off
    def __init__(self, block: Block) -> None:
        # An action that is not idempotent leaves `actions` as it is called, so it cannot repeat.
        self.block, self.actions, self.flow, self.start = block, [block._action], positions.get(), iter(_STRAIGHT)

    def finish(self) -> Any:
        while self.code != DONE: self.attempt()

    def attempt(self) -> None:
        """Go on from wherever things stand. Call it until `code` is DONE, or it raises."""
        try:
            next(self.start, Execution._recover)(self)
        except Exception as error:
            if error is self.failure:
                raise
            self.fault = error

    def _sections(self) -> None:
        self.block._reporter.calls += 1
        self._initialise()
        self._compute()
        self._act()

    def _initialise(self) -> None:
        if self.code != INITIALISE: raise self._off_course(INITIALISE)
        self.held, self.inputs, self.code = (held := list(map(_copies_of, self.block._reads))), read_all(held, self.block._voices), self.code ^ INITIALISE ^ COMPUTE

    def _compute(self) -> None:
        if self.code != COMPUTE: raise self._off_course(COMPUTE)
        runs = copy_context().run(self._run, self.inputs), self._run(read_all(self.held, self.block._voices))
        agreed = self._reasonable(runs[1] if runs[0] == runs[1] else self._settle(*runs))
        # A variable that the block reads and writes must not have been set by another thread.
        self.agreed, self.code = (agreed, self.code ^ COMPUTE ^ ACT) if are_whole(self.held) and set(map(id, self.held)).issuperset(map(id, map(_copies_of, self.block._shared))) else self._inputs_changed()

    def _act(self) -> None:
        if self.code != ACT: raise self._off_course(ACT)
        # All in C, so that neither another thread nor an interrupt finds the commit half done.
        self.committed = self.committed or list(map(assign, self.block._targets, repeat("_copies"), self.agreed if are_whole(self.agreed) else self._result_hit()))
        self.code = (ACT ^ DONE if self.committed and ((self.block._action is None and self.block._latest is None) or self.confirmed or self._send()) else self._unfinished()) ^ self.code

    def _run(self, inputs: list[Any]) -> Result:
        try: return replicate((block := self.block)._spread(result := block._compute(*inputs)), list(map(_copies_of, block._targets)))
        except Exception as error:
            if "result" in locals():
                self._refuse(result, error)
            raise

    def _reasonable(self, run: Result) -> Result:
        (low, high), *values = read_all([self.block._range._copies, *run], repeat(self.block._reporter))
        # The usual case, plain numbers in a range, needs no more. NaN fails both comparisons.
        return run if self.block._latest is None and self.block._check is None and _NUMBERS.issuperset(map(type, (low or 0, high or 0, *values))) and all(map(le, repeat(-inf if low is None else low), values)) and all(map(ge, repeat(inf if high is None else high), values)) else self._judged(run)
    # fmt: on

    def result_of(self, run: Result) -> Any:
        return values[0] if len(values := self._values(run)) == 1 else tuple(values)

    def _values(self, run: Result) -> list[Any]:
        return read_all(run, repeat(self.block._reporter))

    def _refuse(self, result: Any, error: Exception) -> NoReturn:
        if is_unfinished(type(result)):
            refuse(self.block._compute, result)
        count = len(self.block._targets)
        wanted = "data" if count == 1 else f"a tuple of {count} values, one for each of writes,"
        raise Unguardable(
            f"{self.block.name} must return {wanted} that pickle can copy; "
            f"it returned a {type(result).__name__} ({error})"
        ) from error

    def _settle(self, *runs: Result) -> Result:
        reporter, (_, margin, max_runs, _) = self.block._reporter, self.block._tuning()
        # A verdict is one bit, and in a burst it may be the next one hit, so two are needed.
        while not (self._agree(margin, *runs[-2:]) and self._agree(margin, *runs[-2:])):
            if len(runs) >= max_runs:
                raise NoConsensus(
                    f"no two results in a row agreed in {len(runs)} runs. If they rightly vary, "
                    "as readings of a sensor do, allow for it with margin=.",
                    guard=reporter.name,
                    results={f"run {n}": self.result_of(run) for n, run in enumerate(runs, 1)},
                    failures={},
                )
            reporter.emit("disagreement", attempt=len(runs))
            positions.set(self.flow)
            runs += (self._run(read_all(self.held, self.block._voices)),)
        return runs[-1]

    def _agree(self, margin: float | None, earlier: Result, later: Result) -> bool:
        values = map(self._values, (earlier, later))
        return are_whole(earlier + later) and Agreement(margin, option="margin")(*values)

    def _judged(self, run: Result) -> Result:
        block, result, cause = self.block, self.result_of(run), None
        if result is None: self._keep_number()  # fmt: skip
        fault = range_fault(result, *block._range.get())
        if fault is None and block._latest is not None:
            previous, elapsed = None, 0.0
            for then, latest in block._latest:
                previous = self.result_of(latest)
                elapsed = clock.now() - read(then, block._reporter)
            fault = rate_fault(result, previous, block._tuning()[0], elapsed)
        if fault is None and block._check is not None:
            try:
                fault = None if _verdict(block._check, self._values(run)) else "check"
            except Unguardable:
                raise
            except Exception as error:
                fault, cause = "check", error
        if fault is not None:
            raise unreasonable(block.name, result, fault) from cause
        return run

    def _keep_number(self) -> None:
        """None in the place of a number is a forgotten `return`."""
        for variable in self.block._writes:
            if (good := majority(variable._copies)) and isinstance(loads(good), Number):
                raise Unguardable(
                    f"{self.block.name} returned None for a variable that holds a number; "
                    "end compute with `return` and the new value"
                )

    def _inputs_changed(self) -> NoReturn:
        raise CorruptState(
            "an input was hit, or set by another thread, while the block computed. "
            "Let only the block set the variables that it writes.",
            guard=self.block.name,
        )

    def _result_hit(self) -> NoReturn:
        raise _ResultHit("the result was hit before its commit.", guard=self.block.name)

    def _send(self) -> object:
        block, actions = self.block, self.actions
        if actions and actions[0] is not None: self.sent = block._take(actions)(*(values := self._values(self.agreed))), values  # fmt: skip
        block._remember(self.agreed, sent=self.sent is not None)
        self.confirmed = self._took_effect() and self
        return self.confirmed

    def _took_effect(self) -> object:
        if self.sent is not None and is_unfinished(type(self.sent[0])):
            refuse(self.block._action, self.sent[0])  # type: ignore[arg-type]
        verify, is_mute = self.block._verify, self.actions == [None]
        return is_mute or (_verdict(verify, self._values(self.agreed)) if verify is not None else self._was_sent_intact())  # fmt: skip

    def _was_sent_intact(self) -> bool:
        """Only an upset can change a number that the action was given."""
        return self.sent is not None and all(
            type(given) not in ATOMS or dumps(given) == dumps(right)
            for given, right in zip(self.sent[1], self._values(self.agreed), strict=True)
        )

    def _unfinished(self) -> NoReturn:
        raise Rejected(
            "the action did not take effect as it should have; check the device, and verify=.",
            guard=self.block.name,
        )

    def _off_course(self, entering: int) -> _OffCourse:
        found = SECTIONS.get(self.code)
        return _OffCourse(
            f"about to enter {SECTIONS[entering]!r}, the sequence code was "
            f"{'invalid' if found is None else f'that of {found!r}'}.",
            guard=self.block.name,
            kind="upset" if found is None else "jump",
            expected=() if found is None else (found,),
            actual=SECTIONS[entering],
            entering=entering,
        )

    def _recover(self) -> None:
        fault, self.fault, self.recoveries = self.fault, None, (*self.recoveries, self.fault)
        case, resume = self._diagnose(fault)
        self.failure = self._last_resort(case, fault)
        if self.failure is not None:
            kind: Any = "in_doubt" if isinstance(self.failure, InDoubt) else "gave_up"
            self.block._reporter.emit(kind, error=self.failure, case=case)
            raise self.failure
        # After the commit, computing again would start from the block's own result.
        self.code = ACT if self.committed and resume != DONE else resume
        if self.code == INITIALISE:
            positions.set(self.flow)
        self.block._reporter.emit(
            "recovery", attempt=len(self.recoveries), error=_shown(fault), case=case
        )
        steps = {INITIALISE: self._initialise, COMPUTE: self._compute, ACT: self._act}
        for code, section in steps.items():
            if self.code == code:
                section()

    def _diagnose(self, fault: Exception | None) -> tuple[int, int]:
        """The case, and the code of the section to go on from."""
        if fault is None or isinstance(fault, _OffCourse):  # a sequence check failed
            if self.code in SECTIONS:
                return 1, self.code
            return 2, getattr(fault, "entering", INITIALISE)
        acting = bool(self.committed) or isinstance(fault, _ResultHit)
        if self.code not in SECTIONS:
            return 7 if acting else 4, INITIALISE
        if self.committed:
            return 5, ACT
        return 6 if acting else 3, INITIALISE

    def _last_resort(self, case: int, fault: Exception | None) -> Exception | None:
        """The error to give up with, if it has come to that."""
        block = self.block
        try:
            is_spent = len(self.recoveries) >= block._tuning()[-1]
        except CorruptState as error:
            return error
        if case in (4, 7):
            return _caused(
                SequenceError(
                    f"a check failed while the sequence code was invalid (case {case}), so there "
                    "is no telling where to go on. Reinitialise the variables.",
                    guard=block.name,
                    kind="upset",
                    actual=SECTIONS[ACT if case == 7 else COMPUTE],
                ),
                fault,
            )
        is_doubtful = case == 5 and not self.actions and not isinstance(fault, Unguardable)
        if is_doubtful and (is_spent or (block._verify is None and not self._was_sent_intact())):
            return _caused(
                InDoubt(
                    "the action may have gone wrong, and is not idempotent, so it was not "
                    "repeated. The variables are committed; find out what the device did.",
                    guard=block.name,
                ),
                fault,
            )
        if is_spent and case != 2:
            return fault or self._off_course(DONE)
        return None


class MutedExecution(Execution):
    """Computes and commits, while something else stands in for the action."""

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self.actions = [None]


_STRAIGHT = (Execution._sections,)


def _verdict(test: Callable[..., object], values: list[Any]) -> object:
    verdict = test(*values)
    if is_unfinished(type(verdict)):
        refuse(test, verdict)
    return verdict


def _caused(error: Exception, cause: Exception | None) -> Exception:
    error.__cause__ = cause
    return error


def _shown(fault: Exception | None) -> Exception | None:
    """Events name an error's type, and these two are private."""
    return None if isinstance(fault, _OffCourse | _ResultHit) else fault
