"""Every public name has a docstring that explains its arguments, and a place in the reference."""

import inspect
import re
from pathlib import Path

import pytest

from tests.test_public_api import NAMESPACES, RETURNED, members, public_modules

ROOT = Path(__file__).parent.parent
MODULES = [module for module in public_modules() if module.__name__ not in NAMESPACES]


def explains(text, name):
    return re.search(rf"^\s+\*{{0,2}}{name}(?: \(.*\))?:", text, re.MULTILINE) is not None


def unexplained(function, text):
    names = inspect.signature(function).parameters.keys() - {"self", "cls"}
    return sorted(name for name in names if name[0] != "_" and not explains(text, name))


def gaps(path, value):
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return
    text = value.__doc__ or ""
    if not text or text.startswith(f"{value.__name__}("):  # which dataclasses make up
        yield f"{path} has no docstring"
    elif inspect.isfunction(value):
        yield from (f"{path} does not explain {name}" for name in unexplained(value, text))
    else:
        is_built = value.__name__ not in RETURNED and not issubclass(value, BaseException)
        if is_built and inspect.isfunction(value.__init__):
            missing = unexplained(value, text + "\n" + (value.__init__.__doc__ or ""))
            yield from (f"{path} does not explain {name}" for name in missing)
        yield from member_gaps(path, value)


def member_gaps(path, cls):
    of_classes = "\n".join(base.__doc__ or "" for base in cls.__mro__)
    for name in members(cls):
        member = getattr(cls, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            text = inspect.getdoc(member) or ""
            if not text:
                yield f"{path}.{name} has no docstring"
            missing = unexplained(member, text)
            yield from (f"{path}.{name} does not explain {each}" for each in missing)
        elif not explains(of_classes, name):
            is_property = hasattr(member, "fget") or hasattr(member, "attrname")
            if not (is_property and member.__doc__):
                yield f"{path}.{name} is not explained"


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_is_explained(module):
    found = [gap for name in module.__all__ for gap in gaps(name, getattr(module, name))]
    assert found == []


def test_the_reference_has_every_public_name():
    pages = "\n".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = set(re.findall(r"^::: (\S+)$", pages, re.MULTILINE))
    places = {}
    for module in MODULES:
        for name in module.__all__:
            paths = places.setdefault(id(getattr(module, name)), set())
            paths |= {module.__name__, f"{module.__name__}.{name}"}
    assert [max(paths) for paths in places.values() if not paths & listed - {"ftguard"}] == []
