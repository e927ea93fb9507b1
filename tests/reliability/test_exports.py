"""Files as trackers, spreadsheets and handbooks write them."""

import csv
import io
import json
import logging
from datetime import date, datetime

import pytest

from ftguard.reliability import (
    DataError,
    FailureCounts,
    FailureTimes,
    read_execution_times,
    read_failure_table,
    read_failures,
)

COUNTS = (14, 17, 9, 6, 4, 3)
DAYS = (2, 3, 5, 13, 14, 28)
DATED = FailureTimes([day - 2 + 0.75 for day in DAYS], unit="days")


def table(*rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


def by(name, labels, counts=COUNTS, heading="failures"):
    return table((name, heading), *zip(labels, counts, strict=True))


def jira(separator=","):
    header = ("Summary", "Issue key", "Issue id", "Issue Type", "Resolution", "Created", "Updated")
    header += ("Labels", "Labels", "Description", "Time Spent", "Custom field (Rank)", "Comment")
    titles = ("Total is wrong", "# of rows", "All", '5" screen', "Sum", "Error", "Nice", "Again")
    texts = ("```\nx\n```", "a\n# b\n---\n\nc", "|1|2|\n" * 9000, "1\t2\n3\t4", "Column 1: x\n3")
    kinds = [("Bug", "Fixed")] * 5 + [("Bug", ""), ("Story", "Done"), ("Bug", "Duplicate")]
    rows = [
        (
            *(titles[n], f"APP-{n}", 10_400 + 3 * n, *kinds[n], f"{day:02}/Mar/25 6:00 PM"),
            *("30/Mar/25 1:00 AM", "ui", "flaky" * (n > 5), texts[n % 5], 3600, "0|i0001b:"),
            "01/Apr/25 9:00 AM;ann;seen;twice",
        )
        for n, day in enumerate((*DAYS, 20, 21))
    ]
    return table(header, *reversed(rows), separator=separator)


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    "where", [["issue type=bug,Defect", "Resolution!=Duplicate"], "Labels!=flaky"]
)
def test_a_jira_export(saved, separator, where):
    path = saved(jira(separator))
    assert read_failures(path).total == 8
    assert read_failures(path, where=where) == DATED


def test_the_command_says_what_it_read_and_left_out(saved, command):
    path = saved(jira())
    assert "Counted too: Story (1) in column 'Issue Type'" in command("growth", path, "--end", 99)
    words = ("growth", path, "--end", 99, "--where", "Issue Type=Bug")
    (read,) = command(*words, "--json")["read"]
    assert (read["rows"], read["used"]) == (7, {"Created": "the dates of failures"})
    assert [len(rows) for rows in read["left_out"].values()] == [1]
    assert "(not Issue Type=Bug)" in read["summary"]
    assert read["summary"] in command(*words)


def test_python_callers_are_told_through_the_logger(saved, caplog):
    with caplog.at_level(logging.INFO, "ftguard"):
        read_failures(saved(by("week", [*range(1, 7), "Total"], [*COUNTS, 53])))
    assert "row 8 (a total or a statistic)" in caplog.text


def test_github_lists(saved):
    issues = [
        {"number": n, "labels": [{"name": name}, {"name": "ui"}], "closedAt": None}
        | {"createdAt": f"2025-03-{day:02}T18:00:00Z", "updatedAt": "2025-04-01T00:00:00Z"}
        for n, (day, name) in enumerate([*((day, "bug") for day in DAYS), (9, "question")])
    ]
    assert read_failures(saved(json.dumps(issues)), where="labels=bug") == DATED
    lines = (
        f'{7 * d}\tOPEN\t"Save" fails, a, b\tbug\t2025-03-{d:02} 18:00:00 +0000 UTC' for d in DAYS
    )
    assert read_failures(saved("\n".join(lines))) == DATED


