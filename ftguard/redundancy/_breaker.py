"""`CircuitBreaker`: stops calling a service that keeps failing, and tries it again later."""

from __future__ import annotations

import math
from contextvars import ContextVar
from functools import partial
from numbers import Real
from typing import Any, Self, TypeVar

from ftguard._core import clock, options
from ftguard._core.call import Call, Function, is_future, is_unfinished, refuse
from ftguard._core.callbacks import KeyOption, check_key
from ftguard._core.guard import Guard, wrap
from ftguard._core.objects import Resource
from ftguard._core.reporter import Reporter
from ftguard._core.shield import Block
from ftguard.errors import CircuitOpen
from ftguard.events import EventKind
from ftguard.redundancy._circuit import Circuit, Closed, Policy, State, Ticket, Trial
from ftguard.redundancy._failures import On, failure_test
from ftguard.redundancy._keyed_circuits import KeyedCircuits, as_key, circuit_key

_F = TypeVar("_F")

_TECHNIQUE = "circuit_breaker"
_WORST_FIRST: tuple[State, ...] = ("open", "half-open")
_PLAIN = frozenset({type(None), bool, int, float, str, bytes, tuple, list, dict})

# The trials that the running code is part of. Calls nested in one must not be refused.
_trials: ContextVar[tuple[Trial, ...]] = ContextVar("ftguard.trials", default=())
# The ticket of the latest failure here, in a new tuple each time, so that a failure which passes
# through nested calls counts once.
_last_failure: ContextVar[tuple[Ticket] | None] = ContextVar("ftguard.last_failure", default=None)
_blocks: ContextVar[tuple[_Passage, ...]] = ContextVar("ftguard.breaker_blocks", default=())


