"""Holds the package to tests/public_api.txt. Every line there is permanent once released.

After adding to the API, write the list again with `python -m tests.test_public_api`.
"""

import dataclasses
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import ftguard

LISTED = Path(__file__).with_name("public_api.txt")
# What they hold is public from the package above them.
NAMESPACES = {"ftguard.durable.stores", "ftguard.monitors", "ftguard.redundancy"}
# Users get these from a function and never build them, so their constructors may change.
RETURNED = {
    *("Catastrophe", "CheapestBlock", "Comparison", "DetailedAnalysis", "Estimate", "Fault", "Fit"),
    *("GuardGrade", "IndependenceTest", "InvariantReport", "MeasuredCatastrophe", "Mutant"),
    *("Mutants", "MutationReport", "NVersionFailure", "NetResult", "Ranking", "Report", "Shooman"),
    *("RecoveryBlockFailure", "Standby", "Store", "Subscription", "Trend", "UpsetAnalysis"),
    *("UpsetTrace", "VersionsGrade", "Violation", "VoteFailure"),
}


def public_modules(package=ftguard):
    yield package
    for found in pkgutil.iter_modules(getattr(package, "__path__", [])):
        name = f"{package.__name__}.{found.name}"
        if not found.name.startswith("_"):
            yield from public_modules(import_module(name))


def shown(default):
    is_plain = isinstance(default, (type(None), int, float, str, tuple))
    return repr(default) if is_plain else getattr(default, "__name__", "...")


def signature(fn):
    class Text(str):
        __repr__ = str.__str__

    parameters = [
        each.replace(
            annotation=each.empty,
            default=each.empty if each.default is each.empty else Text(shown(each.default)),
        )
        for each in inspect.signature(fn).parameters.values()
        if not each.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("ftguard")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def describe(path, value):
    if inspect.isclass(value):
        is_built = value.__name__ not in RETURNED and not issubclass(value, BaseException)
        has_own = is_built and inspect.isfunction(value.__init__)
        yield f"class {path}{signature(value) if has_own else ''}"
        for name in members(value):
            member = getattr(value, name, None)
            is_function = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"    .{name}{signature(member) if is_function else ''}"
    else:
        yield path + (signature(value) if inspect.isfunction(value) else "")


def public_api():
    lines, first_paths = [], {}
    for module in public_modules():
        for name in () if module.__name__ in NAMESPACES else sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            first = first_paths.setdefault(id(value), path)
            lines += describe(path, value) if first == path else [f"{path} = {first}"]
    return lines


def test_the_package_has_exactly_the_listed_api():
    assert public_api() == LISTED.read_text().splitlines()


def test_dir_shows_the_lazy_names_and_no_others_resolve():
    for module in public_modules():
        assert set(getattr(module, "__all__", ())) <= set(dir(module))
        assert not hasattr(module, "no_such_name")


if __name__ == "__main__":
    LISTED.write_text("\n".join(public_api()) + "\n")
