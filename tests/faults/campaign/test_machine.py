"""Campaigns with real bit flips. Their trials differ from run to run, so the limits are wide."""

import json
import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from ftguard import recovery_block
from ftguard.cli import main
from ftguard.faults import CampaignError, Report, campaign, compare
from ftguard.faults._campaign.strata import ARGUMENTS, CHANGED, UNCHANGED
from ftguard.reliability import INTELSAT_VI, estimate
from ftguard.reports import campaign_html, print_campaigns
from tests.faults.campaign import machine_subjects as subjects
from tests.faults.campaign.machine_subjects import DATA, NUMBERS
from tests.faults.campaign.subjects import bubble

pytestmark = pytest.mark.usefixtures("machine_level")
flips = partial(campaign, level="machine", workers=1)
DATA_BYTES = 8 * len(DATA)


def silent_bytes(report):
    """How many bytes, on average over the call, give a silent result when they are hit."""
    size = report.exposure["memory"] / report.seconds
    return [size * share for share in report.interval("silent", "memory", confidence=0.9999)]


@pytest.fixture(scope="module")
def sort(machine_level):
    return flips(bubble, (NUMBERS,), trials=200, classify=lambda trial, _: trial.kind)


@pytest.fixture(scope="module")
def held(machine_level):
    return flips(subjects.hold, (DATA,), trials=80, kinds="memory")


def test_trials_say_what_was_hit_and_where(sort):
    assert (sort.trials, sort.level) == (200, "machine")
    hit = {what for _, what in sort.by_variable}
    assert {"an argument's data", "the program counter"} <= hit
    assert any(what.startswith("register r") for what in hit)
    assert any(what.startswith(("register xmm", "register ymm")) for what in hit)
    first = bubble.__code__.co_firstlineno
    in_sort = [sum(n.values()) for (_, line), n in sort.by_line.items() if 0 <= line - first < 6]
    assert sum(in_sort) > 120 and len(in_sort) > 1
    assert sort.share("crash", "sequence") > 0.5
    assert any(trial.ending.endswith("SIGSEGV") for trial in sort.failures)
    assert sort.labels["sequence"] > 0
    for upset in (trial.upset for trial in sort.failures):
        assert int(upset.before, 16) ^ int(upset.after, 16) == 1 << upset.bits[0]


def test_the_weights_give_the_true_number_of_bytes_that_matter(held):
    low, high = silent_bytes(held)
    assert DATA_BYTES / 3 < low < DATA_BYTES < high
    assert held._strata[ARGUMENTS].size == pytest.approx(DATA_BYTES, abs=64)
    assert held._strata[UNCHANGED].flips > 1
    assert sum(map(held.share, held.counts)) == pytest.approx(1)


@pytest.mark.long
def test_a_copy_that_the_call_makes_is_hit():
    report = flips(subjects.hold_a_copy, (DATA,), trials=60, kinds="memory")
    assert report._strata[CHANGED].size >= DATA_BYTES
    assert "a saved copy" in {trial.upset.variable for trial in report.failures}
    low, high = silent_bytes(report)
    assert low < DATA_BYTES < high


def test_a_guard_gains_and_every_view_shows_it(held, capsys, tmp_path):
    def unchanged(result, old):
        return result == old.data

    guarded = recovery_block([subjects.hold_a_copy], unchanged)(subjects.hold)
    report = flips(guarded, (DATA,), trials=100, kinds="memory")
    assert report.counts["recovered"] > 5 * report.counts["silent"]
    comparison = compare(held, report)
    assert comparison.slowdown == report.seconds / held.seconds
    found = estimate(report, INTELSAT_VI, held)
    assert found.duty == pytest.approx(0.2 * comparison.slowdown)
    print_campaigns(held, report, processor=INTELSAT_VI)
    for view in (capsys.readouterr().out, campaign_html(held, report, processor=INTELSAT_VI)):
        assert "real bit flips" in view and "recovery_block" in view
        assert "line model" not in view + str(comparison) + str(found)
    report.save(tmp_path / "report.json")
    loaded = Report.load(tmp_path / "report.json")
    assert loaded == report
    assert compare(held, loaded) == comparison