class CircuitBreaker(Resource, Block):
    """Refuses calls to a service that keeps failing, so that both sides can recover.

    Use one breaker as a decorator on any number of functions, or in `with` and `async with`.
    While it is open, each call raises `CircuitOpen` at once. After the cool-down it is half open:
    one call at a time is let through, and a failure opens it again.

    Args:
        after: How many failures in a row open it. With `rate`, also the fewest calls that the
            window must hold before it opens.
        cooldown: How long it stays open, in seconds or as a `timedelta`.
        on: The exceptions that are failures: classes, or a function of the exception. Any other
            exception, and a cancellation, counts as neither a failure nor a success.
        rate: Also open when at least this share of the calls in the window failed, such as 0.5.
        within: The length of that window, in seconds or as a `timedelta`.
        successes: How many trial calls in a row must succeed to close it.
        key: A parameter's name, or a function of the arguments that it names. Each key, such as
            each host or, with `"self"`, each instance, then has a circuit of its own. At most
            4,096 are kept, and the healthy ones are forgotten first.
        name: Names the breaker in errors and events. By default they name the function called.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: A number is out of range.

    Example:
        ```python
        billing = CircuitBreaker(after=5, cooldown=30, on=OSError, name="billing")

        @billing
        def charge(card, amount): ...
        ```
    """

    def __init__(
        self,
        after: int = 5,
        cooldown: options.Duration = 30,
        on: On = Exception,
        rate: float | None = None,
        within: options.Duration = 60,
        successes: int = 1,
        key: KeyOption = None,
        name: str | None = None,
    ) -> None:
        options.needs_parentheses(after, "@CircuitBreaker(after=5, cooldown=30)")
        check_key(key, "host")
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f'name takes a non-empty string, as in name="billing"; got {name!r}')
        self._policy = Policy(
            options.count("after", after),
            options.seconds("cooldown", cooldown),
            _checked_rate(rate),
            options.seconds("within", within),
            options.count("successes", successes),
        )
        self._on = on
        self._is_failure = failure_test(on)
        self._key = key
        self._name = name
        self._reporter = Reporter(name or "CircuitBreaker", _TECHNIQUE)
        self._circuits = Circuit(self._policy) if key is None else KeyedCircuits(self._policy)

    @property
    def state(self) -> State:
        """`"closed"`, `"open"` or `"half-open"`. With a key, the worst state of any key."""
        circuits = self._circuits
        if isinstance(circuits, Circuit):
            return circuits.state
        if clock.now() < circuits.open_until:
            return "open"
        states = {circuit.state for circuit in circuits.all()}
        return next((state for state in _WORST_FIRST if state in states), "closed")

    def open(self) -> None:
        """Open it now, for one cool-down, as failures would. With a key, for every key."""
        until, circuits = clock.now() + self._policy.cooldown, self._circuits
        if isinstance(circuits, Circuit):
            changed = circuits.open(until)
        else:
            changed = circuits.open_until <= clock.now()
            circuits.open_until = until
            for circuit in circuits.all():
                circuit.open(until)
        if changed:
            self._reporter.emit("locked_out", cooldown=self._policy.cooldown)

    def reset(self) -> None:
        """Close it now, and forget the failures so far. With a key, for every key."""
        changed, circuits = self.state != "closed", self._circuits
        if isinstance(circuits, Circuit):
            circuits.reset()
        else:
            circuits.open_until = -math.inf
            for circuit in circuits.all():
                circuit.reset()
        if changed:
            self._reporter.emit("reinstated")

    def __getitem__(self, key: object) -> CircuitBreaker:
        """The breaker of one key, as in `breaker[host].state` or `with breaker[host]:`.

        Args:
            key: A value such as the `key` option gives.

        Returns:
            A breaker that shares that key's circuit. Look it up anew for each use.

        Raises:
            TypeError: This breaker has no `key`.
        """
        if isinstance(self._circuits, Circuit):
            raise TypeError('this breaker has one circuit; give it a key, as in key="host"')
        one = object.__new__(type(self))
        vars(one).update(vars(self), _key=None, _circuits=self._circuits[as_key(key)])
        return one

    __iter__ = None  # or Python would iterate through `__getitem__` without end

    def __call__(self, fn: _F, /) -> _F:
        """Guard a function, plain or async, with this breaker."""
        return wrap(_BreakerGuard, {"breaker": self}, fn)  # type: ignore[no-any-return]

    def __enter__(self) -> Self:
        if not isinstance(self._circuits, Circuit):
            raise TypeError("a block has no arguments to take a key from: write with breaker[key]:")
        self._reporter.calls += 1
        _blocks.set((*_blocks.get(), _Passage(self, self._circuits, self._reporter)))
        return self

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._close(error)

    def __repr__(self) -> str:
        return f"<CircuitBreaker {f'{self._name!r} ' if self._name else ''}{self.state}>"

    def __reduce__(self) -> tuple[Any, ...]:
        settings: dict[str, Any] = {"on": self._on, "key": self._key, "name": self._name}
        return partial(type(self), **self._policy._asdict(), **settings), ()

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _close(self, error: BaseException | None) -> None:
        blocks, circuit = _blocks.get(), self._circuits
        assert isinstance(circuit, Circuit)
        passage = next((each for each in reversed(blocks) if each.circuit is circuit), None)
        if passage is not None:
            _blocks.set(tuple(each for each in blocks if each is not passage))
            passage.end(error)
        elif isinstance(circuit.phase, Closed):  # a generator's block, resumed by another task
            self._count(circuit, circuit.phase, error, self._reporter, _last_failure.get())

    def _count(
        self,
        circuit: Circuit,
        ticket: Ticket,
        error: BaseException | None,
        reporter: Reporter,
        failure_on_entry: tuple[Ticket] | None,
    ) -> None:
        """Count the outcome of one call."""
        last = _last_failure.get()
        if last is not None and last is not failure_on_entry and last[0] is ticket:
            # A nested call failed. Passing that on is no second failure, nor hiding it a success.
            return
        if error is None:
            if circuit.passed(ticket):
                self._report(reporter, "reinstated")
        elif self._is_failure(error):
            _last_failure.set((ticket,))
            if circuit.failed(ticket):
                self._report(reporter, "locked_out", error=error, cooldown=self._policy.cooldown)

    def _report(self, reporter: Reporter, kind: EventKind, **facts: Any) -> None:
        if reporter is not self._reporter:
            self._reporter.count(kind)
        reporter.emit(kind, **facts)


