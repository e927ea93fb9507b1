import math
import re

import pytest
from pytest import approx

from ftguard.faults import Report, campaign
from ftguard.reliability import INTELSAT_VI, estimate, fit, read_failures

GAPS = "gap (hours)\n" + "\n".join(map(str, [1, 2, 1, 3, 2, 5, 4, 9, 7, 16, 25, 41, -60]))
HISTORY = "month,removed,run time,failures\n1,30,9,31\n2,24,9,22\n3,17,9,15\n4,12,9,9\n5,6,9,0"
TABLE = "test,a,b,c\n" + "t,0,0,0\n" * 30 + "t,1,1,0\n" * 3 + "t,0,0,1\n"
TIMES = "a (ms),b (ms),c (ms)\n1,2,3\n2,inf,4\n3,1,2\n"


def test_growth(command, saved):
    path = saved(GAPS)
    target = ("--target-reliability", "99%", "--mission", 10)
    document, expected = command("growth", path, *target, "--json"), fit(read_failures(path))
    (found,) = (each for each in document["fits"] if each["model"] == "goel-okumoto")
    assert found["parameters"] == expected.parameters
    assert found["testing_needed"] == expected.testing_needed(reliability=0.99, mission=10)
    text = command("growth", path, *target, "--end", 200)
    assert "12 failures in 200 hours" in text
    assert "more testing to reach the target (hours)" in text


def test_growth_says_what_it_refuses(command, saved):
    path = saved("FC\n2\n5\n7\n8\n8\n")
    text = command("growth", path)
    assert "do not stop testing" in text
    assert "goel-okumoto has no finite estimate" in text
    assert "do not thin out" in command("growth", path, "--model", "goel-okumoto", status=2)


def test_recovery_block(command):
    words = ("redundancy", "recovery-block", 0.1, 0.05, 0.02, "--t1", 0.01, "--t2", "2%")
    assert command(*words, "--json")["total"] == approx(0.0013758742)
    assert "versions 1, 2 in" in command(*words, "--target", 0.01, "--costs", 1, 1, 5)
    assert "Target missed" in command(*words, "--target", 1e-4, status=1)


def test_n_version(command):
    words = ("redundancy", "n-version", 0.1, 0.05, 0.02)
    assert command(*words, "--json")["total"] == approx(0.0078)
    assert "0.001 or less: 7" in command(*words, "--target", 1e-3)
    assert "Target missed" in command(*words, "--target", 1e-3, "--common-mode", 0.01, status=1)


def test_lifetimes(command):
    text = command("redundancy", "standby", 0.1, 0.1, "--time", 10, "--unit", "days")
    assert re.search(r"MTTF \(days\).*2 modules +110 +0.920136", text, re.DOTALL)
    systems = command("redundancy", "compare", 0.01, "--json")["systems"]
    assert [each["mttf"] for each in systems] == approx([100, 150, 500 / 6, 400 / 3])


def test_table_and_net(command, saved):
    assert "Independence is rejected" in command("redundancy", "table", saved(TABLE))
    words = ("redundancy", "net", saved(TIMES), "--deadline", 0.002, 1, "--runs", 5000)
    assert "or more" in command(*words)
    document = command(*words, "--json")
    assert document["curves"][0]["mttf"] == [approx(document["independent"][0], rel=0.1), None]


def test_mttc(command, saved):
    assert "318.415" in command("mttc")
    own = saved("base = 'future'\n[coverage]\nseu_waiting = ['main_memory']", "mine.toml")
    assert "own coverage" in command("mttc", own)
    document = command(
        "mttc", "--set", "seu-rate=1e-5", "--sweep", "mbu_rate=1e-8:1e-6:3", "--json"
    )
    points = [each["detailed_analysis"] for each in document["sweep"]["results"]]
    assert [each["mbu"]["mttc_days"] for each in points] == approx([2036747, 203674.7, 20367.47])
    assert points[0]["seu"]["mttc_days"] == approx(3184.15)
    assert "(days)" in command("mttc", "--sweep", "memory_share=0.5,0.9")
    assert command("mttc", "--sweep", "blocks=1:4:9", "--json")["sweep"]["values"] == [1, 2, 3, 4]