def test_a_title_above_and_a_footnote_below(saved):
    rows = [
        (f"Crash in {name}", f"2025-03-{d:02} 18:00")
        for name, d in zip("uvwxyz", DAYS, strict=True)
    ]
    header = ("Summary", "When")
    above = [("Open bugs",), ("Exported", "2025-04-01"), (), header]
    below = [("Total", 6), ("Generated at noon by Ann",)]
    assert read_failures(saved(table(*above, *rows[:3], header, *rows[3:], *below))) == DATED


SPRINTS = [f"Sprint {n}" for n in range(7, 13)]
MONTHS = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]
YEARS = [2024] * 3 + [2025] * 3
MONDAYS = [date.fromordinal(739_313 + 7 * n) for n in range(6)]


@pytest.mark.parametrize(
    "content",
    [
        by("w/e", MONDAYS[::-1], COUNTS[::-1]),
        by("Week commencing", MONDAYS),
        by("month", MONTHS),
        by("span", [f"Week of {day}" for day in MONDAYS[::-1]], COUNTS[::-1]),
        by("sprint", [*SPRINTS, "Total to date"], [*COUNTS, 60]),
        by("Cumulative hours", range(5, 35, 5)),
        "Time Interval\tNumber of Failures\n"
        + "".join(f"{n}\t\t{c}\n" for n, c in enumerate(COUNTS, 1)),
        "First column: week\nSecond column: number of failures in that week\n"
        + by("", range(1, 7), heading=""),
        by("label", [f"{day} Mar" for day in DAYS[::-1]], COUNTS[::-1]),
        by("week ending", range(45_705, 45_669, -7), COUNTS[::-1]),
        by("period", MONTHS[::-1], COUNTS[::-1]),
        by("x", [f"{m}-{y % 100}" for m, y in zip(MONTHS, YEARS, strict=True)][::-1], COUNTS[::-1]),
        by("Quarter", [f"Q{n % 4 + 1} {2024 + n // 4}" for n in range(6)]),
        by("Week", [f"Week {n}" for n in range(1, 7)], heading="No. of defects"),
        by("sprint", [*SPRINTS, "Everything"], [*COUNTS, 53]),
        by("sprint", ["Grand Total", *SPRINTS], [53, *COUNTS]),
        by("sprint", [*SPRINTS[:3], "H1", *SPRINTS[3:], "H2"], [14, 17, 9, 40, 6, 4, 3, 13]),
        by("phase", ["alpha", "beta", "rc", "pilot", "launch", "later", "All"], [*COUNTS, 53]),
        by("failures", [*COUNTS, 53], [*SPRINTS, "Total failures"], heading="sprint"),
        by("week", range(1, 7), (14, 31, 40, 46, 50, 53), heading="Failures (cumulative)"),
        table(
            ("cum. time", "cum. faults"),
            *zip(range(2, 14, 2), (14, 31, 40, 46, 50, 53), strict=True),
        ),
        "Test  Number of\nweek  failures\n"
        + "".join(f"{n}  {c}\n" for n, c in enumerate(COUNTS, 1)),
    ],
)
def test_reports(saved, content):
    assert read_failures(saved(content)).counts == COUNTS


def test_gaps_are_added_from_the_earliest_date(saved):
    data = read_failures(saved(by("seen", MONDAYS[::-1], heading="gap")))
    assert data.times == (3, 7, 13, 22, 39, 53)


def test_months_from_their_first_days_have_their_own_lengths(saved):
    data = read_failures(saved(by("Month", [date(2025, n, 1) for n in range(1, 7)])))
    assert data.ends[:5] == (31, 59, 90, 120, 151)


@pytest.mark.parametrize(
    "legend",
    [
        "Column1: Failure Number\nColumn2: Time Between Failures (CPU seconds)",
        "Column 1 - failure no.\nColumn 2 - Failure Interval Length, in seconds\n\nSee page 12.",
        "# column 1 = index, column 2 = inter-failure time (s)",
        "Failure Number   Time Between Failures (s)\n------------------------",
    ],
)
def test_a_handbooks_times(saved, legend):
    content = f"System 9, 3 failures\n\n{legend}\n\n  1\t\t7\n  2\t\t0.5\n  3 \t120\n\x1a"
    assert read_failures(saved(content)) == FailureTimes([7, 7.5, 127.5], unit="seconds")


