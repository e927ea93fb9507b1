"""Acceptance tests: the result first, then arguments by name, and `old`."""

from __future__ import annotations

from inspect import Parameter
from typing import Any

from ftguard._core.call import Args, Call, Function, Kwargs, Unguardable
from ftguard._core.guard import Guard, is_async
from ftguard._core.inputs import Inputs
from ftguard._core.parameters import POSITIONAL, VARIADIC, parameters_of
from ftguard.errors import Rejected


class Acceptance:
    def __init__(self, guard: Guard, test: Function) -> None:
        guard.check_companion("accept", test)
        self._test = test
        self._guard = guard.name
        self._parameters = guard.parameters
        known = self._parameters.names
        found = parameters_of(test)
        if found is not None and not any(
            each.kind in (*POSITIONAL, Parameter.VAR_POSITIONAL) for each in found[:1]
        ):
            raise TypeError("accept takes the result first, as in accept=lambda result: result > 0")
        self._wanted: list[tuple[str, bool]] = []  # each name, and whether it goes by position
        for each in (found or [])[1:]:
            required = each.default is Parameter.empty
            if each.kind in VARIADIC:
                continue
            if required and each.name != "old":
                self._parameters.require("accept", each.name, "old")
            by_position = each.kind is Parameter.POSITIONAL_ONLY
            if required or (not by_position and each.name in (*known, "old")):
                self._wanted.append((each.name, by_position))
        self.needs_old = "old" not in known and any(name == "old" for name, _ in self._wanted)
        self.is_simple = not self.needs_old and not is_async(test)

    def judge(self, result: Any, args: Args, kwargs: Kwargs) -> Any:
        """The verdict of a test that `is_simple`."""
        if not self._wanted:
            return self._test(result)
        by_position, by_name = self._arguments(args, kwargs, None)
        return self._test(result, *by_position, **by_name)

    def reads(self, args: Args, kwargs: Kwargs) -> list[Any]:
        """The arguments that the test looks at."""
        known = self._parameters.names
        return [self._parameters.pick(n, args, kwargs) for n, _ in self._wanted if n in known]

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
        by_position, by_name = self._arguments(*arguments, inputs)
        cause = None
        try:
            passed = await call.invoke(verdict or self._test, (result, *by_position), by_name)
            if passed:
                return None
            reason = "returned None; it must return True" if passed is None else "rejected it"
        except Unguardable:
            raise
        except Exception as error:
            cause = call.as_raised(error)
            reason = f"raised {type(cause).__name__}"
        rejected = Rejected(
            f"{version} gave a result, but the acceptance test {reason}. See .result for it.",
            guard=self._guard,
            result=result,
            version=version,
        )
        rejected.__cause__ = cause
        return rejected

    def _arguments(
        self, args: Args, kwargs: Kwargs, inputs: Inputs | None
    ) -> tuple[list[Any], Kwargs]:
        by_position, by_name = [], {}
        for name, positional in self._wanted:
            if inputs is not None and self.needs_old and name == "old":
                value: Any = inputs.old()
            else:
                value = self._parameters.pick(name, args, kwargs)
            if positional:
                by_position.append(value)
            else:
                by_name[name] = value
        return by_position, by_name
