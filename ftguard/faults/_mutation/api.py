"""`mutants`, and all that can be done with them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import product
from types import FunctionType
from typing import Any, overload

from ftguard._core import options
from ftguard._core.agreement import Agreement
from ftguard._core.call import Function
from ftguard._core.extras import require
from ftguard._core.options import Duration
from ftguard._workers.failures import Undeliverable
from ftguard.faults._intervals import check_confidence
from ftguard.faults._mutation import grading, tasks
from ftguard.faults._mutation.catalog import Catalog
from ftguard.faults._mutation.export import Comparing, Pair, pytest_file
from ftguard.faults._mutation.grading import GuardGrade
from ftguard.faults._mutation.kill_map import KillMap
from ftguard.faults._mutation.model import (
    DEATHS,
    OPERATORS,
    UNREACHED,
    Arguments,
    Case,
    Mutant,
    Progress,
    shown,
)
from ftguard.faults._mutation.report import DECLARED, SAME_BYTECODE, SURVIVED, MutationReport
from ftguard.faults._mutation.runner import Setup
from ftguard.faults._mutation.sampling import Precondition, Space, check_name
from ftguard.faults._mutation.search import Search, admit_generated
from ftguard.faults._mutation.target import target_of
from ftguard.faults._mutation.versions import VersionsGrade, timings, versions_of
from ftguard.faults._mutation.workers import Batch, WorkerPool
from ftguard.faults._voting import voter_agreements


def mutants(
    fn: Function | property,
    *,
    strategies: Mapping[str, object] | None = None,
    where: Function | None = None,
    operators: Iterable[str] = OPERATORS,
    equivalent: Iterable[Mutant | str] = (),
    tolerance: float | None = None,
    relative: float | None = None,
    equal: Callable[[Any, Any], object] | None = None,
    timeout: Duration = 1.0,
    seed: int = 0,
    workers: int = 1,
) -> Mutants:
    """Make copies of `fn` with one small fault each. Nothing runs yet, and no file is touched.

    Mutants run in worker processes, but their side effects are real, and are those of broken code.

    Args:
        fn: A function, method or property that is written in Python. Its decorators are taken off.
        strategies: A Hypothesis strategy or a type for each parameter, as in `{"n": int}`. By
            default inputs follow the type hints, or else the types of your examples.
        where: A test of some parameters, which it names. Generated inputs must pass it.
        operators: The kinds of change to make: some of "arithmetic", "relational", "logical",
            "constant", "variable", "boundary" and "deletion".
        equivalent: Mutants, or their ids, that you have found to be harmless. They are not run.
        tolerance: Numbers in two results are the same if they differ by at most this.
        relative: The same, as a share of their size.
        equal: Your own test of whether two results are the same. An exported test imports it, so
            define it in a module.
        timeout: CPU seconds for one call of the original, or of a version.
        seed: Decides the random inputs. The solver's results also depend on the machine's speed.
        workers: How many processes run mutants.

    Returns:
        The mutants, with methods that run them.

    Raises:
        TypeError: `fn` is not written in Python, or an option names no parameter of it.

    Example:
        ```python
        report = mutants(price).generate([1, 20])
        print(report.score, report.survivors)
        ```
    """
    if not isinstance(strategies, Mapping | None):
        raise TypeError(f'strategies takes a dict, as in {{"x": int}}; got {shown(strategies)}')
    chosen = [operators] if isinstance(operators, str) else list(operators)
    for operator in chosen or [""]:
        options.one_of("each of operators", operator, OPERATORS)
    return Mutants(
        fn,
        dict(strategies or {}),
        options.optional_function("where", where),
        chosen,
        [equivalent] if isinstance(equivalent, Mutant | str) else list(equivalent),
        Comparing(tolerance, relative, equal),
        options.seconds("timeout", timeout),
        options.count("seed", seed, least=0),
        options.count("workers", workers),
    )


class Mutants(Sequence[Mutant]):
    """The mutants of one function, as a sequence. `mutants` makes it.

    Wherever a method takes inputs, each is a tuple of arguments, a dict of them by name, one of a
    report's `tests`, or the function's one argument.
    """

    def __init__(
        self,
        fn: Any,
        strategies: dict[str, Any],
        where: Function | None,
        operators: list[str],
        equivalent: list[Mutant | str],
        comparing: Comparing,
        timeout: float,
        seed: int,
        workers: int,
    ) -> None:
        self._fn, self._strategies, self._comparing = fn, strategies, comparing
        self._seed, self._workers = seed, workers
        target = self._target = target_of(fn)
        for name in strategies:
            check_name("strategies", name, target)
        self._where = Precondition(target, where)
        agreements = Agreement(*comparing), Agreement(*comparing[:2])
        catalog = self._catalog = Catalog(target.function, operators)
        self._setup = Setup(target, catalog.original, *agreements, timeout)
        self._equivalent = dict.fromkeys(catalog.same_bytecode, SAME_BYTECODE)
        self._equivalent |= {self._find(each): DECLARED for each in equivalent}
        self._killable = [mutant for mutant in self if mutant not in self._equivalent]

    def __len__(self) -> int:
        return len(self._catalog.mutants)

    @overload
    def __getitem__(self, index: int) -> Mutant: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Mutant]: ...
    def __getitem__(self, index: int | slice) -> Mutant | Sequence[Mutant]:
        return self._catalog.mutants[index]

    def __repr__(self) -> str:
        return f"<{len(self)} mutants of {self._target.name}>"

    def function(self, mutant: Mutant | str) -> Function:
        """Build a mutant as a function that runs in this process, where nothing stops it.

        Where it calls itself by name, it calls the original.

        Args:
            mutant: The mutant, or its id.

        Returns:
            A function with the original's parameters.
        """
        target, code = self._target, self._catalog.plain[self._find(mutant)]
        own = target.function
        made = FunctionType(code, own.__globals__, None, own.__defaults__, own.__closure__)
        made.__kwdefaults__ = own.__kwdefaults__
        return (
            partial(made, *target.bound, **target.keywords)
            if target.bound or target.keywords
            else made
        )

    def sample(self, count: int = 100, *, like: Iterable[Any] = ()) -> list[dict[str, Any]]:
        """Draw random inputs, without running the function.

        Args:
            count: The most inputs to draw.
            like: Example inputs, which give the types of parameters that have no hints.

        Returns:
            The inputs, each a dict of arguments by name.

        Raises:
            TypeError: No values can be made for some parameter.
        """
        space = self._space(self._target.inputs(like, "like"))
        return space.sample(options.count("count", count), self._seed)

    def run(self, inputs: Iterable[Any], *, progress: Progress | None = None) -> MutationReport:
        """Find how many mutants some inputs kill.

        Args:
            inputs: The inputs to score.
            progress: Called now and then with the work done and the work known so far.

        Returns:
            What became of each mutant.

        Raises:
            ValueError: The original hangs on an input, or does not give the same answer twice.
        """
        given = self._some(inputs, "inputs")
        with self._pool(None, progress) as pool:
            search = Search(pool, self._catalog, self._killable)
            search.try_inputs(given, "given")
            return self._report(pool, search)

    def generate(
        self,
        inputs: Iterable[Any] = (),
        *,
        examples: int = 300,
        solver: Duration = 2.0,
        progress: Progress | None = None,
    ) -> MutationReport:
        """Search for inputs that kill the mutants: first yours, then random ones, then a solver's.

        Args:
            inputs: Your own inputs, to try first.
            examples: How many random inputs to draw.
            solver: CPU seconds that the solver may spend on each survivor. 0 turns it off.
            progress: Called now and then with the work done and the work known so far.

        Returns:
            What became of each mutant, and a few `tests` that kill all the dead.

        Raises:
            TypeError: No values can be made for some parameter.
        """
        given = self._target.inputs(inputs)
        examples = options.count("examples", examples, least=0 if given else 1)
        seconds = options.seconds("solver", solver, zero=True)
        if seconds and find_spec("crosshair") is None:  # only the workers import it
            require("crosshair", "mutation")
        space = self._space(given)
        with self._pool(self._where, progress) as pool:
            search = Search(pool, self._catalog, self._killable)
            search.notes += space.notes
            search.try_inputs(given, "given")
            if search.alive and examples:
                search.try_inputs(space.sample(examples, self._seed), "random")
            if search.alive and seconds:
                search.solve(space.domains, seconds)
            return self._report(pool, search)

    def grade(
        self,
        inputs: Iterable[Any] | int = 100,
        *,
        confidence: float = 0.95,
        progress: Progress | None = None,
    ) -> GuardGrade:
        """Grade a recovery block's acceptance test, by running each mutant as its primary.

        Args:
            inputs: The inputs, or how many random ones to draw.
            confidence: That of the intervals.
            progress: Called now and then with the work done and the work known so far.

        Returns:
            How often the test accepted a wrong result, and how often it rejected a right one.

        Raises:
            TypeError: The function has no `@recovery_block`.
        """
        check_confidence(confidence)
        block = grading.block_of(self._fn, self._target)
        if block is None:
            raise TypeError(
                f"{self._target.name} has no @recovery_block to grade; pass the guarded function "
                "to mutants(), or use grade_versions() for N versions"
            )
        with self._pool(block, progress) as pool:
            indexes = [
                index for index, each in self._admit(pool, inputs).items() if not each.raised
            ]
            if not indexes:
                raise ValueError(f"{self._target.name} raises on every input, so it has no results")
            return grading.grade(pool, self._catalog, self._killable, indexes, confidence)

    def grade_versions(
        self,
        versions: Function | Sequence[Function] | Mapping[str, Function] | None = None,
        *,
        tests: Iterable[Any] | None = None,
        random: Iterable[Any] | int = 100,
        repeats: int = 3,
        progress: Progress | None = None,
    ) -> VersionsGrade:
        """Find where some versions of the function fail. The original is taken to be right.

        Args:
            versions: A list or a dict of functions, or an `@n_version` function; by default, the
                one that was mutated. Its voter's tolerance applies, unless `mutants` was given one.
            tests: Inputs that kill mutants. By default, those of `generate()`.
            random: Ordinary inputs, or how many random ones to draw.
            repeats: A version's time on an input is the least of so many runs.
            progress: Called now and then with the work done and the work known so far.

        Returns:
            Each version's failures and times, on the tests and on the random inputs.
        """
        versions = self._fn if versions is None else versions
        named = versions_of(versions)
        agree = self._setup.results_agree
        if agree.is_exact:  # a difference that the voter allows is no failure
            agree = next(voter_agreements(versions), agree)
        repeats = options.count("repeats", repeats)
        tests = self.generate(progress=progress).tests if tests is None else tests
        with self._pool(named, progress, results_agree=agree) as pool:
            hard = pool.admit(self._some(tests, "tests"))[0]
            easy = self._admit(pool, random, "random")
            return VersionsGrade(*(timings(pool, list(each), repeats) for each in (hard, easy)))

    def kill_map(
        self,
        around: Any,
        over: Mapping[str, tuple[float, float]],
        *,
        points: int = 11,
        progress: Progress | None = None,
    ) -> KillMap:
        """Map how many mutants die at each point of a grid of inputs, for `along_gradient`.

        Args:
            around: One input, which gives the parameters that do not vary.
            over: The range of each parameter that varies, as in `{"x": (-5, 5)}`.
            points: How many points each range gets.
            progress: Called now and then with the work done and the work known so far.

        Returns:
            The share of the mutants that each point kills.
        """
        [base] = self._target.inputs([around])
        axes = _axes(over, options.count("points", points, least=2))
        for name in axes:
            check_name("over", name, self._target)
        lattice = [{**base, **dict(zip(axes, at, strict=True))} for at in product(*axes.values())]
        with self._pool(None, progress) as pool:
            indexes = list(pool.admit(self._target.inputs(lattice))[0])
            judges = (partial(tasks.judge, self._catalog.variant(each)) for each in self._killable)
            rows = pool.run_all(Batch(task, indexes) for task in judges)
        rows = [row for row in rows if len(row) == len(indexes)]  # the rest were too slow to finish
        if not rows:
            raise ValueError(f"{self._target.name} has no mutants to score the inputs by")
        return KillMap(axes, [sum(row[i] in DEATHS for row in rows) / len(rows) for i in indexes])

    def _find(self, mutant: Mutant | str) -> Mutant:
        for each in self:
            if each.id == getattr(mutant, "id", mutant):
                return each
        raise ValueError(
            f"{self._target.name} has no mutant {mutant}; an id changes when its statement does"
        )

    def _some(self, inputs: Iterable[Any], option: str) -> list[Arguments]:
        if given := self._target.inputs(inputs, option):
            return given
        raise ValueError(f"{option} is empty; give at least one input")

    def _space(self, examples: Sequence[Arguments]) -> Space:
        return Space(self._target, self._strategies, self._where, examples)

    def _pool(self, extra: Any, progress: Progress | None, **changes: Any) -> WorkerPool:
        options.optional_function("progress", progress)
        return WorkerPool(self._setup._replace(extra=extra, **changes), self._workers, progress)

    def _admit(
        self, pool: WorkerPool, inputs: Iterable[Any] | int, option: str = "inputs"
    ) -> dict[int, tasks.Screening]:
        if not isinstance(inputs, int):
            return pool.admit(self._some(inputs, option))[0]
        drawn = self._space(pool.inputs).sample(options.count(option, inputs), self._seed + 1)
        return admit_generated(pool, drawn)[0]

    def _report(self, pool: WorkerPool, search: Search) -> MutationReport:
        kept = search.reduce()
        fates = {}
        for mutant in self:
            if kills := search.kills.get(mutant):
                fates[mutant] = next(kills[index] for index in kept if index in kills)
            else:
                alive = SURVIVED if mutant in search.reached else UNREACHED
                fates[mutant] = self._equivalent.get(mutant, alive)
        pairs = [self._pair(pool, search, index) for index in kept]
        source = self._catalog.source
        return MutationReport(
            *(self._target.name, source.file, source.first_line, source.lines, fates),
            tests=tuple(pair.case for pair in pairs),
            inputs_tried=len(search.found_by),
            notes=tuple(search.remarks()),
            _exported=partial(pytest_file, self._setup, self._comparing, pairs),
        )

    def _pair(self, pool: WorkerPool, search: Search, index: int) -> Pair:
        outcome, changes_closure, draws = None, False, False
        said = "returns what cannot be pickled"
        with suppress(Undeliverable):
            outcome, changes_closure, draws = pool.run(Batch(tasks.answer, [index]))[index]
            said = f"returns {shown(outcome.returned)}"
            said = f"raises {outcome.raised.__name__}" if outcome.raised else said
        arguments = pool.inputs[index]
        kills = tuple(each.id for each in self if index in search.kills.get(each, ()))
        case = Case(
            *(self._target.show(arguments), said, search.found_by[index], kills, arguments),
            returns=outcome and outcome.returned,
            raises=outcome and outcome.raised,
        )
        return Pair(case, outcome, changes_closure, draws)


def _axes(over: Any, points: int) -> dict[str, list[float]]:
    if isinstance(over, Mapping) and points ** len(over) > 100_000:
        raise ValueError(f"{points} points on {len(over)} axes are too many; give fewer of either")
    try:
        axes = {
            name: [
                *(low + (high - low) * step / (points - 1) for step in range(points - 1)),
                float(high),
            ]
            for name, (low, high) in over.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise TypeError(f'over takes ranges, as in over={{"x": (-5, 5)}}; got {over!r}') from None
    KillMap(axes, [0.0] * points ** len(axes))  # checks the ranges before the work
    return axes
