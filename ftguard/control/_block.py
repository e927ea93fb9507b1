"""`Block`: a computation on critical variables, and the action that follows it."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from ftguard._core import options
from ftguard._core.agreement import Agreement
from ftguard._core.call import Function
from ftguard._core.guard import check_guardable, is_async, name_of
from ftguard._core.reporter import Reporter
from ftguard.control._critical import Critical, own
from ftguard.control._execution import DONE, USUAL_TUNING, BlockParts, Execution
from ftguard.monitors._limits import Limit, checked_limits
from ftguard.monitors._options import checked_name

Variables = Critical[Any] | Iterable[Critical[Any]]


class Block(BlockParts):
    """Runs `writes = compute(*reads)` until two results agree, and then `action(*writes)`.

    A block votes on its inputs, computes twice, checks the result, commits it in one step, and
    acts. When a check fails, it redoes the part that needs redoing.

    Args:
        compute: A plain function of the values of `reads`. It runs more than once, so it must
            change nothing. It returns the new value of `writes`, or a tuple if there are several.
            With no `writes`, its result goes to the action alone. Results must be picklable.
        reads: A `Critical`, or a list of them.
        writes: A `Critical`, or a list of them.
        action: The output. It is called with the committed values.
        idempotent: False for an action that must never be repeated, such as "turn 15 degrees".
        verify: Gets the same values as the action, and returns true if the output took effect.
        low: The lowest reasonable result, or a list with one limit for each of `writes`. NaN is
            never reasonable.
        high: The highest, likewise.
        max_rate: The most that the result may change in a second, likewise.
        check: Gets the same values as the action, and returns true if they are reasonable.
        margin: How far two results may differ, for a computation that reads a sensor.
        max_runs: The most runs of `compute` in one attempt.
        attempts: The attempts before the block raises its last error.
        average: How many recent outputs the loop averages while it holds after a restart.
        priority: In a loop the highest runs first, and equals run as listed.
        name: Its name in events and errors; by default that of `compute`.

    Raises:
        TypeError: A function is async or cannot take its values, or a variable is no `Critical`.
        ValueError: An option is out of range, or describes an action when there is none.

    Example:
        >>> total, step = Critical(10), Critical(2)
        >>> Block(lambda total, step: total + step, reads=[total, step], writes=total).run()
        12
    """

    def __init__(
        self,
        compute: Function,
        *,
        reads: Variables = (),
        writes: Variables = (),
        action: Function | None = None,
        idempotent: bool = True,
        verify: Callable[..., object] | None = None,
        low: Limit = None,
        high: Limit = None,
        max_rate: Limit = None,
        check: Callable[..., object] | None = None,
        margin: float | None = None,
        max_runs: int = 5,
        attempts: int = 5,
        average: int | None = None,
        priority: int = 0,
        name: str | None = None,
    ) -> None:
        self._reads, self._writes = _variables("reads", reads), _variables("writes", writes)
        if len(set(self._writes)) < len(self._writes):
            raise ValueError("writes names one variable twice")
        results = len(self._writes) or 1
        self._compute = plain_function("compute", compute, len(self._reads), "of reads")
        self._action, self._verify, self._check = (
            None if fn is None else plain_function(option, fn, results, "that compute gives")
            for option, fn in {"action": action, "verify": verify, "check": check}.items()
        )
        options.flag("idempotent", idempotent)
        if action is None and (verify is not None or average is not None or not idempotent):
            raise ValueError("idempotent=, verify= and average= describe an action; give action=")
        if average is not None and not idempotent:
            raise ValueError("average= sends outputs again, so it needs an idempotent action")
        if isinstance(priority, bool) or not isinstance(priority, int):
            raise TypeError(f"priority takes a whole number, the highest first; got {priority!r}")
        limits = checked_limits(low, high, max_rate)
        if results > 1 and any(type(x) is tuple and len(x) != results for x in limits):
            raise ValueError(f"a list of limits needs {results} items, one for each of writes")
        Agreement(margin, option="margin")
        max_runs = options.count("max_runs", max_runs, least=2)

        self._priority = priority
        self._reporter = Reporter(checked_name(name) or name_of(compute), "block")
        # An upset in a plain attribute would spoil every later run, so these are voted on too.
        self._range = own(limits[:2], self._reporter)
        tuning = limits[2], margin, max_runs, options.count("attempts", attempts)
        self._tuned = None if tuning == USUAL_TUNING else own(tuning, self._reporter)
        # A slice of several results, since that refuses a dict or a set.
        self._spread = _alone if results == 1 else itemgetter(slice(None))
        self._take = itemgetter(0) if idempotent else list.pop
        # A result that is only for the action is committed to a variable of the block's own.
        self._targets = self._writes or (own(None, self._reporter),)
        self._recent = None
        if average is not None:
            self._recent = deque(maxlen=options.count("average", average))
        self._latest = None
        if max_rate is not None:
            self._latest = deque(maxlen=1)

    @property
    def name(self) -> str:
        """Its name in events and errors."""
        return self._reporter.name

    def __repr__(self) -> str:
        return f"<Block {self.name}>"

    def run(self) -> Any:
        """Run once, outside any loop, and recover as needed.

        Returns:
            The committed value, or a tuple of them if there are several `writes`.

        Raises:
            Unreasonable: The result failed its limits or `check` in every attempt.
            NoConsensus: No two runs in a row agreed.
            CorruptState: An input has no majority left.
            SequenceError: A check failed while the sequence code was damaged too.
            Rejected: `verify` kept saying that the action had not taken effect.
            InDoubt: An action that is not idempotent may have gone wrong.
        """
        execution = Execution(self)
        while execution.code != DONE:
            execution.attempt()
        return execution.result_of(execution.agreed)


def _alone(result: Any) -> tuple[Any]:
    return (result,)


def _variables(option: str, given: Any) -> tuple[Critical[Any], ...]:
    found = tuple(given) if isinstance(given, list | tuple) else (given,)
    for each in found:
        if not isinstance(each, Critical):
            raise TypeError(
                f"{option} takes a Critical or a list of them; got a {type(each).__name__}. "
                "For a class attribute, give Pid.gain.of(pid)."
            )
        if hasattr(each, "_attribute"):
            raise TypeError(
                f"{option} has the class attribute {each._attribute}; "
                f"give one instance's variable, as in Class.{each._attribute}.of(instance)"
            )
    return found


def plain_function(option: str, fn: Any, values: int, which: str) -> Function:
    check_guardable(fn, option)
    if is_async(fn):
        raise TypeError(f"{option} must be a plain function: nothing here can await {name_of(fn)}")
    try:
        inspect.signature(fn).bind(*range(values))
    except ValueError:
        pass  # built in, with no signature
    except TypeError as error:
        raise TypeError(
            f"{option} is called with the {values} value(s) {which}, "
            f"which {name_of(fn)} cannot take: {error}"
        ) from None
    return fn  # type: ignore[no-any-return]
