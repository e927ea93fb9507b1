"""What `sweep` and `crash_test` share: a user's steps, a fresh folder for each run, the report."""

from __future__ import annotations

import inspect
import os
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftguard._core import loops
from ftguard._core.call import Args, Function, Kwargs
from ftguard._core.guard import check_guardable, is_async, name_of
from ftguard._core.parameters import POSITIONAL, parameters_of
from ftguard._workers.diagnosis import is_users
from ftguard.errors import FtguardError, _shown

Progress = Callable[[int, int], object]

_PLACES_SHOWN = 10


@dataclass(frozen=True)
class Violation:
    """One run that broke the invariant.

    Attributes:
        number: The number of the point or the call at which the fault struck.
        fault: The fault, in words.
        problem: What went wrong, in words. After a power cut it names the missing `fsync`.
        file: The source file of the line at which the fault struck.
        line: The number of that line.
        function: The qualified name of the function that the line is in.
        source: The text of the line.
        error: What the check or the code under test raised, if anything.
    """

    number: int
    fault: str
    problem: str
    file: str
    line: int
    function: str
    source: str
    error: BaseException | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        place = f"{_relative(self.file)}:{self.line} in {self.function}"
        return "\n    ".join(filter(None, [place, self.source, f"{self.fault}: {self.problem}"]))


@dataclass(frozen=True, repr=False)
class InvariantReport:
    """What a `crash_test` or a `sweep` found. It is true if the invariant held in every run.

    Attributes:
        name: The name of the job or the scenario.
        points: How many places for a fault a run has.
        runs: How many runs had a fault.
        violations: The runs that broke the invariant.
        note: What the test did not cover, and how to repeat a failure.
    """

    name: str
    points: int
    runs: int
    violations: list[Violation]
    note: str = ""

    @property
    def ok(self) -> bool:
        """Whether the invariant held in every run."""
        return not self.violations

    @property
    def lines(self) -> list[tuple[str, int]]:
        """The file and line of each place at which a fault broke the invariant."""
        return list(dict.fromkeys((each.file, each.line) for each in self.violations))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<InvariantReport of {self._summary()}>"

    def __str__(self) -> str:
        rows = [self._summary()]
        for place in self.lines[:_PLACES_SHOWN]:
            first, *others = (each for each in self.violations if (each.file, each.line) == place)
            rows.append(f"  {first}" + f"\n    and {len(others)} more at this line" * bool(others))
        if len(self.lines) > _PLACES_SHOWN:
            rows.append(f"  and {len(self.lines) - _PLACES_SHOWN} more lines; see .violations")
        return "\n".join(filter(None, [*rows, self.note]))

    def _summary(self) -> str:
        verdict = "held in all" if self.ok else f"broke in {len(self.violations)} of"
        return f"{self.name}: the invariant {verdict} {self.runs} runs"


class InvariantBroken(FtguardError, AssertionError):
    """A `sweep` or a `crash_test` found faults that break the invariant.

    Attributes:
        report: The runs, and those among them that broke it.
    """

    report: InvariantReport


def concluded(report: InvariantReport, raise_on_failure: bool) -> InvariantReport:
    __tracebackhide__ = True
    if raise_on_failure and not report.ok:
        raise InvariantBroken(str(report), report=report) from report.violations[0].error
    return report


class Step:
    """A user's function. It takes the state if it has a parameter for it, and `extras` by name."""

    def __init__(self, option: str, function: Function, *extras: str) -> None:
        check_guardable(function, option)
        self.option, self.function = option, function
        self.name, self.is_async = name_of(function), is_async(function)
        parameters = parameters_of(function)
        others = [each for each in parameters or () if each.name not in extras]
        self._extras = extras
        self.wanted = {each.name for each in parameters or () if each.name in extras}
        needed = [
            each.name
            for each in others
            if each.default is each.empty and each.kind in (*POSITIONAL, each.KEYWORD_ONLY)
        ]
        if len(needed) > 1:
            offered = " or ".join(f"`{extra}`" for extra in extras)
            also = f", and {offered} if it wants that" if extras else ""
            raise TypeError(
                f"{option} gets one argument{also}, but {self.name} needs {', '.join(needed)}; "
                "wrap it in a lambda"
            )
        # A parameter with a default is the function's own business, as in `lambda path=path: ...`.
        takes_many = any(each.kind is each.VAR_POSITIONAL for each in others)
        # Of the built-in classes, which have no signature, only `str` has a use for a folder.
        might_take = parameters is None and (function is str or not isinstance(function, type))
        self._takes_state = might_take or bool(needed) or takes_many

    def arguments(self, state: object, *extras: object) -> tuple[Args, Kwargs]:
        values = dict(zip(self._extras, extras, strict=False))
        return (state,) * self._takes_state, {name: values.get(name) for name in self.wanted}

    def __call__(self, state: object, *extras: object) -> Any:
        args, kwargs = self.arguments(state, *extras)
        return self.function(*args, **kwargs)


def optional_step(option: str, function: Function | None, *extras: str) -> Step | None:
    return None if function is None else Step(option, function, *extras)


class Broken(Exception):
    """The invariant does not hold in this run. The cause is what the user's code raised."""


@contextmanager
def judged(what: str, but: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Whatever the block raises breaks the invariant."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, (Broken, *but)):
            raise
        # The outcome of pytest.fail() and of a pytest.raises() that saw nothing is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "Failed":
            raise
        raise Broken(f"{what} raised {described(error)}") from error


def require_holds(option: str, answer: Any, *, answers: bool = False) -> None:
    """`answers` says that the check gave a value in the run with no fault."""
    if answer is None and answers:
        raise Broken(f"{option} returned None, though it returns a value when there is no fault")
    if answer is not None and not answer:
        raise Broken(f"{option} returned {answer!r}")


def described(error: BaseException) -> str:
    message = _shown(error, str).strip().partition("\n")[0][:200]
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if is_users(f.filename)]
    place = f" (at {_relative(own[-1].filename)}:{own[-1].lineno})" if own else ""
    return f"{type(error).__name__}{': ' * bool(message)}{message}{place}"


def broken_without_fault(name: str, broken: Broken) -> ValueError:
    return ValueError(f"{name} fails with no fault at all: {broken}. Make that pass first.")


def finished(result: Any) -> Any:
    """The result itself, or what it gives in a new event loop."""
    return loops.run_on_asyncio(result) if inspect.isawaitable(result) else result


def refuse_running_loop(what: str, *steps: Step | None) -> None:
    if any(step and step.is_async for step in steps):
        import asyncio

        if asyncio._get_running_loop() is not None:
            raise RuntimeError(
                f"{what} runs async functions in event loops of its own: call it from a plain "
                "`def` test, or through asyncio.to_thread"
            )


@contextmanager
def fresh_folder() -> Iterator[Path]:
    """An empty folder, and beside it, in a root of their own, a default store that is new too."""
    before = os.environ.get("FTGUARD_STORE")
    with tempfile.TemporaryDirectory(prefix="ftguard-", ignore_cleanup_errors=True) as root:
        folder = Path(root, "run")
        folder.mkdir()
        os.environ["FTGUARD_STORE"] = os.path.join(root, "store.db")
        try:
            yield folder
        finally:
            if before is None:
                os.environ.pop("FTGUARD_STORE", None)
            else:
                os.environ["FTGUARD_STORE"] = before


def _relative(file: str) -> str:
    return file.removeprefix(os.getcwd() + os.sep)
