"""The pytest plugin. Every pytest run imports this, so it imports nothing until it is used."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pathlib import Path
    from types import ModuleType

    from ftguard.events import Event
    from ftguard.faults._pytest_faults import Faults

_SEED = "_ftguard_seed"  # an attribute of the config, since pytest 6 has no stash
_HELP = 'the seed of injected faults and of the guards\' jitter: a number (default 0) or "random"'


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("ftguard").addoption("--ftguard-seed", metavar="SEED", help=_HELP)
    parser.addini("ftguard_seed", _HELP, default="0")


def pytest_configure(config: pytest.Config) -> None:
    from_xdist = getattr(config, "workerinput", {}).get("ftguard_seed")
    text = from_xdist or config.getoption("ftguard_seed") or config.getini("ftguard_seed")
    if text == "random":
        import os

        text = int.from_bytes(os.urandom(4))
    try:
        setattr(config, _SEED, int(text))
    except ValueError:
        raise pytest.UsageError(
            f'--ftguard-seed takes a whole number or "random"; got {text!r}'
        ) from None


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node: Any) -> None:
    node.workerinput["ftguard_seed"] = str(getattr(node.config, _SEED))


def _hooks(config: pytest.Config) -> ModuleType:
    if int(pytest.__version__.partition(".")[0]) < 8:
        pytest.fail(f"this fixture needs pytest 8 or later; this is {pytest.__version__}", False)
    from ftguard.faults import _pytest_faults

    if not config.pluginmanager.is_registered(_pytest_faults):
        config.pluginmanager.register(_pytest_faults, "ftguard-faults")
    return _pytest_faults


@pytest.fixture
def ftguard_seed(request: pytest.FixtureRequest) -> Iterator[int]:
    """The value of --ftguard-seed. It seeds the guards' jitter, and is shown if the test fails."""
    from ftguard.testing import seeded

    hooks = _hooks(request.config)
    seed = request.node.stash[hooks.SEED] = getattr(request.config, _SEED)
    with seeded(seed):
        yield seed


@pytest.fixture
def ftguard_faults(request: pytest.FixtureRequest, ftguard_seed: int) -> Iterator[Faults]:
    """The same as `faults`, for suites in which that name is taken."""
    hooks = _hooks(request.config)
    faults = request.node.stash[hooks.FAULTS] = hooks.Faults(ftguard_seed)
    yield faults
    del request.node.stash[hooks.FAULTS]
    faults._settle()  # what other fixtures have injected on their way out


@pytest.fixture
def faults(ftguard_faults: Faults) -> Faults:
    """`faults.inject(...)` injects a fault until the test ends, and fails it if none fires."""
    return ftguard_faults


@pytest.fixture
def ftguard_events() -> Iterator[list[Event]]:
    """A list that collects every guard's events."""
    from ftguard.testing import capture_events

    with capture_events() as events:
        yield events


@pytest.fixture
def ftguard_store(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Path]:
    """The path of a new store, which is also the default store during the test."""
    path = tmp_path_factory.mktemp("ftguard") / "store.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FTGUARD_STORE", str(path))
        yield path


@pytest.fixture
def ftguard_skip_waits() -> Iterator[list[float]]:
    """Skips the guards' waits, and lists their lengths in seconds."""
    from ftguard.testing import skip_waits

    with skip_waits() as waits:
        yield waits
