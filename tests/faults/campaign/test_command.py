import io
import json
import sys

import pytest

from ftguard.cli import main
from ftguard.cli._targets import load_target
from ftguard.faults import Report

SOURCE = """
from ftguard import recovery_block

@recovery_block(alternates=[lambda xs, start: sum(xs, start)], accept=lambda result: result == 7)
def total(xs, start):
    for x in xs:
        start += x
    return start

def arguments():
    return [1, 2, 3], 1
"""
SUBJECTS = "tests.faults.campaign.subjects"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = set(sys.modules)
    (tmp_path / "totals.py").write_text(SOURCE)
    yield tmp_path
    for name in set(sys.modules) - before:
        if str(getattr(sys.modules[name], "__file__", "")).startswith(str(tmp_path)):
            del sys.modules[name]


def command(line):
    return main(["campaign", *line.split()])


@pytest.mark.usefixtures("in_process")
def test_a_guard_against_its_bare_function(folder, capsys):
    status = command(
        "totals.py:total [1,2,3] --kwarg start=1 --bare --scope user --trials 200 --json "
        "--processor intelsat-vi --html page.html --min-gain 2 --max-silent 0.1 --replay 0"
    )
    out, err = capsys.readouterr()
    assert status == 0
    document = json.loads(out)
    assert document["counts"]["silent"] < document["baseline"]["counts"]["silent"]
    assert document["comparison"]["gain"] > 2
    days = [each["estimate"]["silent"]["mttc_days"] for each in (document["baseline"], document)]
    assert days == sorted(days)
    assert err.startswith("trial 0: ")
    assert "Intelsat VI" in (folder / "page.html").read_text()
    (folder / "saved.json").write_text(out)
    assert Report.load("saved.json").trials == 200


def test_a_missed_threshold_is_status_1(bare, guarded, folder, capsys):
    bare.save("bare.json")
    guarded.save("guarded.json")
    (folder / "cpu.toml").write_text('base = "intelsat-vi"\nname = "Mine"')
    assert command("bare.json --max-silent 0.01 --processor cpu.toml") == 1
    out, err = capsys.readouterr()
    assert "Mean days on Mine" in out
    assert "ended silently wrong; 1.0% may" in err
    assert command("guarded.json --baseline bare.json --max-silent 0 --min-gain 1e6") == 1
    assert "more trials would raise that bound" in capsys.readouterr().err


def test_a_file_whose_name_cannot_be_imported(folder, capsys):
    (folder / "json.py").write_text("def f(a, b):\n    return a + b\nARGS = 1, 2\nok = bool")
    assert command("json.py:f --args-from json.py:ARGS --check json.py:ok --trials 20") == 0
    assert "Outcomes" in capsys.readouterr().out
    assert sys.modules["json"] is json


def test_targets(folder):
    (folder / "shop").mkdir()
    (folder / "shop/__init__.py").write_text("PRICE = 3")
    (folder / "shop/till.py").write_text("from . import PRICE\nclass Till:\n  f = lambda: PRICE")
    assert load_target("shop/till.py:Till.f")() == 3
    assert load_target("shop.till:Till.f") is load_target("shop/till.py:Till.f")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("totals", "write module:function"),
        ("missing.py:f", "there is no file"),
        ("missing:f", "cannot import missing"),
        ("totals:nothing", "totals has no nothing"),
        (f"{SUBJECTS}:FEW", "is a list, not a function"),
        ("totals:total [1,2", "not a Python literal"),
        ("totals:total text", "missing a required argument: 'start'"),
        ("totals:total --kwarg 3", "NAME=ARG"),
        ("totals:total 1 --args-from totals:arguments", "either"),
        (f"totals:total --args-from {SUBJECTS}:FEW", "tuple of arguments"),
        ("totals:total --args-from totals:total", "raised"),
        ("totals:total --args-from totals:arguments --trials 0", "at least 1"),
        ("totals:total --min-gain 5", "something to compare with"),
        ("totals:total --min-gain nan", "above zero"),
        ("totals:total --max-silent 5", "write 0.01"),
        ("totals:total --html nowhere/page.html", "cannot write"),
        ("totals:total --processor z80", "intelsat-vi"),
        (f"{SUBJECTS}:add 1 2 --bare", "has no guard"),
    ],
)
def test_bad_input_is_status_2(line, message, capsys):
    assert command(line) == 2
    assert message in capsys.readouterr().err


def test_a_name_that_the_terminal_cannot_show_is_escaped(folder, monkeypatch):
    (folder / "accents.py").write_text("def größe(x):\n    return x + 1\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert command("accents.py:größe 1 --trials 20") == 0
    terminal.flush()
    assert rb"gr\xf6\xdfe" in terminal.buffer.getvalue()


NUMERICAL = """
from decimal import Decimal
from functools import partial
from ftguard import majority, n_version

def plain(x, by=2):
    return x * by

@n_version([plain, plain], voter=majority(tolerance=1e-9))
def scale(x, by=2):
    return x * by * (1 + 1e-15)

class Scaler:
    @n_version([lambda self, x: 2 * x] * 2)
    def scale(self, x):
        return x + x

scaler, triple, money = Scaler(), partial(scale, by=3), ({"due": Decimal("1.10")}, 2)
due = lambda bill, n: bill["due"] * n
"""


@pytest.fixture
def numerical(folder, in_process, capsys):
    def run(line):
        status = command(f"numerical.py:{line} --trials 5")
        return status, " ".join("".join(capsys.readouterr()).split())

    (folder / "numerical.py").write_text(NUMERICAL)
    return run


@pytest.mark.parametrize("line", ["scaler.scale 2", "triple 2.0", "scale -1e-3"])
def test_the_bare_function_gets_the_same_arguments(numerical, line):
    status, said = numerical(f"{line} --bare")
    assert status == 0
    assert "without upsets it gives" not in said


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("triple 2.0 --baseline numerical.py:plain", 0, "and plain gives 4.0"),
        ("triple 2.0 --baseline numerical.py:plain --json", 0, "and plain gives 4.0"),
        ("scale 2.0", 0, "Give check= (--check)"),
        ("due --args-from numerical.py:money", 0, "Decimals, whose digits are never hit"),
        ("plain Decimal('1.10')", 2, "use --args-from"),
        ("plain 2 --html out/page.html", 2, "there is no folder out"),
    ],
)
def test_what_would_mislead_is_said(numerical, line, status, words):
    found, said = numerical(line)
    assert found == status
    assert words in said


def test_last_digits_are_not_another_answer(numerical):
    assert "without upsets" not in numerical("scale 2.0 --baseline numerical.py:plain")[1]
