"""The `before_retry` hook, whose parameters are filled by name."""

from __future__ import annotations

from ftguard._core.call import Call, Function
from ftguard._core.guard import Guard
from ftguard._core.parameters import parameters_of

_FACTS = ("error", "attempt", "wait")


class BeforeRetry:
    def __init__(self, guard: Guard, hook: Function) -> None:
        guard.check_companion("before_retry", hook)
        self._hook = hook
        self._parameters = guard.parameters
        known = (*_FACTS, *guard.parameters.names)
        self._by_position: list[str] = []
        self._by_name: list[str] = []
        for each in parameters_of(hook) or ():
            if each.kind is each.VAR_KEYWORD:
                self._by_name += [name for name in _FACTS if name not in self._by_position]
            elif each.kind is each.VAR_POSITIONAL:
                continue
            elif each.name not in known:
                if each.default is each.empty:
                    guard.parameters.require("before_retry", each.name, *_FACTS)
            elif each.kind is not each.POSITIONAL_ONLY:
                self._by_name.append(each.name)
            elif each.default is each.empty:
                self._by_position.append(each.name)

    async def run(self, call: Call, error: Exception, attempt: int, wait: float) -> None:
        values = dict(zip(_FACTS, (error, attempt, wait), strict=True))
        values |= self._parameters.by_name(call.args, call.kwargs)
        args = tuple(values[name] for name in self._by_position)
        await call.invoke(self._hook, args, {name: values[name] for name in self._by_name})