def test_a_handbooks_counts(saved):
    legend = "Column 1: Test interval\nColumn 2: Failures detected\nColumn 3: Interval length (h)"
    data = read_failures(saved(f"{legend}\n1 9 56\n2 4 40\n3 5 8\n"))
    assert data == FailureCounts([56, 96, 104], [9, 4, 5], unit="hours")


@pytest.mark.parametrize(
    "content",
    [
        by("FT", (2, 5, 9), ("no", "no", "yes"), "Censored?"),
        by("gap", (2, 3, 4), (1, 1, 0), "event"),
        by("gap", (2, 3, 4), "FFS", "state"),
        by("FT", (2, 5, 9), ("crash", "hang", "end of test"), "note"),
    ],
)
def test_a_censored_row_ends_the_observation(saved, content):
    assert read_failures(saved(content)) == FailureTimes([2, 5], end=9)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (by("sprint", ["Whole", *SPRINTS], [53, *COUNTS]), {}, "row 2.*summary"),
        (by("sprint", sorted(SPRINTS)), {}, "out of order"),
        (by("month", sorted(MONTHS)), {}, "out of order"),
        (by("FT", (2, 5, 9), (0, 1, 1), "status"), {}, "name it censored"),
        (by("FT", (2, 5, 6, 9), (0, 0, 0, 1), "still going"), {}, "name it censored"),
        (by("Monat", MONTHS, heading="Fehler"), {}, "--kind counts"),
        ("title,first seen,count\na,2025-03-01 10:00,70\nb,2025-03-04 11:00,2", {}, "--kind dates"),
        (by("gap", (2, 3, 4), "ABA", "system"), {"where": "system=A"}, "lose the time"),
        (by("due", MONDAYS, MONDAYS[::-1], "closed"), {}, "--column due"),
        ("".join(f"{n} {c}\n" for n, c in enumerate(COUNTS, 1)), {"column": 2}, "--kind counts"),
        ("failures\n" + "\n".join(map(str, (*COUNTS, 53))), {}, "its total"),
        (jira(), {"where": "Issue Type=Bugs"}, "only 'bug', 'story'"),
        (jira(), {"where": "Kind=Bug"}, "no column 'Kind'"),
        ('date\ttitle\n2025-03-01\t"open\n2025-03-02\tsaid "x" twice\n', {}, "never closed"),
        ("<html><table></table></html>", {}, "HTML"),
        ("[" * 50_000 + "{}" + "]" * 50_000, {}, "nested"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_could_change_the_answer_is_asked_about(saved, content, options, cause):
    with pytest.raises(DataError, match=cause):
        read_failures(saved(content), **options)


def test_a_pivot_table_and_a_formula_that_was_never_computed(tmp_path):
    import openpyxl

    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    rows = [("Row Labels", "Count of bugs")]
    rows += [(datetime(2025, n, 1), count) for n, count in enumerate(COUNTS, 1)]
    for row in (*rows, ("Grand Total", "=SUM(B2:B7)")):
        book.active.append(row)
    book.save(path)
    assert read_failures(path).counts == COUNTS
    book.active["B3"] = "=8+9"
    book.save(path)
    with pytest.raises(DataError, match=r"row 3.*formula without its value"):
        read_failures(path)


@pytest.mark.parametrize(
    ("names", "seconds"),
    [
        (("impl_c", "impl_d"), 2),
        (("find_max", "find_min"), 2),
        (("sort (A)", "sort (H)"), 2),
        (("team EU", "team US"), 2),
        (("a", "b (h)"), 7200),
        (("a_min", "b_min"), 120),
        (("a", "b_ms"), 0.002),
        (("2.9", "2.10"), 2),
    ],
)
def test_the_names_of_versions(saved, names, seconds):
    path = saved(table(("test", *names), ("sort", 1, 2), ("merge", 3, 2)))
    assert read_execution_times(path)[names[1]] == (seconds, seconds)


def test_summaries_of_named_tests(saved):
    times = "test,a,b\nsort,1,2\nsum,7,1\nfind,4,6\nmean,4,3\n"
    assert read_execution_times(saved(times)) == {"a": (1, 7, 4), "b": (2, 1, 6)}
    results = "test,a,b\nTotal,1,0\nsort,pass,pass\nmax,fail,pass\nfind,pass,pass\n"
    assert read_failure_table(saved(results)).histogram == (2, 1, 0)


HOURS = (3, 9, 20, 44, 90, 150)
SPRINTS = [f"Sprint {n}" for n in range(1, 6)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("TBF\n30 min\n2 h\n1 d\n45 min\n", "row 3.*one unit"),
        ("gap,unit\n30,min\n50,min\n2,Hours\n", "row 4.*one unit"),
        (by("sprint", [*SPRINTS, "Target"]), "'Target'.*names no period"),
        (by("sprint", [*SPRINTS, "(blank)"]), "names no period"),
        (by("release", ["2.1.0", "2.0.1", "2.0.0", "1.10.0", "1.9.2", "1.9.1"]), "earliest row"),
        (by("weeks ago", range(1, 7)), "earliest row"),
        (by("failure time", HOURS, (1, 1, 3, 1, 2, 1), "Qty"), "row 4.*may count"),
        (by("week", range(1, 7), heading="open bugs"), "only numbers the rows.*--column"),
        (by("month", (11, 12, 1, 2, 3, 4)), "across years write 2024-01"),
        (
            "Key,Summary,Created\nA-1,x,2025-03-02\nA-2,y,2025-03-09\nA-2,y,2025-03-09\n",
            "row 4: 'A-2'.*second row",
        ),
    ],
)
def test_what_would_be_misread_is_refused_with_its_cause(saved, text, cause):
    with pytest.raises(DataError, match=cause):
        read_failures(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        by("sprint", [*SPRINTS, "Hardening"]),
        by("release", ["1.9.1", "1.9.2", "1.10.0", "2.0.0", "2.0.1", "2.1.0"]),
        by("weeks ago", range(6, 0, -1)),
    ],
)
def test_labels_in_order_of_time_give_a_unit_of_time_a_row(saved, text):
    assert read_failures(saved(text)) == FailureCounts(range(1, 7), COUNTS)


