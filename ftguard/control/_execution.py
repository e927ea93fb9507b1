"""One run of a block: its three sections, and the seven cases of recovery.

An upset may flip any value here, or jump to any line of the running function. So every method may
be entered again, a section counts as done only on the evidence of what it left behind, and only
`attempt` lets an error out, once the reason for giving up is in the data.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from itertools import repeat
from math import inf
from numbers import Number
from operator import attrgetter, is_
from pickle import loads
from typing import Any, NoReturn

from ftguard._core import clock
from ftguard._core.agreement import Agreement
from ftguard._core.ambient import positions
from ftguard._core.call import Function, Unguardable, is_unfinished, refuse
from ftguard._core.objects import ATOMS
from ftguard._core.reporter import Reporter
from ftguard.control._copies import (
    Copies,
    all_match,
    are_whole,
    image_of,
    images_of,
    majority,
    read,
    read_all,
    replicate,
    triple,
    voted_image,
)
from ftguard.control._critical import Critical, assign
from ftguard.errors import CorruptState, InDoubt, NoConsensus, Rejected, SequenceError
from ftguard.monitors._codes import make_codes
from ftguard.monitors._limits import range_fault, rate_fault, unreasonable

# A code names the section that is due. Each section moves it on with an exclusive or, which,
# unlike an assignment, carries an upset in the code along to the next check.
INITIALISE, COMPUTE, ACT, DONE = make_codes(4)
SECTIONS = {INITIALISE: "initialise", COMPUTE: "compute", ACT: "act", DONE: "done"}

_copies_of = attrgetter("_copies")
_NUMBERS = frozenset({int, float})
Images = list[bytes]  # one for each input, or for each part of a result
Result = list[Copies]  # as the variables will hold it, so that committing converts nothing
USUAL_TUNING = (None, None, 5, 5)


class BlockParts:
    """What an execution uses of its `Block`."""

    _reporter: Reporter
    _reads: tuple[Critical[Any], ...]
    _writes: tuple[Critical[Any], ...]
    _targets: tuple[Critical[Any], ...]  # where a result is committed
    _compute: Function
    _spread: Function  # gives the parts of a result, one for each target
    _action: Function | None
    _take: Function  # gets the action from a list, and leaves it there only if it is idempotent
    _verify: Function | None
    _check: Function | None
    _range: Critical[Any]
    _tuned: Critical[Any] | None
    _recent: deque[Result] | None  # the outputs to average
    _latest: deque[tuple[Copies, Result]] | None  # the last result and its time, for max_rate

    def _tuning(self) -> tuple[Any, ...]:
        """max_rate, margin, max_runs and attempts."""
        return USUAL_TUNING if self._tuned is None else self._tuned.get()

    def _remember(self, result: Result, *, sent: bool) -> None:
        if self._latest is not None:
            self._latest.append((triple(clock.now()), result))
        if self._recent is not None and sent and not any(x is result for x in self._recent):
            self._recent.append(result)


class _OffCourse(SequenceError):
    """The check on entering a section found another code than `entering`."""

    entering: int


class _ResultHit(CorruptState):
    """The agreed result was damaged before it was committed."""


class Execution:
    code = INITIALISE
    has_started = False
    flow: Any = None  # where the sequence guards stood at the start
    held: list[Copies]  # the inputs
    images: Images  # what their vote gave
    agreed: Result
    # These two are evidence, and not flags, since one flipped bit would turn False into True.
    committed: object = None
    confirmed: object = None
    sent: tuple[Any, list[Any]] | None = None  # what the action returned, and was given
    fault: Exception | None = None  # what the last attempt ended in
    failure: Exception | None = None  # what the block gives up with
    recoveries: tuple[Exception | None, ...] = ()

    def __init__(self, block: BlockParts) -> None:
        # An action that is not idempotent leaves `actions` as it is called, so it cannot repeat.
        self.block, self.actions = block, [block._action]

    def attempt(self) -> None:
        """Go on from wherever things stand. Call it until `code` is DONE, or it raises."""
        try:
            if self.has_started:
                self._recover()
            else:
                self._sections()
        except Exception as error:
            if error is self.failure:
                raise
            self.fault = error

    def _sections(self) -> None:
        self.has_started = True
        self.flow = positions.get()
        self.block._reporter.calls += 1
        self._initialise()
        self._compute()
        self._act()

    def _initialise(self) -> None:
        if self.code != INITIALISE:
            raise self._off_course(INITIALISE)
        self.held = list(map(_copies_of, self.block._reads))
        self.images = [bytes(copies[0]) for copies in self.held]
        if not all_match(self.held, self.images):
            reporters = [variable._reporter for variable in self.block._reads]
            self.images = list(map(voted_image, self.held, reporters))
        self.code ^= INITIALISE ^ COMPUTE

    def _compute(self) -> None:
        if self.code != COMPUTE:
            raise self._off_course(COMPUTE)
        first = copy_context().run(self._run)
        second = self._run()
        # The copies of one run are held against the other, so that no step has a single copy.
        agreed = self._replicate(second)
        if not all_match(agreed, first):
            agreed = self._settle(self._replicate(first), agreed)
            second = [bytes(copies[0]) for copies in agreed]
        if not self._is_plainly_reasonable(second):
            self._judge(agreed)
        self._check_inputs()
        self.agreed = agreed
        self.code ^= COMPUTE ^ ACT

    def _act(self) -> None:
        if self.code != ACT:
            raise self._off_course(ACT)
        if not self.committed:
            self._commit()
        if self.committed and not self.confirmed:
            self.confirmed = self._send() and self.committed
        if not self.confirmed:
            raise Rejected(
                "the action did not take effect as it should have; check the device, and verify=.",
                guard=self.name,
            )
        self.code ^= ACT ^ DONE if self.confirmed else 0

    @property
    def name(self) -> str:
        return self.block._reporter.name

    def _run(self) -> Images:
        """Call `compute` on inputs of its own."""
        block = self.block
        result = block._compute(*map(loads, self.images))
        try:
            images = images_of(block._spread(result))
            if len(images) != len(block._targets):
                raise ValueError(f"it has {len(images)}")
        except Exception as error:
            self._refuse(result, error)
        return images

    def _replicate(self, images: Images) -> Result:
        return replicate(images, list(map(_copies_of, self.block._targets)))

    def _is_plainly_reasonable(self, images: Images) -> bool:
        """The usual case, plain numbers in a range. False leaves the matter to `_judge`."""
        block = self.block
        if block._latest is not None or block._check is not None:
            return False
        low, high = read(block._range._copies, block._reporter)
        low = -inf if low is None else low
        high = inf if high is None else high
        if type(low) not in _NUMBERS or type(high) not in _NUMBERS:
            return False
        for value in map(loads, images):
            if type(value) not in _NUMBERS or not low <= value <= high:  # NaN fails too
                return False
        return True

    def _check_inputs(self) -> None:
        if not all_match(self.held, self.images) or self._was_set_meanwhile():
            raise CorruptState(
                "an input was hit, or set by another thread, while the block computed. "
                "Let only the block set the variables that it writes.",
                guard=self.name,
            )

    def _was_set_meanwhile(self) -> bool:
        """Whether a variable that the block both reads and writes has a new value."""
        reads, writes = self.block._reads, self.block._writes
        if all(map(is_, map(_copies_of, reads), self.held)):
            return False
        pairs = zip(reads, self.held, strict=True)
        return any(each._copies is not copies and each in writes for each, copies in pairs)

    def _commit(self) -> None:
        if not are_whole(self.agreed):
            raise _ResultHit("the result was hit before its commit.", guard=self.name)
        # All in C, so that neither another thread nor an interrupt finds the commit half done.
        self.committed = list(map(assign, self.block._targets, repeat("_copies"), self.agreed))

    def result_of(self, run: Result) -> Any:
        values = self._values(run)
        return values[0] if len(values) == 1 else tuple(values)

    def _values(self, run: Result) -> list[Any]:
        return read_all(run, self.block._reporter)

    def _refuse(self, result: Any, error: Exception) -> NoReturn:
        if is_unfinished(type(result)):
            refuse(self.block._compute, result)
        count = len(self.block._targets)
        wanted = "data" if count == 1 else f"a tuple of {count} values, one for each of writes,"
        raise Unguardable(
            f"{self.name} must return {wanted} that pickle can copy; "
            f"it returned a {type(result).__name__} ({error})"
        ) from error

    def _settle(self, *runs: Result) -> Result:
        reporter = self.block._reporter
        _, margin, max_runs, _ = self.block._tuning()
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
            self._rewind_flow()
            runs += (self._replicate(self._run()),)
        return runs[-1]

    def _agree(self, margin: float | None, earlier: Result, later: Result) -> bool:
        agree = Agreement(margin, option="margin")
        return are_whole(earlier + later) and agree(self._values(earlier), self._values(later))

    def _rewind_flow(self) -> None:
        if self.flow is not None:
            positions.set(self.flow)

    def _judge(self, run: Result) -> None:
        block, cause = self.block, None
        result = self.result_of(run)
        if result is None:
            self._keep_number()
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
            raise unreasonable(self.name, result, fault) from cause

    def _keep_number(self) -> None:
        """None in the place of a number is a forgotten `return`."""
        for variable in self.block._writes:
            if (good := majority(variable._copies)) and isinstance(loads(good), Number):
                raise Unguardable(
                    f"{self.name} returned None for a variable that holds a number; "
                    "end compute with `return` and the new value"
                )

    def _send(self) -> object:
        """Call the action, and say whether it took effect."""
        block = self.block
        if self.actions and self.actions[0] is not None:
            self._call_action(self._values(self.agreed))
        block._remember(self.agreed, sent=self.sent is not None)
        return self.actions == [None] or self._took_effect()

    def _call_action(self, values: list[Any]) -> None:
        self.sent = self.block._take(self.actions)(*values), values

    def _took_effect(self) -> object:
        if self.sent is not None and is_unfinished(type(self.sent[0])):
            refuse(self.block._action, self.sent[0])  # type: ignore[arg-type]
        if self.block._verify is None:
            return self._was_sent_intact()
        return _verdict(self.block._verify, self._values(self.agreed))

    def _was_sent_intact(self) -> bool:
        """Only an upset can change a number that the action was given."""
        return self.sent is not None and all(
            type(given) not in ATOMS or image_of(given) == image_of(right)
            for given, right in zip(self.sent[1], self._values(self.agreed), strict=True)
        )

    def _off_course(self, entering: int) -> _OffCourse:
        found = SECTIONS.get(self.code)
        return _OffCourse(
            f"about to enter {SECTIONS[entering]!r}, the sequence code was "
            f"{'invalid' if found is None else f'that of {found!r}'}.",
            guard=self.name,
            kind="upset" if found is None else "jump",
            expected=() if found is None else (found,),
            actual=SECTIONS[entering],
            entering=entering,
        )

    def _recover(self) -> None:
        fault, self.fault = self.fault, None
        self.recoveries += (fault,)
        case, resume = self._diagnose(fault)
        self.failure = self._last_resort(case, fault)
        if self.failure is not None:
            kind: Any = "in_doubt" if isinstance(self.failure, InDoubt) else "gave_up"
            self.block._reporter.emit(kind, error=self.failure, case=case)
            raise self.failure
        # After the commit, computing again would start from the block's own result.
        self.code = ACT if self.committed and resume != DONE else resume
        if self.code == INITIALISE:
            self._rewind_flow()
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
                    guard=self.name,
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
                    guard=self.name,
                ),
                fault,
            )
        if is_spent and case != 2:
            return fault or self._off_course(DONE)
        return None


class MutedExecution(Execution):
    """Computes and commits, while something else stands in for the action."""

    def __init__(self, block: BlockParts) -> None:
        super().__init__(block)
        self.actions = [None]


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
