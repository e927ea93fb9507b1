import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# One thread each: the tests already fill the cores, and fork is safer without idle pools.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the full-length tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--long"):
        return
    long = [item for item in items if item.get_closest_marker("long")]
    if len(long) == len(items):  # or pytest would fail for want of tests, and not say why
        for item in long:
            item.add_marker(pytest.mark.skip("needs --long"))
    else:
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def lacks_a_library(report):
    return report.skipped and "could not import" in str(report.longrepr)


def pytest_terminal_summary(terminalreporter, config):
    """Lists those tests, for `pytest @FILE` once the libraries are there."""
    if hasattr(config, "cache"):
        skipped = filter(lacks_a_library, terminalreporter.stats.get("skipped", []))
        listing = "".join(sorted({f"{report.nodeid}\n" for report in skipped}))
        (config.cache.mkdir("ftguard") / "skipped.txt").write_text(listing)


def fail_if_a_library_was_missing(report):
    """Where all the libraries should be installed, a test that skips has not passed."""
    if os.environ.get("FTGUARD_REQUIRE_LIBRARIES") and lacks_a_library(report):
        report.outcome, report.longrepr = "failed", report.longrepr[2]
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_a_library_was_missing((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_a_library_was_missing((yield))


@pytest.fixture(autouse=True)
def private_default_store(tmp_path_factory, monkeypatch, request):
    folder = tmp_path_factory.getbasetemp() / "stores" / str(id(request.node))
    monkeypatch.setenv("FTGUARD_STORE", str(folder / "store.db"))
    monkeypatch.delenv("FTGUARD_SECRET", raising=False)
