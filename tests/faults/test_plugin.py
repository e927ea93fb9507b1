import importlib
import os
import re
import subprocess
import sys

import pytest

import ftguard
from ftguard.faults import assert_campaign, campaign

# pytester unloads what an inner run imports, and ftguard would then be half old and half new.
for package in (ftguard, ftguard.faults, ftguard.testing):
    for name in package.__all__:
        getattr(package, name)
importlib.import_module("ftguard.faults._pytest_faults")

# Other plugins take longer to start than these runs take.
ALONE = ["-p", "ftguard.faults._pytest_plugin", "-p", "no:cacheprovider", "--strict-markers"]


@pytest.fixture
def suite(pytester, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")

    def run(source, *options):
        pytester.makepyfile(source)
        return pytester.runpytest_inprocess(*ALONE, *options)

    return run


def test_faults_are_undone_after_passing_failing_and_skipped_tests(suite):
    result = suite("""
        import math, unittest, pytest

        def test_passes(faults):
            fault = faults.inject("math.sqrt", returns=0)
            assert (math.sqrt(4), fault.fired) == (0, 1)

        def test_fails(faults):
            faults.inject("open", raises=OSError)
            assert "the real failure" == ""

        def test_skips(faults):
            faults.inject("math.sqrt", returns=0)
            pytest.skip()

        @pytest.fixture
        def skipping(faults):
            faults.inject("math.sqrt", returns=0)
            pytest.skip()

        def test_skips_early(skipping):
            pass

        class TestCase(unittest.TestCase):
            @pytest.fixture(autouse=True)
            def faulty(self, faults):
                faults.inject("math.sqrt", returns=0)

            def test_fires(self):
                assert math.sqrt(4) == 0

            def test_skips(self):
                self.skipTest("no")

        def test_ends_sooner(faults):
            with faults.inject("math.sqrt", returns=0):
                assert math.sqrt(4) == 0
            faults.inject("math.cos", OSError)
            pytest.raises(OSError, math.cos, 0)
            faults.undo()
            assert (math.sqrt(4), math.cos(0)) == (2, 1)

        def test_clean():
            assert math.sqrt(4) == 2
    """)
    result.assert_outcomes(passed=4, failed=1, skipped=3)
    result.stdout.fnmatch_lines(["*the real failure*", "*--ftguard-seed=0"])
    result.stdout.no_fnmatch_line("*never fired*")


def test_a_fault_that_never_fired_fails_the_test(suite):
    result = suite("""
        import math, pytest

        def test_idle(faults):
            faults.inject("math.sqrt", raises=OSError, on_call=2)
            math.sqrt(4)

        def test_optional(faults):
            faults.inject("math.sqrt", raises=OSError, required=False)

        @pytest.fixture
        def late(faults):
            yield
            faults.inject("math.cos", returns=0)

        def test_in_teardown(late):
            pass
    """)
    result.assert_outcomes(passed=2, failed=1, errors=1)
    result.stdout.fnmatch_lines(
        [
            "*math.cos: return a value on every call (the target was called 0 times)",
            "a fault never fired:",
            "*math.sqrt: raise OSError on call 2 (the target was called once)",
        ]
    )


def test_pytest_itself_is_not_killed(suite):
    result = suite("""
        import contextlib, math

        def test_kill(faults):
            faults.inject("math.sqrt", kill=True)
            with contextlib.suppress(Exception):
                math.sqrt(4)
    """)
    result.assert_outcomes(failed=1)
    result.stdout.fnmatch_lines(["*would kill pytest itself*"])


def test_the_other_fixtures(ftguard_events, ftguard_store, ftguard_skip_waits, faults):
    @ftguard.retry(on=OSError, wait=500)
    def fetch():
        return 1

    @ftguard.idempotent_section(key="order")
    def charge(order):
        return fetch()

    faults.inject(fetch, raises=OSError, on_call=1)
    assert not ftguard_store.exists()
    assert charge("a") == charge("a") == 1
    assert [event.kind for event in ftguard_events] == ["retry", "duplicate"]
    assert (ftguard_skip_waits, ftguard_store.exists()) == ([500], True)


def test_a_users_own_names_win(suite):
    result = suite("""
        import pytest

        @pytest.fixture
        def faults():
            return "mine"

        def test_both(faults, ftguard_faults):
            assert (faults, ftguard_faults.seed) == ("mine", 0)
    """)
    result.assert_outcomes(passed=1)


SEEDED = """
    import math, pytest
    from ftguard._core.clock import backoff

    @pytest.mark.parametrize("again", range(2))
    def test_seeded(faults, again):
        faults.inject("math.cos", returns=0, rate=0.5)
        pytest.fail(f"drew {''.join(str(int(math.cos(0))) for _ in range(40))}-{backoff(1)}")

    def test_unrelated():
        assert False
"""


def test_the_seed_is_shown_on_failure_and_repeats_the_run(suite):
    def run(*options):
        text = suite(SEEDED, "--show-capture=no", *options).stdout.str()
        return re.findall(r"--ftguard-seed=(\d+)", text), set(
            re.findall(r"drew ([01]{40}\S+)", text)
        )

    seeds, draws = run("--ftguard-seed=random")
    assert (len(seeds), len(set(seeds)), len(draws)) == (2, 1, 1)
    assert run(f"--ftguard-seed={seeds[0]}") == (seeds, draws)
    other = run("-o", f"ftguard_seed={int(seeds[0]) + 1}")
    assert other[0] != seeds and other[1] != draws
    assert suite(SEEDED, "--ftguard-seed=x").ret == pytest.ExitCode.USAGE_ERROR


def test_with_xdist_and_timeout(pytester, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    hangs = """
    @pytest.mark.timeout(0.2, func_only=True)
    def test_hangs(faults):
        faults.inject("math.cos", hang=True)
        math.cos(0)
    """
    pytester.makepyfile(SEEDED + hangs)
    plugins = ["-p", "xdist.plugin", "-p", "pytest_timeout", "-n2", "--ftguard-seed=random"]
    result = pytester.runpytest_subprocess(*ALONE, *plugins)
    result.assert_outcomes(failed=4)
    seeds = re.findall(r"--ftguard-seed=(\d+)", result.stdout.str())
    assert (len(seeds), len(set(seeds))) == (3, 1)
    assert "Timeout" in result.stdout.str()


def test_coverage_sees_exactly_the_lines_that_ran(pytester, monkeypatch):
    import coverage

    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    for name in [name for name in os.environ if name.startswith("COVERAGE_")]:
        monkeypatch.delenv(name)
    pytester.makepyfile(
        app="""
            def hit():
                return 2
            def passed_through():
                return 4
            def afterwards():
                return 6
        """,
        test_app="""
            import app
            from ftguard.faults import crash_test

            def test_app(faults):
                faults.inject(app.hit, returns=0)
                faults.inject(app.passed_through, delay=0)
                assert (app.hit(), app.passed_through()) == (0, 4)
                faults.undo()
                crash_test(app.hit, after_kill=lambda: True)
                app.afterwards()
        """,
    )
    command = [sys.executable, "-m", "coverage", "run", "--include=app.py", "-m", "pytest"]
    pytester.run(*command, *ALONE).assert_outcomes(passed=1)
    data = coverage.CoverageData(str(pytester.path / ".coverage"))
    data.read()
    lines = sorted(data.lines(str(pytester.path / "app.py")))
    data.close()
    assert lines == [1, 3, 4, 5, 6]


def test_the_entry_point_imports_nothing_more(pytestconfig):
    assert pytestconfig.pluginmanager.get_plugin("ftguard").__name__ == ALONE[1]
    script = (
        f"import sys, pytest; old = set(sys.modules); import {ALONE[1]};"
        "print(*sorted(set(sys.modules) - old))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert loaded == ["ftguard", "ftguard._core", "ftguard._core.lazy", "ftguard.faults", ALONE[1]]


@pytest.fixture(scope="module")
def report():
    def total(values):
        result = 0
        for value in values:
            result += value
        return result

    return campaign(total, ([1, 2, 3],), trials=60, seed=5)


def test_a_failed_campaign_shows_the_worst_trials_and_how_to_replay_them(report):
    with pytest.raises(AssertionError) as caught:
        assert_campaign(report)
    text = str(caught.value)
    assert f"{report.counts['silent']} of 60 trials ended silent" in text
    assert len(re.findall(r"trial \d+: silent", text)) == 3
    number = int(re.search(r"seed=5, then print\(report.replay\((\d+)\)\)", text)[1])
    assert str(report.replay(number).upset) in text


def test_campaign_limits(report):
    share = report.share("silent")
    assert_campaign(report, silent=share)
    assert_campaign(report, silent=None, detected=0)
    with pytest.raises(AssertionError, match=r"at 95% confidence.*more trials"):
        assert_campaign(report, silent=None, detected=0, confidence=0.95)
    with pytest.raises(ValueError, match="between 0 and 1"):
        assert_campaign(report, silent=5)
    for wrong in ({"silent": "1%"}, {"silent": None}, {"report": {}}):
        with pytest.raises(TypeError):
            assert_campaign(**{"report": report, **wrong})
