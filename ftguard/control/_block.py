"""`Block`: a computation on critical variables, and the action that follows it."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from ftguard._core import clock, options
from ftguard._core.agreement import Agreement
from ftguard._core.call import Function
from ftguard._core.guard import check_guardable, is_async, name_of
from ftguard._core.reporter import Reporter
from ftguard.control._copies import Copies, triple
from ftguard.control._critical import Critical, own
from ftguard.control._execution import Execution
from ftguard.monitors._limits import Limit, checked_limits
from ftguard.monitors._options import checked_name

_USUAL_TUNING = (None, None, 5, 5)
Variables = Critical[Any] | Iterable[Critical[Any]]


class Block:
    """Runs `writes = compute(*reads)` until two results agree, and then `action(*writes)`.

    With several `writes`, `compute` returns a value for each. With none, its result goes to the
    action alone. `compute` runs more than once, so it must change nothing.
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
        self._tuned = None if tuning == _USUAL_TUNING else own(tuning, self._reporter)
        # A slice of several results, since that refuses a dict or a set.
        self._spread: Function = _alone if results == 1 else itemgetter(slice(None))
        self._take: Function = itemgetter(0) if idempotent else list.pop
        self._voices = [each._reporter for each in self._reads]
        self._shared = [each for each in self._reads if each in self._writes]
        # A result that is only for the action is committed to a variable of the block's own.
        self._targets = self._writes or (own(None, self._reporter),)
        self._recent: deque[list[Copies]] | None = None
        if average is not None:
            self._recent = deque(maxlen=options.count("average", average))
        self._latest: deque[tuple[Copies, list[Copies]]] | None = None
        if max_rate is not None:
            self._latest = deque(maxlen=1)

    @property
    def name(self) -> str:
        return self._reporter.name

    def __repr__(self) -> str:
        return f"<Block {self.name}>"

    def run(self) -> Any:
        """Run once, recovering as needed, and return the result."""
        return (execution := Execution(self)).finish() or execution.result_of(execution.agreed)

    def _tuning(self) -> tuple[Any, ...]:
        """max_rate, margin, max_runs and attempts."""
        return _USUAL_TUNING if self._tuned is None else self._tuned.get()

    def _remember(self, result: list[Copies], *, sent: bool) -> None:
        if self._latest is not None:
            self._latest.append((triple(clock.now()), result))
        if self._recent is not None and sent and not any(x is result for x in self._recent):
            self._recent.append(result)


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
