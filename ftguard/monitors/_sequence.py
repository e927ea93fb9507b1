"""`SequenceGuard`: sections of code must run in their declared order."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self, TypeVar
from weakref import WeakValueDictionary
from zlib import crc32

from ftguard._core import options
from ftguard._core.ambient import positions
from ftguard._core.call import Call, Function
from ftguard._core.guard import Guard, wrap
from ftguard._core.objects import Resource
from ftguard._core.reporter import Reporter
from ftguard.errors import CorruptState, SequenceError
from ftguard.monitors._codes import DISTANCE, MOST_CODES, make_codes, vote_by_bits
from ftguard.monitors._options import checked_name

_F = TypeVar("_F")
Names = str | Iterable[str]
Graph = dict[str, tuple[str, ...]]

# Functions that share a guard still share one after they were pickled separately.
_by_token: WeakValueDictionary[bytes, SequenceGuard] = WeakValueDictionary()


class _Tables(NamedTuple):
    handles: dict[str, object]
    names: dict[object, str]
    idle: int
    inside: dict[object, int]
    after: dict[object, int]
    allowed: dict[int, list[object]]  # the sections that may be entered, for each code
    ends: list[int]


class SequenceGuard(Resource):
    """Checks that sections of code run in their declared order.

    Each section has one number, its code, for being inside it and one for having left it. A thread
    or task holds the code of where it is, which is checked on entering and leaving every section.

    Args:
        order: A list of sections, or `{section: successors}` for branches and loops.
        start: Where a round may begin: one name or several. By default, the first section.
        end: Where a round may end. By default, the sections that nothing follows; in an endless
            loop, those that lead back to a start.
        distance: The least number of bits in which any two codes differ. Fewer flipped bits cannot
            turn one code into another.
        name: Names the guard in errors and events.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: A section is unknown, is listed twice, or cannot be reached.

    Example:
        ```python
        steps = SequenceGuard(["read", "act"])
        with steps.section("read"):
            level = read_level()
        with steps.section("act"):
            set_valve(level)
        steps.finish()
        ```
    """

    def __init__(
        self,
        order: Sequence[str] | Mapping[str, Names],
        *,
        start: Names | None = None,
        end: Names | None = None,
        distance: int = DISTANCE,
        name: str | None = None,
    ) -> None:
        graph = _graph_of(order)
        starts = _known("start", start, graph) or (next(iter(graph)),)
        ends = _known("end", end, graph) or _natural_ends(graph, starts)
        _check_reachable(graph, starts)
        distance = options.count("distance", distance, least=2)
        self._reporter = Reporter(checked_name(name) or "SequenceGuard", "sequence_guard")
        # An upset in the tables would fail every later round, so they can be made again.
        plan = pickle.dumps((graph, starts, ends, distance))
        self._plans = [bytearray(plan + crc32(plan).to_bytes(4)) for _ in range(3)]
        self._handles = [object() for _ in graph]  # stand for sections, and have no bits to flip
        self._tables = self._fresh_tables()
        self._token = os.urandom(12)
        _by_token[self._token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (self._token, self._plan(), self._reporter.name)

    def __repr__(self) -> str:
        return f"<SequenceGuard {self._reporter.name}: {self._describe(self._code())}>"

    @property
    def distance(self) -> int:
        """The least number of bits in which two of its codes differ."""
        return self._plan()[-1]  # type: ignore[no-any-return]

    @property
    def expected(self) -> tuple[str, ...]:
        """The sections that this thread or task may enter now."""
        return tuple(map(self._tables.names.__getitem__, self._allowed(self._code())))

    def section(self, section: str, /, *, name: str | None = None) -> Section:
        """Mark code as one of the declared sections.

        Args:
            section: The section's name.
            name: Names a decorated function in errors and events.

        Returns:
            A decorator that is also a `with` and `async with` block. Entering or leaving it out of
            order raises `SequenceError`.

        Raises:
            ValueError: No section has that name.
        """
        if not isinstance(section, str):
            raise TypeError(f'name the section, as in @steps.section("read"); got {section!r}')
        handle = self._tables.handles.get(section)
        if handle is None and self._repaired():
            handle = self._tables.handles.get(section)
        if handle is None:
            known = _listed(self._tables.handles)
            raise ValueError(f"{section!r} is no section of this guard, which has {known}")
        return Section(self, handle, name)

    def finish(self) -> None:
        """Check that the round has reached an end. Either way, the next one starts afresh.

        Raises:
            SequenceError: The round has stopped elsewhere.
        """
        code = self._code()
        self.reset()
        if code not in self._tables.ends and not (self._repaired() and code in self._tables.ends):
            self._fail(self._reporter, code, "finished", None)

    def reset(self) -> None:
        """Abandon this thread's or task's round, unchecked."""
        flow = dict(positions.get())
        flow.pop(self, None)
        positions.set(flow)

    def _plan(self) -> tuple[Any, ...]:
        """The graph, starts, ends and distance. Upsets pile up in it, so each bit has a vote."""
        image = vote_by_bits(self._plans)
        if crc32(image[:-4]) != int.from_bytes(image[-4:]):
            raise CorruptState(
                "its own plan is damaged beyond repair; make a new guard.",
                guard=self._reporter.name,
            )
        self._plans = [bytearray(image) for _ in range(3)]
        return pickle.loads(image[:-4])  # type: ignore[no-any-return]

    def _fresh_tables(self) -> _Tables:
        graph, starts, ends, distance = self._plan()
        handles = dict(zip(graph, self._handles, strict=True))
        idle, *codes = make_codes(2 * len(graph) + 1, distance)
        inside = dict(zip(self._handles, codes[::2], strict=True))
        after = dict(zip(self._handles, codes[1::2], strict=True))
        # A section that nothing follows completes a round, so the next round may begin.
        following = {idle: starts, **{after[handles[s]]: graph[s] or starts for s in graph}}
        allowed = {code: [handles[s] for s in names] for code, names in following.items()}
        names = {handle: section for section, handle in handles.items()}
        return _Tables(
            handles, names, idle, inside, after, allowed, [after[handles[s]] for s in ends]
        )

    def _repaired(self) -> bool:
        """Before a check is trusted to have failed: were the tables damaged?"""
        if (fresh := self._fresh_tables()) == self._tables:
            return False
        self._tables = fresh
        self._reporter.emit("repaired", what="tables")
        return True

    def _code(self) -> int:
        return positions.get().get(self, (self._tables.idle,))[0]  # type: ignore[no-any-return]

    def _allowed(self, code: int) -> Sequence[object]:
        return self._tables.allowed.get(code, ())

    def _enter(self, section: object, reporter: Reporter) -> None:
        self._reporter.calls += 1
        if section not in self._allowed(code := self._code()):
            self._repaired()
            if section not in self._allowed(code := self._code()):
                self._fail(reporter, code, "entered", section)
        positions.set({**positions.get(), self: (self._tables.inside[section], code)})

    def _leave(self, section: object, reporter: Reporter, *, completed: bool) -> None:
        code, before = positions.get().get(self, (self._tables.idle, None))
        if code != self._tables.inside[section]:
            self._repaired()
        if code == self._tables.inside[section]:
            # A section that raised has not happened: it may be tried again, but not passed over.
            after = self._tables.after[section] if completed else before
            positions.set({**positions.get(), self: (after, None)})
        elif completed:
            self._fail(reporter, code, "left", section)

    def _describe(self, code: int) -> str | None:
        """Where a code says that the flow is, or None if it is no code."""
        tables = self._tables
        for words, codes in (("inside", tables.inside), ("after", tables.after)):
            for section, known in codes.items():
                if code == known:
                    return f"{words} {tables.names[section]!r}"
        return "at the start" if code == tables.idle else None

    def _fail(self, reporter: Reporter, code: int, verb: str, section: object) -> NoReturn:
        names, place = self._tables.names, self._describe(code)
        actual = names.get(section)
        move = verb if actual is None else f"{verb} {actual!r}"
        unfinished = [each for each, known in self._tables.inside.items() if known == code]
        expected = tuple(names[each] for each in unfinished or self._allowed(code))
        if place is None:
            kind = "upset"
            problem = f"{move}, but the sequence code {code:#x} is invalid: it has been hit"
        else:
            kind, wanted = "jump", "the end of " if unfinished else ""
            problem = f"{move} {place}, where {wanted}{_listed(expected, ' or ')} was expected"
        reporter.emit("sequence_error", fault=kind, expected=", ".join(expected), actual=actual)
        if reporter is not self._reporter:
            self._reporter.count("sequence_error")
        raise SequenceError(
            f"{problem}. Distrust this round's results, and call reset() before the next.",
            guard=reporter.name,
            kind=kind,
            expected=expected,
            actual=actual,
            code=code,
        )


class Section(Resource):
    """Holds no position itself, so threads and tasks can share it."""

    __slots__ = ("_guard", "_name", "_section")

    def __init__(self, guard: SequenceGuard, section: object, name: str | None) -> None:
        self._guard, self._section, self._name = guard, section, name

    def __reduce__(self) -> tuple[Any, ...]:
        section = self._guard._tables.names[self._section]
        return partial(SequenceGuard.section, name=self._name), (self._guard, section)

    def __enter__(self) -> Self:
        self._guard._enter(self._section, self._guard._reporter)
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._guard._leave(self._section, self._guard._reporter, completed=kind is None)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: object, error: object, trace: object) -> None:
        self.__exit__(kind, error, trace)

    def __call__(self, fn: _F, /) -> _F:
        return wrap(_SectionGuard, {"section": self}, fn)  # type: ignore[no-any-return]


class _SectionGuard(Guard):
    technique = "sequence_guard"

    def __init__(self, target: Function, *, section: Section) -> None:
        super().__init__(target, name=section._name)
        self._sequence, self._section = section._guard, section._section

    async def run(self, call: Call) -> Any:
        sequence, section = self._sequence, self._section
        if sequence._code() == sequence._tables.inside[section]:
            return await call.invoke()  # recursion is part of the same visit
        sequence._enter(section, self.reporter)
        try:
            result = await call.invoke()
        except BaseException:
            sequence._leave(section, self.reporter, completed=False)
            raise
        sequence._leave(section, self.reporter, completed=True)
        return result


def _revive(token: bytes, plan: tuple[Any, ...], name: str) -> SequenceGuard:
    guard = _by_token.get(token)
    if guard is None:
        graph, starts, ends, distance = plan
        guard = SequenceGuard(graph, start=starts, end=ends or None, distance=distance, name=name)
        guard._token = token
        guard = _by_token.setdefault(token, guard)
    return guard


def _listed(names: Iterable[str], between: str = ", ") -> str:
    return between.join(map(repr, names))


def _names(option: str, given: object) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(each, str) and each for each in names):
        raise TypeError(f'{option} takes names of sections, as in ["read", "act"]; got {given!r}')
    return tuple(sorted(names)) if isinstance(given, set | frozenset) else names


def _graph_of(order: object) -> Graph:
    if isinstance(order, Mapping):
        graph = {each: _names(f"order[{each!r}]", order[each]) for each in _names("order", order)}
        graph |= {each: () for after in graph.values() for each in after if each not in graph}
    elif isinstance(order, str | set | frozenset) or not isinstance(order, Iterable):
        raise TypeError(
            'write SequenceGuard(["read", "act"]), or SequenceGuard({"read": ["act", "read"]}) '
            f"for branches and loops; got {order!r}"
        )
    else:
        names = _names("order", order)
        graph = {each: names[place + 1 : place + 2] for place, each in enumerate(names)}
        if len(graph) < len(names):
            raise ValueError(
                "a fixed order names each section once; for a loop, give {section: successors}"
            )
    if not 0 < len(graph) <= MOST_CODES // 2:
        raise ValueError(f"a SequenceGuard needs from 1 to {MOST_CODES // 2} sections")
    return graph


def _known(option: str, given: Names | None, graph: Graph) -> tuple[str, ...]:
    if given is None:
        return ()
    names = _names(option, given)
    if not names or not set(names) <= set(graph):
        raise ValueError(f"{option} takes some of {_listed(graph)}; got {given!r}")
    return names


def _natural_ends(graph: Graph, starts: tuple[str, ...]) -> tuple[str, ...]:
    """The sections that nothing follows; in an endless loop, those that lead back to a start."""
    last = tuple(each for each, after in graph.items() if not after)
    return last or tuple(each for each, after in graph.items() if set(after) & set(starts))


def _check_reachable(graph: Graph, starts: tuple[str, ...]) -> None:
    reached, queue = set(starts), list(starts)
    for section in queue:
        queue += [each for each in graph[section] if each not in reached]
        reached.update(graph[section])
    if stranded := [each for each in graph if each not in reached]:
        raise ValueError(
            f"nothing leads to {_listed(stranded)}: check the spelling, or name it in start="
        )
