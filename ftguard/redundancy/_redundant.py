"""`@redundant`: the same code from the same inputs, until two results in a row agree."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from ftguard._core import options
from ftguard._core.agreement import Agreement
from ftguard._core.call import Call, Function
from ftguard._core.checked import Answer, CheckedGuard, HeadStart
from ftguard._core.guard import Decorator, decorator
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.objects import ATOMS
from ftguard._core.seal import Seal
from ftguard._core.snapshot import Snapshot
from ftguard.errors import NoConsensus
from ftguard.redundancy._failures import is_maskable


def redundant(
    margin: float | None = None,
    max_runs: int = 5,
    *,
    relative: float | None = None,
    equal: Callable[[Any, Any], object] | None = None,
    state: object = (),
    name: str | None = None,
) -> Decorator:
    """Run the function until two results in a row agree within `margin`, rolling back between.

    The changes of the last run stay. For a function that returns None, what it did to its
    arguments is compared.

    Args:
        margin: How far apart two numbers may be. By default they must be equal.
        max_runs: The most runs in one call.
        relative: The same as `margin`, as a share of the numbers' size: 0.05 is 5%.
        equal: A function of two results that says whether they agree, in place of the built-in
            comparison.
        state: A list of objects, beside the arguments, to roll back between runs.
        name: Names the guard in errors and events; by default the function's name.

    Returns:
        A decorator. The guarded function returns the later of the two results.

    Raises:
        NoConsensus: From a call in which no two results in a row agreed. The state is as on entry.
        CorruptState: From a call whose saved state or result was damaged beyond repair.
        ValueError: An option is out of range, or `equal` is given together with a margin.

    Example:
        >>> readings = iter([20.1, 84.0, 20.2, 20.2])
        >>> @redundant(margin=0.5)
        ... def temperature():
        ...     return next(readings)
        >>> temperature()
        20.2
    """
    options.needs_parentheses(margin, "@redundant()")
    return decorator(
        Redundant,
        agree=Agreement(margin, relative, equal, "margin"),
        max_runs=options.count("max_runs", max_runs, least=2),
        state=state,
        name=name,
    )


def _copy(result: Any) -> Any:
    return result if type(result) in ATOMS else Snapshot(result).copy()[0]


class Redundant(CheckedGuard):
    technique = "redundant"

    def __init__(
        self, target: Function, *, agree: Agreement, max_runs: int, state: Any, name: str | None
    ) -> None:
        super().__init__(target, name=name)
        self.saving = Saving(self, True, state)
        self._agree = agree
        self._max_runs = max_runs

    def decide(
        self, call: Call, inputs: Inputs, head_start: HeadStart | None
    ) -> Coroutine[Any, Any, Answer]:
        return self._go_on(call, inputs, {}, {})

    async def _go_on(
        self, call: Call, inputs: Inputs, results: dict[str, Any], failures: dict[str, Exception]
    ) -> Answer:
        for number in range(len(results) + len(failures) + 1, self._max_runs + 1):
            run, before = f"run {number}", f"run {number - 1}"
            if number > 1:
                inputs.restore()
            arguments = inputs.lend()
            try:
                result = await call.invoke(None, *arguments)
            except Exception as raised:
                kind = type(call.as_raised(raised))
                if not is_maskable(raised) or kind is type(failures.get(before)):
                    raise
                failures[run] = call.as_raised(raised)  # type: ignore[assignment]
            else:
                # For a function that works in place, the answer is in its arguments.
                in_place = result is None
                seal = None
                if before in results:
                    seal = Seal(None, *arguments) if in_place else Seal(result)
                # A copy, since the result may be an argument that is about to be rolled back.
                results[run] = inputs.as_now() if in_place else _copy(result)
                if seal is not None and self._agree(results[before], results[run]):
                    again = partial(self._run_again, call, inputs, results, failures)
                    return seal, again, failures
            if 1 < number < self._max_runs:
                self.reporter.emit("disagreement", attempt=number, error=failures.get(run))
        self.reporter.emit("gave_up", attempt=self._max_runs)
        raise NoConsensus(
            f"no two results in a row agreed in {self._max_runs} runs. If they rightly vary, "
            "allow for it with margin=. See .results and .failures for each run.",
            guard=self.name,
            results=results,
            failures=failures,
        )

    async def _run_again(
        self, call: Call, inputs: Inputs, results: dict[str, Any], failures: dict[str, Exception]
    ) -> Any:
        self.reporter.emit("disagreement", attempt=len(results) + len(failures))
        seal, _, _ = await self._go_on(call, inputs, results, failures)
        return seal.held[0]