@pytest.mark.parametrize("name", ["F/S", "State F or S"])
def test_a_suspension_is_no_failure(saved, name):
    data = read_failures(saved(by("failure time", HOURS, "FFFFFS", name)))
    assert data == FailureTimes(HOURS[:-1], end=150)


def test_a_comparison_is_not_taken_for_an_equality(saved):
    with pytest.raises(ValueError, match="where takes"):
        read_failures(saved(by("week", range(1, 7))), where="week>=3")


def test_pull_requests_among_issues_are_pointed_out(saved, caplog):
    items = [{"created_at": f"2025-03-{day:02}T18:00:00Z"} for day in DAYS]
    items[2]["pull_request"] = {"merged_at": None}
    path = saved(json.dumps(items), "issues.json")
    with caplog.at_level(logging.INFO, "ftguard"):
        read_failures(path)
    assert "pull requests (1)" in caplog.text
    assert read_failures(path, where="pull_request=").total == 5


@pytest.mark.parametrize(
    "months",
    [
        "März 2025,Feb. 2025,Jan. 2025,Dez. 2024,Nov. 2024,Okt. 2024",
        "sept. 2024,août 2024,juil. 2024,juin 2024,mai 2024,avr. 2024",
        "junio de 2024,mayo de 2024,abril de 2024,marzo de 2024,febrero de 2024,enero de 2024",
        "ott-24,set-24,ago-24,lug-24,giu-24,mag-24",
    ],
)
def test_months_in_other_languages_with_the_latest_first(saved, months):
    found = read_failures(saved(by("when", months.split(","), COUNTS[::-1])))
    assert (tuple(found.counts), found.unit) == (COUNTS, "months")
