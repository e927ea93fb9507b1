"""Saved reports, the terminal's tables and the web page."""

import dataclasses
import json
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path

import pytest

from ftguard.faults import CampaignError, Report, Trial, Upset
from ftguard.faults._campaign.record import Source
from ftguard.reliability import INTELSAT_VI, estimate
from ftguard.reports._campaign import print_campaigns
from ftguard.reports._campaign_html import campaign_html
from tests.faults.campaign.reports import made_up

FIXTURE = Path(__file__).with_name("report_v1.json")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def holds(whole, part):
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def test_a_report_survives_saving(bare, guarded, tmp_path):
    for report in (guarded, bare):
        report.save(tmp_path / "report.json")
        loaded = Report.load(tmp_path / "report.json")
        assert loaded == report
    assert [path.name for path in tmp_path.iterdir()] == ["report.json"]
    assert loaded.replay(bare.failures[0]) == bare.failures[0]
    with pytest.raises(CampaignError, match="run the campaign again with seed=1"):
        loaded.replay(10**6)
    with pytest.raises(FileNotFoundError, match=r"nowhere.report\.json"):
        bare.save(tmp_path / "nowhere" / "report.json")


def test_version_1_still_loads():
    report = Report.load(FIXTURE)
    assert holds(report.to_dict(), {**json.loads(FIXTURE.read_text()), "version": 2})
    assert (report.level, report.seconds) == ("line", None)
    assert "no measured time" in str(estimate(report, INTELSAT_VI, Report.load(FIXTURE)))
    assert report.trials == 60
    assert report.recovery_profile.total() >= report.counts["recovered"] > 0
    assert "->" in str(report.worst(1)[0])


def test_version_2_still_loads():
    path = FIXTURE.with_name("report_v2.json")
    report = Report.load(path)
    assert report.to_dict() == json.loads(path.read_text())
    assert (report.level, report.trials) == ("machine", 40)
    assert 0 < report.share("silent") < report.counts["silent"] / report.trials
    assert "an argument's data, bit" in str(report.worst(1)[0])


@pytest.mark.parametrize(
    "change", [{"strata": {}}, {"seconds": None}, {"seconds": {"value": 0, "low": 0, "high": 0}}]
)
def test_a_machine_level_report_needs_its_weights_and_its_time(tmp_path, change):
    data = json.loads(FIXTURE.with_name("report_v2.json").read_text())
    (tmp_path / "report.json").write_text(json.dumps({**data, **change}))
    with pytest.raises(CampaignError, match="is damaged"):
        Report.load(tmp_path / "report.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade ftguard"),
        ({"format": "other"}, "not a campaign's report"),
        ({"failures": [{}]}, "is damaged"),
        ({"by_kind": {"memory": {"silent": -1}}}, "not counts"),
        ({"by_kind": {"memory": {"silent": 1}}}, "do not add up"),
    ],
)
def test_other_files_are_refused(tmp_path, change, message):
    path = tmp_path / "report.json"
    path.write_text(json.dumps({**json.loads(FIXTURE.read_text()), **change}))
    with pytest.raises(CampaignError, match=message):
        Report.load(path)
    path.write_bytes(b"\xff{")
    with pytest.raises(CampaignError, match="not a campaign's report"):
        Report.load(path)


def test_the_terminal_shows_every_table(bare, guarded, capsys):
    labelled = dataclasses.replace(bare, labels=Counter(overflow=3))
    print_campaigns(labelled, guarded, processor=INTELSAT_VI)
    out = capsys.readouterr().out
    for text in ("bubble (bare)", "bubble (guarded)", "at least", "Intelsat VI", "overflow", "xs"):
        assert text in out
    assert "recovery_block fallback" in out
    with pytest.raises(TypeError, match="at least one report"):
        print_campaigns()


def test_the_page_stands_alone_and_shades_the_source(bare, guarded):
    page = Page(campaign_html(bare, guarded, processor=INTELSAT_VI))
    assert [a[k] for _, a in page.elements for k in ("src", "href") if k in a] == ["data:,"]
    bars = [a["style"] for _, a in page.elements if a.get("class") == "bar silent"]
    assert bars == [f"width:{bare.share('silent'):.3%}", "width:0.000%"]
    shaded = [a for tag, a in page.elements if tag == "tr" and "style" in a]
    assert len(shaded) == sum(counts["silent"] > 0 for counts in bare.by_line.values())
    for text in ("if xs[i] > xs[i + 1]:", "Recovery profile", "gain per run", str(bare.worst()[0])):
        assert text in page.text


def test_source_text_and_values_are_escaped():
    markup = '"><script>alert(1)</script>'
    report = made_up(name=markup, memory=(1, 1, 0))
    report.keep, report.notes = None, [markup]
    report.sources = [Source(markup, markup, 1, (markup,), role) for role in ("user", "guard")]
    upset = Upset("memory", 0, markup, markup, 1, markup, markup, (0,), markup, markup)
    report._add(Trial(0, "memory", "silent", (upset,), (), markup, markup))
    page = Page(campaign_html(report))
    assert "script" not in {tag for tag, _ in page.elements}
    assert page.text.count(markup) > 10