@pytest.mark.long
def test_a_flip_cannot_reach_the_check_or_the_right_answer():
    expected = DATA * 50
    report = flips(
        subjects.spin, (2000,), trials=40, kinds="memory", check=lambda _: expected == DATA * 50
    )
    assert report.counts["silent"] == 0


@pytest.mark.parametrize(
    "call", [subjects.hold_in_a_task, pytest.param(subjects.hold_in_a_file, marks=pytest.mark.long)]
)
def test_coroutines_and_calls_that_leave_files(call):
    report = flips(call, (DATA,), trials=12, kinds="memory", bits=3)
    assert report._strata[ARGUMENTS].counts["silent"] > 0
    assert len(report.worst(1)[0].upset.bits) == 3
    assert any("new process" in note for note in report.notes) == (call is subjects.hold_in_a_file)


def test_the_registers_of_other_threads_are_hit():
    report = flips(subjects.hold_in_a_thread, (DATA,), trials=15, kinds="sequence")
    assert report.by_variable["another thread", "the program counter"]["crash"] > 0


@pytest.mark.parametrize("trials", [4, pytest.param(40, marks=pytest.mark.long)])
def test_an_isolated_guard_recovers_from_a_segfault(trials):
    guarded = recovery_block([subjects.spin], lambda result: True, isolate=True)(subjects.spin)
    report = flips(guarded, (400_000,), trials=trials, kinds="sequence")
    assert report.by_variable["a child process", "the program counter"]["recovered"] > 0


@pytest.mark.long
def test_no_register_is_flipped_inside_a_system_call():
    report = flips(subjects.sleep, trials=6, kinds="sequence")
    assert report.exposure["sequence"] < report.seconds / 2


@pytest.mark.long
def test_an_executor_progress_and_resuming(tmp_path):
    path, seen = tmp_path / "progress.json", []
    run = partial(flips, subjects.hold, (DATA,), kinds="memory", resume=path)
    first = run(trials=20)
    with ThreadPoolExecutor(1) as executor:
        more = run(trials=23, executor=executor, progress=lambda *done: seen.append(done))
    assert seen[0][0] > 20 and seen[-1] == (23, 23)
    assert more.failures[: len(first.failures)] == first.failures
    assert sum(each.stops for each in more._strata.values()) >= more.trials == 23
    assert more.replay(more.failures[0].number) == more.failures[0]
    with pytest.raises(CampaignError, match="cannot be repeated exactly"):
        more.replay(1000)


def test_the_command_leaves_nothing_behind(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    target = f"{subjects.__name__}:spin"
    assert main(["campaign", target, "3000", "--level", "machine", "--trials", "12", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["settings"]["level"], document["trials"]) == ("machine", 12)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (time.perf_counter, {}, "fault-free runs disagree"),
        (os.abort, {}, "SIGABRT without any upset"),
        (lambda: iter(each for each in ()).__next__, {}, "cannot be sent there"),
        (lambda: open("missing.csv").read(), {}, "starts in a scratch folder"),  # noqa: SIM115
    ],
)
def test_calls_that_cannot_be_measured(call, options, message):
    with pytest.raises(CampaignError, match=message):
        flips(call, trials=1, **options)


@pytest.mark.parametrize(
    "option", [{"scope": "user"}, {"burst": 2}, {"exhaustive": True}, {"max_lines": 10}]
)
def test_options_of_the_line_level_are_refused(option):
    with pytest.raises(ValueError, match='is for level="line" only'):
        flips(subjects.sleep, **option)


def test_the_level_never_changes_silently(monkeypatch, held, bare):
    with pytest.raises(ValueError, match="differ in level"):
        compare(bare, held)
    with pytest.raises(ValueError, match="level is one of"):
        campaign(subjects.sleep, level="native")
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    with pytest.raises(CampaignError, match="needs ptrace on Linux x86-64"):
        flips(subjects.sleep)


def test_a_masked_flip_that_stops_the_timer_does_not_end_the_campaign():
    report = flips(subjects.block_signals_when_hit, (bytearray(3000),), trials=6, kinds="memory")
    assert report.trials == 6
