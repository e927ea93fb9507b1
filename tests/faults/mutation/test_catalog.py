import colorsys
import functools
import importlib
import inspect
import json.decoder
import linecache
import posixpath
import textwrap

import pytest

from ftguard.faults import mutants
from ftguard.faults._mutation.source import FunctionSource
from tests.faults.mutation import guarded, subjects


def changes(fn, **options):
    return {(each.operator, each.after) for each in mutants(fn, **options)}


def test_each_kind_of_operator_makes_its_mutants():
    assert changes(subjects.everything) >= {
        ("arithmetic", "total -= -xs[i]"),
        ("arithmetic", "total += xs[i]"),
        ("relational", "if xs[i] and (not xs[i] == 2):"),
        ("relational", "if total is not None:"),
        ("logical", "if xs[i] or not xs[i] > 2:"),
        ("logical", "if xs[i]:"),
        ("constant", "total = -1"),
        ("constant", "return (total, '', b'b', True, xs[:n])"),
        ("constant", "return (total, 'a', b'b', False, xs[:n])"),
        ("variable", "total += -xs[n]"),
        ("boundary", "for i in range(n - 1):"),
        ("boundary", "if xs[i] and (not xs[i] >= 2):"),
        ("deletion", "pass"),
    }


def test_no_mutant_uses_an_unbound_name_or_changes_only_a_message():
    afters = {after for _, after in changes(subjects.everything)}
    assert "for i in range(i):" not in afters
    assert not [after for after in afters if "never" in after]
    assert not [each for each in mutants(subjects.clamp) if "nearest" in each.diff]


def test_a_mutant_has_its_line_a_one_line_diff_and_a_function():
    found = mutants(subjects.clamp)
    [mutant] = [each for each in found if each.after == "return x" and each.before == "return low"]
    lines, start = inspect.getsourcelines(subjects.clamp)
    assert lines[mutant.line - start].strip() == "return low"
    assert mutant.diff == "return low  ->  return x"
    assert (found.function(mutant)(-4), subjects.clamp(-4)) == (-4, 0)
    assert len({each.id for each in found}) == len(found) == len(found[:])


def test_two_lambdas_on_one_line_are_told_apart():
    assert ("constant", "lambda x: x + 2") in changes(subjects.first)
    assert ("constant", "lambda x: x - 3") in changes(subjects.second)


@pytest.mark.parametrize(
    ("fn", "argument", "answers"),
    [
        (subjects.triple, [6], {9, 2}),
        (subjects.Account(5), [1], {-4, 5}),
        (functools.partial(subjects.shifted, y=-999), [0], {0}),
        (guarded.guarded_square, [3], {6, 1}),
    ],
)
def test_closures_objects_partials_and_guards_are_unwrapped(fn, argument, answers):
    found = mutants(fn, operators="arithmetic")
    assert {found.function(each)(*argument) for each in found} == answers


def test_properties_and_class_methods_are_unwrapped():
    assert ("constant", "return self.__balance * 3") in changes(subjects.Account.doubled)
    found = mutants(subjects.Account.opened, operators="constant")
    assert {found.function(each)(1).doubled for each in found} == {2, 6}


def test_ids_outlast_moved_lines_and_stale_source_is_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    text = "def f(x):\n    return x + 1\n"
    (tmp_path / "mutated_early.py").write_text(text)
    (tmp_path / "mutated_late.py").write_text("\n\n" + text)
    early, late = (importlib.import_module(f"mutated_{n}").f for n in ("early", "late"))
    assert [each.id for each in mutants(early)] == [each.id for each in mutants(late)]
    assert (tmp_path / "mutated_early.py").read_text() == text
    (tmp_path / "mutated_early.py").write_text("def f(x):\n    return x  -  1\n")
    with pytest.raises(ValueError, match="not the code that is running"):
        mutants(early)


def test_patterns_and_nested_scopes_compile():
    def subject(x):
        class Inner:
            size: int

        match x:
            case -1 if x:
                return [y + 1 for y in (x,) if y]
        return Inner.__qualname__

    found = mutants(subject)
    assert {"case -2 if x:", "case -1 if not x:"} <= {each.after for each in found}
    assert found.function(found[0])(5) == subject(5)


@pytest.mark.parametrize("module", [colorsys, posixpath, textwrap, json.decoder])
def test_library_functions_recompile_with_the_same_closure(module):
    classes = [each for each in vars(module).values() if inspect.isclass(each)]
    members = [each for holder in (module, *classes) for each in vars(holder).values()]
    functions = [f for f in members if inspect.isfunction(f) and f.__module__ == module.__name__]
    for function in functions[:4]:
        code = FunctionSource(function).compiled(probed=True)
        assert code.co_freevars == function.__code__.co_freevars
        assert code.co_qualname == function.__code__.co_qualname


@pytest.mark.parametrize(
    ("fn", "options", "error", "text"),
    [
        (len, {}, TypeError, "written in Python"),
        (subjects.Account, {}, TypeError, "written in Python"),
        (eval("lambda x: x"), {}, ValueError, "define it in a file"),
        (subjects.clamp, {"operators": ["math"]}, ValueError, "'arithmetic'"),
        (subjects.clamp, {"equivalent": "nope"}, ValueError, "has no mutant nope"),
        (subjects.clamp, {"strategies": [int]}, TypeError, "takes a dict"),
        (subjects.clamp, {"strategies": {"y": int}}, TypeError, "x, low, high"),
        (subjects.clamp, {"where": lambda y: y}, TypeError, "x, low, high"),
        (subjects.clamp, {"timeout": 0}, ValueError, "above zero"),
    ],
)
def test_bad_input_says_what_to_do(fn, options, error, text):
    with pytest.raises(error, match=text):
        mutants(fn, **options)


def test_the_text_of_a_dash_c_command_is_not_taken_for_the_source(monkeypatch):
    monkeypatch.setitem(linecache.cache, "<string>", (5, None, ["pass\n"], "<string>"))
    with pytest.raises(ValueError, match="define it in a file"):
        mutants(eval("lambda x: x"))