def test_mttc_of_saved_campaigns(command, tmp_path):
    def total(size):
        return len("x".ljust(size % 2**22).split())  # bounded, whichever bit of size is hit

    paths = [tmp_path / "bare.json", tmp_path / "longer.json"]
    for path, size in zip(paths, (3, 2**20), strict=True):  # far slower, under any load
        campaign(total, args=(size,), trials=60, workers=1).save(path)
    bare, longer = map(Report.load, paths)
    words = ("mttc", "--baseline", paths[0], "--campaign", paths[1])
    found = command(*words, "--json")["campaigns"][str(paths[1])]
    assert found["silent"]["mttc_days"] == estimate(longer, INTELSAT_VI, bare).silent.mttc_days
    assert "no longer fits" in command(*words)
    assert "at 0.5: The loop no longer fits" in command(*words, "--sweep", "wait_share=0.5,0.99")
    assert "--baseline" in command("mttc", "--campaign", *paths, status=2)
    assert "--campaign" in command("mttc", paths[0], status=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("growth absent.csv", "No such file"),
        ("growth absent.csv --target-reliability 0.9", "needs --mission"),
        ("redundancy n-version 0.1 1.2", "from 0 to 1"),
        ("redundancy n-version 0,1", "decimal point"),
        ("redundancy n-version 0.1 --plot data.csv", "ends with .png"),
        ("redundancy recovery-block 0.1 0.1 0.1 --t1 0 0", "or 3"),
        ("mttc z80", "neither a file nor a preset"),
        ("mttc --set blocks", "FIELD=VALUE"),
        ("mttc --set block=1", "Did you mean blocks"),
        ("mttc --set blocks=1.5", "whole number"),
        ("mttc --set blocks=many", "not a number"),
        ("mttc --sweep blocks=1:2", "FIRST:LAST:POINTS"),
    ],
)
def test_bad_input_gets_a_message(command, words, message):
    assert message in command(*words.split(), status=2)


@pytest.mark.parametrize(
    ("words", "content"),
    [
        ("growth", GAPS),
        ("growth", HISTORY),
        ("redundancy recovery-block 0.1 0.1", None),
        ("redundancy n-version 0.1 --common-mode 0.001", None),
        ("redundancy standby 0.1 0.1 0.1", None),
        ("redundancy table", TABLE),
        ("redundancy net --runs 500", TIMES),
        ("mttc", None),
        ("mttc --sweep wait_share=0:0.9:4", None),
    ],
    ids=lambda value: str(value)[:24],
)
def test_every_plot_has_data_and_axes_with_units(command, saved, monkeypatch, words, content):
    from matplotlib.figure import Figure

    pages = []
    monkeypatch.setattr(Figure, "savefig", lambda page, *_, **__: pages.append(page))
    command(*words.split(), *([saved(content)] if content else []), "--plot")
    (page,) = pages
    for panel in page.axes:
        assert panel.has_data()
        assert panel.get_xlabel().endswith(")") or panel.get_xlabel() == "Method"
        assert panel.get_ylabel().endswith(")")


def test_a_plot_is_written(command, tmp_path):
    command("redundancy", "compare", 0.1, "--unit", "$年$", "--plot", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_mttc_notes_constants_that_contradict_each_other(command, saved):
    for preset in ("intelsat-vi", "future-spacecraft"):
        assert command("mttc", preset, "--json")["notes"] == []
    larger = 'base = "future-spacecraft"\nmain_memory_bits = 8_388_608\nseu_rate = 4e-7\n'
    text = command("mttc", saved(larger, "own.toml"), "--sweep", "blocks=10,20")
    assert text.count("set memory_share to 0.999756") == text.count("mbu_rate is above") == 1
    mended = saved(f"{larger}memory_share = 0.999756\nmbu_rate = 6e-9", "own.toml")
    assert command("mttc", mended, "--json")["notes"] == []
    assert "At 100: Upsets often share a loop" in command("mttc", "--sweep", "seu_rate=1e-4,100")


def test_growth_without_an_estimate_says_what_it_read(command, saved):
    text = command("growth", saved("gap (h)\n21\n19\n12\n11\n6\n7\n3\n2\n"), status=2)
    assert "8 failures in 81 hours, read as times" in text
    assert "test for longer" in text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("n-version 0.99", "below 0.5"),
        ("n-version 0.01 --common-mode 1e-3", "alone fail with 0.001"),
        ("recovery-block 0.1", "another alternate"),
        ("recovery-block 0.1 --t1 0.1", "a better test"),
    ],
)
def test_a_missed_target_has_a_cause(command, words, cause):
    assert cause in command("redundancy", *words.split(), "--target", 1e-4, status=1)


def test_the_net_names_its_versions(command, saved):
    text = command("redundancy", "net", saved(TIMES), "--runs", 100)
    assert "'a (ms)', 'b (ms)', 'c (ms)' as times in milliseconds" in text


def test_the_chance_of_a_mission(command):
    found = command("mttc", "--mission", 365, "--json")["detailed_analysis"]["reliability"]
    assert found == approx(math.exp(-365 / 318.415 - 365 / 20367.5), rel=1e-5)
    assert re.search(r"R\(30 days\).*0\.9087", command("mttc"), re.DOTALL)
    measured = estimate(campaign(lambda x: x + 1, args=(3,), trials=20, workers=1), INTELSAT_VI)
    assert measured.reliability(2) == approx(math.exp(-2 / measured.mttc_days))
    assert "30 days" in str(measured)


def test_growth_warns_when_no_model_fits(command, saved):
    bursts = saved("FC\n" + "\n".join(map(str, [90, 5, 70, 2, 40, 1, 30, 0, 9])))
    assert "No model fits" in command("growth", bursts)
    assert "too few to test" in command("growth", saved(GAPS))
    assert not command("growth", saved("FC\n41\n29\n22\n13\n11\n6\n5"), "--json")["warnings"]


def test_a_processor_pasted_with_its_code_fence(command, saved):
    assert "318.415" in command("mttc", saved('```toml\nbase = "intelsat"\n```\n', "own.toml"))
