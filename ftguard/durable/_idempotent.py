"""`@idempotent_section`: code that is safe to run again, or that a key keeps from running again."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import count
from typing import Any, Literal, Never

from ftguard._core import objects, options
from ftguard._core.call import Call, Function
from ftguard._core.callbacks import Callback, KeyOption, check_key
from ftguard._core.guard import Decorator, Guard, decorator
from ftguard._core.inputs import Inputs, Saving
from ftguard._core.snapshot import Snapshot
from ftguard.durable._identity import Identity
from ftguard.durable._once import Once, SectionPolicy
from ftguard.durable._origin import unwrap
from ftguard.durable._second_run import differences, outside_variables
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.errors import DetectedError, NoConsensus

_ATTEMPTS = 3
_MAX_WAIT = 300.0


def idempotent_section(
    *misplaced: Never,
    key: KeyOption = None,
    store: StoreLike = None,
    attempts: int = _ATTEMPTS,
    in_doubt: Literal["raise", "rerun"] | Function = "raise",
    ttl: options.Duration | None = None,
    verify: bool = False,
    state: object = (),
    ignore: str | Iterable[str] = (),
    max_wait: options.Duration = _MAX_WAIT,
    name: str | None = None,
) -> Decorator:
    """Run a function once for each key, or mark it as safe to run again.

    With `key`, the result is recorded and given to every later call with that key, in any
    process. Without one nothing is stored, and on a `DetectedError` the arguments are rolled
    back and the body runs again. `attempts`, `verify` and `state` are for a body that is safe to
    run again: one with no key, or with `in_doubt="rerun"`.

    Args:
        *misplaced: Never given: all options go by name.
        key: A parameter's name, or a function of the parameters that it names.
        store: A file's path, a `postgresql://` URL or a `Store`. By default it is the one that
            `FTGUARD_STORE` names, or else `.ftguard/store.db`.
        attempts: Runs in all, when the body raises a `DetectedError`.
        in_doubt: What follows a call that was cut short: `"raise"`, `"rerun"`, or a function of
            the parameters that it names, which returns the result to record, or `RERUN`.
        ttl: How long a result is kept, by the callers' clocks, in seconds or as a `timedelta`.
            By default it is kept for ever, and so is any key in doubt.
        verify: For tests: run the body twice, and raise `NoConsensus` if that differs from once.
        state: Objects to roll back and verify, besides the arguments.
        ignore: The parameters that may differ between calls with one key.
        max_wait: How long a duplicate waits for the running call before it raises `InProgress`.
        name: The name in events and in the store, in place of `module.function`.

    Returns:
        A decorator for a plain or `async def` function.

    Raises:
        TypeError: If an option has the wrong type or names no parameter; from a call, if its key
            is not plain data.
        ValueError: If the options do not go together; from a call, if its key is empty or is
            made only of None.
        KeyConflict: From a call, if its key was first used with other arguments.
        InDoubt: From a call, if an earlier one with its key was cut short.
        InProgress: From a call, if another with its key is still running after `max_wait`.
        StoreError: From a call, if the result cannot be stored or loaded.

    Example:
        ```python
        @idempotent_section(key="order_id")
        def pay(order_id, cents):
            return bank.charge(order_id, cents)
        ```
    """
    if misplaced:
        options.needs_parentheses(misplaced[0], "@idempotent_section()")
        raise TypeError('options go by name: write @idempotent_section(key="order_id")')
    check_key(key)
    if not callable(in_doubt):
        options.one_of("in_doubt", in_doubt, ("raise", "rerun"))
    ignored = frozenset([ignore] if isinstance(ignore, str) else ignore)
    if key is None:
        needless = {"store": store, "ttl": ttl, "ignore": ignored or None}
        needless |= {"in_doubt": None if in_doubt == "raise" else True}
        needless |= {"max_wait": None if max_wait == _MAX_WAIT else True}
        for option in (option for option, value in needless.items() if value is not None):
            raise ValueError(
                f'{option} applies to recorded results: add a key, as in key="order_id"'
            )
    attempts, verify = options.count("attempts", attempts), options.flag("verify", verify)
    has_state = not isinstance(state, tuple) or bool(state)
    repeatable = key is None or in_doubt == "rerun"
    if not repeatable and (verify or attempts not in (1, _ATTEMPTS) or has_state):
        raise ValueError(
            "with a key the body runs once, so verify, attempts and state do not apply; "
            'if it is safe to run again, say so with in_doubt="rerun"'
        )
    return decorator(
        _Section,
        key=key,
        store=None if key is None else StoreChoice(store),
        attempts=attempts if repeatable else None,
        in_doubt=in_doubt,
        ttl=options.optional_seconds("ttl", ttl),
        verify=verify,
        state=state,
        ignore=ignored,
        max_wait=options.seconds("max_wait", max_wait, zero=True),
        name=name,
    )


class _Section(Guard):
    technique = "idempotent_section"

    def __init__(
        self,
        target: Function,
        *,
        key: KeyOption,
        store: StoreChoice | None,
        attempts: int | None,
        in_doubt: str | Function,
        ttl: float | None,
        verify: bool,
        state: Any,
        ignore: frozenset[str],
        max_wait: float,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        self._attempts = attempts or 1
        self._verify = verify
        self._saving = Saving(self, True, state) if attempts else None
        self._policy = None
        if store is not None:
            identity = Identity(self, "section", name, key)
            if identity.name.endswith("<lambda>"):
                raise TypeError('lambdas would share their results: add name=, as in name="pay"')
            for parameter in ignore:
                self.parameters.require("ignore", parameter)
            if callable(in_doubt):
                self.check_companion("in_doubt", in_doubt)
            verdict = Callback("in_doubt", in_doubt, self) if callable(in_doubt) else in_doubt
            self._policy = SectionPolicy(
                identity, self.reporter, store, verdict, ttl, max_wait, ignore
            )

    async def run(self, call: Call) -> Any:
        if self._policy is None:
            return await self._execute(call)
        await self._prepare(call, self._policy.ignore)
        return await Once(self._policy, call).run(self._execute)

    async def _prepare(self, call: Call, ignore: frozenset[str]) -> None:
        """Have each request read its body, which is part of the work."""
        values = [*call.args, *call.kwargs.values()]
        if objects.stateless.issuperset(map(type, values)):
            return
        named = self.parameters.by_name(call.args, call.kwargs)
        ignored = {id(named[name]) for name in ignore}
        values = [value for value in values if id(value) not in ignored]
        if call.is_async:
            await objects.prepare_async(values)
        else:
            objects.prepare(values)

    async def _execute(self, call: Call) -> Any:
        if self._saving is None:
            return await call.invoke()
        inputs = Inputs(self._saving, call)
        for attempt in count(1):
            try:
                result = await call.invoke(None, *inputs.lend())
                if not self._verify:
                    return result
                result, found = await self._run_again(call, inputs, result)
            except BaseException as error:
                inputs.restore()
                if not isinstance(error, DetectedError):
                    raise
                spent = attempt == self._attempts
                self.reporter.emit("gave_up" if spent else "retry", attempt=attempt, error=error)
                if spent:
                    raise
            else:
                if not found:
                    return result
                inputs.restore()
                raise self._not_idempotent(found)

    async def _run_again(
        self, call: Call, inputs: Inputs, result: Any
    ) -> tuple[Any, dict[str, tuple[Any, Any]]]:
        """Run on top of the first run, with no rollback: twice must be the same as once."""
        assert self._saving
        watched = self.parameters.by_name(call.args, call.kwargs)
        if state := self._saving.state:
            watched["state"] = state[0] if len(state) == 1 else state
        body = unwrap(self.target)[0]
        first, outside = (
            Snapshot({**watched, "the result": result}).copy()[0],
            outside_variables(body),
        )
        result = await call.invoke(None, *inputs.lend())
        second = Snapshot({**watched, "the result": result}).copy()[0]
        found = {name: dict(differences(first[name], second[name], name)) for name in first}
        names = [name for name in found if found[name]]
        names += [name for name, now in outside_variables(body).items() if outside.get(name) != now]
        if names:
            self.reporter.emit("disagreement", differs=", ".join(names))
        return result, {path: pair for inside in found.values() for path, pair in inside.items()}

    def _not_idempotent(self, found: dict[str, tuple[Any, Any]]) -> NoConsensus:
        return NoConsensus(
            f"this section is not safe to run again: a second run changed {', '.join(found)}. "
            "Set values rather than step them, as in `position = target`, or give it a key=",
            guard=self.name,
            differences=found,
            results={
                run: {path: pair[index] for path, pair in found.items()}
                for index, run in enumerate(("once", "twice"))
            },
            failures={},
        )