class _Passage:
    """One call's way through a circuit. Making it raises `CircuitOpen` if there is none."""

    __slots__ = ("_breaker", "_failure_on_entry", "_is_nested", "_reporter", "_ticket", "circuit")

    def __init__(self, breaker: CircuitBreaker, circuit: Circuit, reporter: Reporter) -> None:
        self.circuit = circuit
        self._breaker = breaker
        self._reporter = reporter
        self._failure_on_entry = _last_failure.get()
        ticket = circuit.admit()
        self._is_nested = ticket is None
        self._ticket = ticket or self._enclosing_trial()
        if isinstance(ticket, Trial):
            _trials.set((*_trials.get(), ticket))

    def _enclosing_trial(self) -> Trial:
        for trial in _trials.get():
            if self.circuit.is_trying(trial):
                return trial
        wait = self.circuit.retry_after
        raise CircuitOpen(
            f"the circuit is {self.circuit.state}, so the call was not made; "
            f"try again in {wait:.3g} s",
            guard=self._reporter.name,
            retry_after=wait,
        )

    def end(self, error: BaseException | None) -> None:
        circuit, ticket = self.circuit, self._ticket
        try:
            if error is not None or not self._is_nested:  # the trial's success is its own to tell
                self._breaker._count(circuit, ticket, error, self._reporter, self._failure_on_entry)
        finally:
            if isinstance(ticket, Trial) and not self._is_nested:
                circuit.release(ticket)
                _trials.set(tuple(each for each in _trials.get() if each is not ticket))


class _BreakerGuard(Guard):
    technique = _TECHNIQUE

    def __init__(self, target: Function, *, breaker: CircuitBreaker) -> None:
        super().__init__(target, name=breaker._name)
        self._breaker = breaker
        if breaker._key is not None:
            self._key_of = circuit_key(breaker._key, self)

    async def run(self, call: Call) -> Any:
        breaker, circuits = self._breaker, self._breaker._circuits
        breaker._reporter.calls += 1
        circuit = circuits if isinstance(circuits, Circuit) else circuits[self._key_of(call)]
        passage = _Passage(breaker, circuit, self.reporter)
        try:
            result = await call.invoke()
        except BaseException as error:
            passage.end(call.as_raised(error))
            raise
        passage.end(None)
        return result

    def entry(self) -> Function:
        general, breaker, circuit = super().entry(), self._breaker, self._breaker._circuits
        if self.is_async or not isinstance(circuit, Circuit):
            return general
        target, own, shared = self.target, self.reporter, breaker._reporter
        last_failure = _last_failure.get

        def enter(*args: Any, **kwargs: Any) -> Any:
            """The same as `run`, for a closed circuit, without the cost of a coroutine."""
            phase = circuit.phase
            if type(phase) is not Closed:
                return general(*args, **kwargs)
            own.calls += 1
            shared.calls += 1
            failure_on_entry = last_failure()
            try:
                result = target(*args, **kwargs)
            except Exception as error:
                breaker._count(circuit, phase, error, own, failure_on_entry)
                raise
            kind = type(result)
            if kind not in _PLAIN and (is_unfinished(kind) or is_future(kind)):
                refuse(target, result)
            if phase.in_a_row or phase.window is not None:
                breaker._count(circuit, phase, None, own, failure_on_entry)
            return result

        return enter


def _checked_rate(rate: object) -> float | None:
    if rate is None:
        return None
    if isinstance(rate, bool) or not isinstance(rate, Real):
        raise TypeError(f"rate takes a share of the calls, as in rate=0.5; got {rate!r}")
    if not 0 < float(rate) <= 1:
        raise ValueError(f"rate must be above 0 and at most 1, as in rate=0.5; got {rate!r}")
    return float(rate)
