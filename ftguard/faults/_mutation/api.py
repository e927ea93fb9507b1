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
from ftguard.faults._mutation import bench, grading
from ftguard.faults._mutation.catalog import Catalog
from ftguard.faults._mutation.export import Comparing, Pair, pytest_file
from ftguard.faults._mutation.grading import GuardGrade
from ftguard.faults._mutation.kill_map import KillMap
from ftguard.faults._mutation.lab import Lab, Sweep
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
from ftguard.faults._mutation.sampling import Precondition, Space, check_name
from ftguard.faults._mutation.search import Search, admit_generated
from ftguard.faults._mutation.target import target_of
from ftguard.faults._mutation.versions import VersionsGrade, timings, versions_of
from ftguard.faults._voting import voter_agreements


def mutants(
    fn: Any,
    *,
    strategies: Mapping[str, Any] | None = None,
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
    """Copies of `fn` with one small fault each. Nothing runs yet, and no file is touched.

    Mutants run in worker processes, but their side effects are real, and are those of broken code.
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
    """What `mutants` returns.

    An input is a tuple of arguments, a dict of them by name, a `Case`, or the one argument.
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
        self._setup = bench.Setup(target, catalog.original, *agreements, timeout)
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
        """The mutant as a function that runs in this process, where nothing stops it.

        Where it calls itself by name, it calls the original.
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
        """Up to `count` random inputs. `like` gives the types of parameters that have no hints."""
        space = self._space(self._target.inputs(like, "like"))
        return space.sample(options.count("count", count), self._seed)

    def run(self, inputs: Iterable[Any], *, progress: Progress | None = None) -> MutationReport:
        """How many mutants these inputs kill."""
        given = self._some(inputs, "inputs")
        with self._lab(None, progress) as lab:
            search = Search(lab, self._catalog, self._killable)
            search.try_inputs(given, "given")
            return self._report(lab, search)

    def generate(
        self,
        inputs: Iterable[Any] = (),
        *,
        examples: int = 300,
        solver: Duration = 2.0,
        progress: Progress | None = None,
    ) -> MutationReport:
        """As `run`; then random `examples`; then `solver` CPU seconds for each survivor."""
        given = self._target.inputs(inputs)
        examples = options.count("examples", examples, least=0 if given else 1)
        seconds = options.seconds("solver", solver, zero=True)
        if seconds and find_spec("crosshair") is None:  # only the workers import it
            require("crosshair", "mutation")
        space = self._space(given)
        with self._lab(self._where, progress) as lab:
            search = Search(lab, self._catalog, self._killable)
            search.notes += space.notes
            search.try_inputs(given, "given")
            if search.alive and examples:
                search.try_inputs(space.sample(examples, self._seed), "random")
            if search.alive and seconds:
                search.solve(space.domains, seconds)
            return self._report(lab, search)

    def grade(
        self,
        inputs: Iterable[Any] | int = 100,
        *,
        confidence: float = 0.95,
        progress: Progress | None = None,
    ) -> GuardGrade:
        """Run the recovery block with each mutant as its primary, on given or random inputs."""
        check_confidence(confidence)
        block = grading.block_of(self._fn, self._target)
        if block is None:
            raise TypeError(
                f"{self._target.name} has no @recovery_block to grade; pass the guarded function "
                "to mutants(), or use grade_versions() for N versions"
            )
        with self._lab(block, progress) as lab:
            indexes = [index for index, each in self._admit(lab, inputs).items() if not each.raised]
            if not indexes:
                raise ValueError(f"{self._target.name} raises on every input, so it has no results")
            return grading.grade(lab, self._catalog, self._killable, indexes, confidence)

    def grade_versions(
        self,
        versions: Any = None,
        *,
        tests: Iterable[Any] | None = None,
        random: Iterable[Any] | int = 100,
        repeats: int = 3,
        progress: Progress | None = None,
    ) -> VersionsGrade:
        """Run versions, with the original as their oracle, on generated `tests` and random inputs.

        `versions` is a list, a dict, or an `@n_version` function; by default, the one mutated.
        Its voter's tolerance applies, unless `mutants` was given one.
        """
        versions = self._fn if versions is None else versions
        named = versions_of(versions)
        agree = self._setup.results_agree
        if agree.is_exact:  # a difference that the voter allows is no failure
            agree = next(voter_agreements(versions), agree)
        repeats = options.count("repeats", repeats)
        tests = self.generate(progress=progress).tests if tests is None else tests
        with self._lab(named, progress, results_agree=agree) as lab:
            hard = lab.admit(self._some(tests, "tests"))[0]
            easy = self._admit(lab, random, "random")
            return VersionsGrade(*(timings(lab, list(each), repeats) for each in (hard, easy)))

    def kill_map(
        self,
        around: Any,
        over: Mapping[str, tuple[float, float]],
        *,
        points: int = 11,
        progress: Progress | None = None,
    ) -> KillMap:
        """The kill score on a lattice: the input `around`, with each of `over` across its range."""
        [base] = self._target.inputs([around])
        axes = _axes(over, options.count("points", points, least=2))
        for name in axes:
            check_name("over", name, self._target)
        lattice = [{**base, **dict(zip(axes, at, strict=True))} for at in product(*axes.values())]
        with self._lab(None, progress) as lab:
            indexes = list(lab.admit(self._target.inputs(lattice))[0])
            tasks = (partial(bench.judge, self._catalog.variant(each)) for each in self._killable)
            rows = lab.sweeps(Sweep(task, indexes) for task in tasks)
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

    def _lab(self, extra: Any, progress: Progress | None, **changes: Any) -> Lab:
        options.optional_function("progress", progress)
        return Lab(self._setup._replace(extra=extra, **changes), self._workers, progress)

    def _admit(
        self, lab: Lab, inputs: Iterable[Any] | int, option: str = "inputs"
    ) -> dict[int, bench.Screening]:
        if not isinstance(inputs, int):
            return lab.admit(self._some(inputs, option))[0]
        drawn = self._space(lab.inputs).sample(options.count(option, inputs), self._seed + 1)
        return admit_generated(lab, drawn)[0]

    def _report(self, lab: Lab, search: Search) -> MutationReport:
        kept = search.reduce()
        fates = {}
        for mutant in self:
            if kills := search.kills.get(mutant):
                fates[mutant] = next(kills[index] for index in kept if index in kills)
            else:
                alive = SURVIVED if mutant in search.reached else UNREACHED
                fates[mutant] = self._equivalent.get(mutant, alive)
        pairs = [self._pair(lab, search, index) for index in kept]
        source = self._catalog.source
        return MutationReport(
            *(self._target.name, source.file, source.first_line, source.lines, fates),
            tests=tuple(pair.case for pair in pairs),
            inputs_tried=len(search.found_by),
            notes=tuple(search.remarks()),
            _exported=partial(pytest_file, self._setup, self._comparing, pairs),
        )

    def _pair(self, lab: Lab, search: Search, index: int) -> Pair:
        outcome, changes_closure, draws = None, False, False
        said = "returns what cannot be pickled"
        with suppress(Undeliverable):
            outcome, changes_closure, draws = lab.sweep(Sweep(bench.answer, [index]))[index]
            said = f"returns {shown(outcome.returned)}"
            said = f"raises {outcome.raised.__name__}" if outcome.raised else said
        arguments = lab.inputs[index]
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
