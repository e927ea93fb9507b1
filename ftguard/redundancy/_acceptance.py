"""Acceptance tests: the result first, then arguments by name, and `old`."""

from __future__ import annotations

from inspect import Parameter, isroutine
from types import SimpleNamespace
from typing import Any

from ftguard._core.call import Args, Call, Function, Kwargs, Unguardable
from ftguard._core.guard import Guard, is_async
from ftguard._core.inputs import Inputs
from ftguard._core.parameters import POSITIONAL, VARIADIC, Parameters, compiled, parameters_of
from ftguard._core.replay import is_iterator
from ftguard.errors import Rejected
from ftguard.redundancy._tenacity import check_placed


class Acceptance:
    """`judge(result, args, kwargs, copy_inputs)` calls the test with what it asks for."""

    def __init__(self, guard: Guard, test: Function) -> None:
        check_placed("accept", test)
        guard.check_companion("accept", test)
        self._reporter = guard.reporter
        self._parameters = parameters = guard.parameters
        wanted = _wanted(test, parameters)
        self._read = [each.name for each in wanted if each.name in parameters.names]
        self.needs_old = len(wanted) > len(self._read)
        self.is_async = is_async(test)

        def old(copy_inputs: Function) -> SimpleNamespace:
            roots = copy_inputs()
            return SimpleNamespace(**parameters.by_name(roots[0], roots[1]))

        words = ["result"]
        for each in wanted:
            value = f"now[{each.name!r}]" if each.name in self._read else "old(copy_inputs)"
            words.append(value if each.kind is each.POSITIONAL_ONLY else f"{each.name}={value}")
        call = f"test({', '.join(words)})"
        if self._read:
            call = f"(now := bind(args, kwargs), {call})[1]"
        source = f"lambda result, args, kwargs, copy_inputs=None: {call}"
        self.judge = compiled(source, test=test, bind=parameters.by_name, old=old)

    def reads(self, args: Args, kwargs: Kwargs) -> list[Any]:
        """The arguments that the test looks at."""
        return [self._parameters.pick(name, args, kwargs) for name in self._read]

    async def objection(
        self,
        call: Call,
        inputs: Inputs,
        version: str,
        result: Any,
        arguments: tuple[Args, Kwargs],
        verdict: Function | None = None,
    ) -> Rejected | None:
        """Why the result is not acceptable, or None. `verdict` repeats a test already run."""
        if type(result).__module__ in ("builtins", "itertools") and is_iterator(type(result)):
            raise Unguardable(
                f"{self._reporter.name}: {version} returned an iterator, which the acceptance test "
                "would use up. Return a list."
            )
        try:
            given = (result, *inputs.for_test(*arguments), inputs.as_on_entry)
            passed = await call.invoke(verdict or self.judge, given, {})
            if passed is not True and passed is not result:
                self._check_is_verdict(passed)
            if passed:
                return None
            reason = "returned None; it must return True" if passed is None else "rejected it"
        except Unguardable:
            raise
        except Exception as error:
            return self._rejected(version, result, call.as_raised(error))
        return self._rejected(version, result, reason)

    def _rejected(self, version: str, result: Any, why: str | BaseException) -> Rejected:
        reason = why if isinstance(why, str) else f"raised {type(why).__name__}"
        rejected = Rejected(
            f"{version} gave a result, but the acceptance test {reason}. See .result for it.",
            guard=self._reporter.name,
            result=result,
            version=version,
        )
        rejected.__cause__ = None if isinstance(why, str) else why
        return rejected

    def _check_is_verdict(self, passed: Any) -> None:
        """Refuse the slips that would make a test pass everything."""
        has_a_no = type(passed) in (list, tuple) and any(each is False for each in passed)
        if has_a_no or isroutine(passed):
            raise Unguardable(
                f"{self._reporter.name}: the acceptance test returned a {type(passed).__name__}, "
                "which always counts as true. Return one bool, as in all(x > 0 for x in result)."
            )


def _wanted(test: Function, parameters: Parameters) -> list[Parameter]:
    """The test's parameters that get filled, after the first."""
    found = parameters_of(test)
    if found is None:
        return []
    if not found or found[0].kind not in (*POSITIONAL, Parameter.VAR_POSITIONAL):
        raise TypeError("accept takes the result first, as in accept=lambda result: result > 0")
    wanted = []
    for each in found[1:]:
        if each.kind in VARIADIC:
            continue
        required = each.default is Parameter.empty
        if required and each.name != "old":
            parameters.require("accept", each.name, "old")
        is_known = each.name in (*parameters.names, "old")
        if required or (is_known and each.kind is not Parameter.POSITIONAL_ONLY):
            wanted.append(each)
    return wanted
