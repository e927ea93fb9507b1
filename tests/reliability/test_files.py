import datetime
import math
import pickle
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ftguard.reliability import (
    DataError,
    FailureCounts,
    FailureTimes,
    RemovalHistory,
    read_execution_times,
    read_failure_table,
    read_failures,
    read_numbers,
)
from ftguard.reliability._readers import file as source

CLEAN = "FN,IF,FT,note\n1,1.5,1.5,café\n2,0,1.5,\n3,1200.25,1201.75,x\n"
TIMES = FailureTimes([1.5, 1.5, 1201.75])
reuses_a_file = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("café", "表示").encode("cp932"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n , ,\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("120", "1.20"),
        CLEAN.replace(",", "\t").replace("120", "1\u202f20"),
        CLEAN.replace(",", ", ").lower(),
        CLEAN.replace("café", '"two\nlines, quoted"'),
        CLEAN.replace("1200.25", '"1,200.25"').replace("2,0", "\uff12,0e0"),
        CLEAN.replace("note\n", "note\n-,-,-,\n"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        f"Failures, release 2\nDate,2024-01-31\n\n{CLEAN}Total,1201.75\n",
        f"```csv\n{CLEAN}# checked\n```",
        "| FT |\n|---|\n| 1.5 |\n| 1.5 |\n| 1201.75 |",
        "# FN FT\n1 1.5\n2 1.5\n3 1201.75",
        "Time between failures\n1,5\n0\n1200,25",
        "Report 7\ncomment,Failure_Time\na,1.5\nb,1.5\nc,1201.75",
        "IF,FT\n1.5,\n0,\n1200.25,",
        "failures,elapsed\n1,1.5\n2,1.5\n3,1201.75",
        "time,fault,indicator\n1.5,0,1\n0,0,1\n1200.25,0,1",
    ],
)
def test_files_as_people_save_them(saved, content):
    assert read_failures(saved(content)) == TIMES


def daily(*counts):
    return FailureCounts(range(1, len(counts) + 1), counts, unit="days")


WEEKLY = FailureCounts([7, 14], [5, 2], unit="days")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("3\n4\n-5", {}, FailureTimes([3, 7], end=12)),
        ("5\n1\n4\n2\n9", {}, FailureTimes([5, 6, 10, 12, 21])),
        (
            "1,5\n2,1\n3,4\n4,2\n5,9",
            {"decimal": ".", "kind": "gaps"},
            FailureTimes([5, 6, 10, 12, 21]),
        ),
        ("3\n4", {"kind": "gaps", "unit": "h"}, FailureTimes([3, 7], unit="hours")),
        ("3\n4", {"kind": "times", "end": 9}, FailureTimes([3, 4], end=9)),
        ("a,b\n7,3\n5,4", {"column": "B", "kind": "times"}, FailureTimes([3, 4])),
        ("IF,FT\n1,1\n2,9", {"column": 1}, FailureTimes([1, 3])),
        ("IF,FT\n1,1\n1,3", {}, FailureTimes([1, 3])),
        ("IF;x\n1.234;a", {"decimal": ","}, FailureTimes([1234])),
        ("IF;x\n1.234;0,5", {}, FailureTimes([1234])),
        ("gap (min)\n3", {}, FailureTimes([3], unit="minutes")),
        ("time,fault,indicator\n3,0,1\n4,0,0", {}, FailureTimes([3], end=7)),
        ("time,fault,indicator\n1,2,0\n2,0,1", {}, FailureCounts([1, 3], [2, 1])),
        ("CFC,T\n0,0\n4,0.5\n4,2\n5,2.25", {}, FailureCounts([0.5, 2, 2.25], [4, 0, 1])),
        ("T,FC\nweeks,count\n1,4", {"end": 3}, FailureCounts([1, 3], [4, 0], unit="weeks")),
        ("By,Ann\nday,count\n1,4\n2,1", {"end": 2}, daily(4, 1)),
        ("day,found\n1,4\n2,1", {}, daily(4, 1)),
        ("day,tickets\n1,4\n3,1", {"kind": "counts"}, FailureCounts([1, 3], [4, 1], unit="days")),
        ("fault,found\nhang,2024-03-01\nleak,2024-03-02", {}, daily(1, 1)),
        ("FC\n4\n1", {}, FailureCounts([1, 2], [4, 1])),
        ("length,bugs\n2,4\n1,1", {}, FailureCounts([2, 3], [4, 1])),
        ("elapsed,bugs\n2,4\n3,1", {}, FailureCounts([2, 3], [4, 1])),
        ("4\n5", {"kind": "cumulative-counts"}, FailureCounts([1, 2], [4, 1])),
        ("Key,Created\nB-2,2024-03-03\nB-1,2024-03-01\nB-3,2024-03-03", {}, daily(1, 0, 2)),
        ("when\n30/03/2024\n01/04/2024", {}, daily(1, 0, 1)),
        ("date\n3/30/24\n4/1/24", {}, daily(1, 0, 1)),
        ("date\n01/02/2024\n03/02/2024", {"day_first": True}, daily(1, 0, 1)),
        ("01.02.2024\n03.02.2024", {}, daily(1, 0, 1)),
        ('date\n1 Feb 2024\n"February 3rd, 2024"', {}, daily(1, 0, 1)),
        ("date\n45323\n45325", {}, daily(1, 0, 1)),
        ("date\n20240229\n20240302", {}, daily(1, 0, 1)),
        (
            "date\n2024-03-02",
            {"start": datetime.date(2024, 3, 1), "end": "2024-03-03"},
            daily(0, 1, 0),
        ),
        ("date,count\n2024-03-14,2\n2024-03-07,5", {}, WEEKLY),
        ("week,count\n2024-03-07,5\n2024-03-14,2", {"start": "2024-03-01"}, WEEKLY),
        ("Created\n1/Mar/24 6:00 PM\n2/Mar/24 12:00 AM", {}, FailureTimes([0.75, 1], unit="days")),
        (
            "time\n2024-03-01T11:30:00+05:30\n2024-03-01T12:00:00.000Z",
            {"end": "2024-03-01T18:00Z"},
            FailureTimes([0.25, 0.5], end=0.75, unit="days"),
        ),
        ("timestamp\n1709272800\n1709294400000", {}, FailureTimes([0.25, 0.5], unit="days")),
        (
            "month,removed,run time (h),failures\n1,9,50,4\n2,5,40,1",
            {},
            RemovalHistory([1, 2], [9, 5], [50, 40], [4, 1], unit="months", run_unit="hours"),
        ),
    ],
)
def test_layouts(saved, text, options, expected):
    assert read_failures(saved(text), **options) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time\n1\n2\n3", {}, "row 2.*--kind gaps.*--kind times"),
        ("1\n2\n30\n4\n5", {}, "row 4.*but for a few"),
        ("T,failures\n1,2\n2,5\n3,6\n4,6", {}, "--kind cumulative-counts"),
        ("date\n01/02/2024\n03/02/2024", {}, "row 2.*--day-first"),
        ("date\n13/02/2024\n02/13/2024", {}, "row 3.*day first"),
        ("date\n2024-02-30", {}, "row 2.*not a date"),
        ("date\n0001-01-01 01:00+05:00", {}, "row 2.*year"),
        ("date\n12\n15", {}, "row 2.*--kind times"),
        ("date\n2024-01-01\n0224-01-02\n2024-01-03", {}, "row 3.*year"),
        ("date\n2024-01-01 10:00Z\n2024-01-02 10:00", {}, "row 3.*time zone"),
        ("date\n2024-01-05", {"start": "2024-01-06"}, "row 2.*before the start"),
        ("date\n2024-01-05", {"end": "2024-01-04"}, "row 2.*after the end"),
        ("date\n2024-01-05", {"end": "01/02/2024"}, "end takes a date"),
        ("date,FC\n2024-01-05,1\n2024-01-05,1", {}, "row 3.*does not move on"),
        ("FT\n1\n\n5\n3", {}, "row 5: .*time runs backwards.*--kind gaps"),
        ("FN,IF\n2,1\n1,1", {}, "row 3.*out of order"),
        ("IF,FT\n1,1\n2,9", {}, "row 3.*--column IF"),
        ("T,FC,CFC\n1,1,1\n2,1,3", {}, "row 3.*rises by 2"),
        ("T,FC\n2,1\n1,1", {}, "row 3: .*time runs backwards"),
        ("T,FC\n0,1\n1,1", {}, "row 2.*shift it"),
        ("when,FC\n1,1\n5,1\n6,1", {}, "name it T"),
        ("T,x\n3,1\n2,1\n1,1", {}, "falls throughout.*--kind counts"),
        ("CFC\n2\n1", {}, "row 3.*cannot fall"),
        ("FC\n1.5", {}, "row 2.*whole number"),
        ("IF\n1\n-2\n3", {}, "row 3.*negative"),
        ("IF\n-2", {}, "no row has a failure"),
        ("IF\n1e300", {}, "too large"),
        ("IF\nabout 3\n2", {}, "row 2.*not a finite number"),
        ("FN,IF\n1,\n2,3", {}, "row 2.*empty"),
        ("FN,IF\n1,2\n2,3,5", {}, "row 3.*3 cells under 2"),
        ("IF;x\n1.234;a", {}, "row 2.*--decimal"),
        ("IF;x\n1,5;a\n2.5;b", {}, "row 3.*decimal mark"),
        ("1,5\n2,25", {}, "row 1.*one number or two"),
        ('IF,note\n1,"open\n2,b\n3,c', {}, "row 2.*never closed"),
        ("IF,IF\n1,2", {}, "same name"),
        ("a,b\n7,3\n5,4", {}, "--column a"),
        ("time,indicator\n1,2", {}, "row 2.*0 or 1"),
        ("time,indicator\n1,0", {}, "no row has a failure"),
        ("T,removed,run time\n1,2,3", {}, "named failures"),
        ("T,removed,run time,failures\n1,2,0,1", {}, "row 2.*no running time"),
        ("IF\n5", {"end": 4}, "--end 4"),
        ("IF\n5", {"end": "2024-01-01"}, "no dates"),
        ("IF\n5", {"start": "2024-01-01"}, "files of dates"),
        ("IF\n5", {"column": "x"}, "no column 'x'"),
        ("IF\n5", {"sheet": "x"}, "only a workbook"),
        ("IF\n5", {"encoding": "morse"}, "no known encoding"),
        (b"IF\n\xff", {"encoding": "utf-8"}, "row 2.*not utf-8"),
        ("IF\n", {}, "no rows"),
        (" \n", {}, "empty"),
        (b"\xd0\xcf\x11\xe0", {}, "old or encrypted"),
        (bytes(range(256)), {}, "not a text file"),
        (b"PK\x03\x04junk", {}, "no readable xlsx"),
    ],
)
def test_ambiguous_and_impossible_files(saved, content, options, message):
    with pytest.raises(DataError, match=message):
        read_failures(saved(content), **options)


def test_the_size_limit(saved, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    with pytest.raises(DataError, match="over the limit") as caught:
        read_numbers(path := saved("1\n" * 6))
    assert pickle.loads(pickle.dumps(caught.value)).path == str(path)


def test_workbooks(tmp_path):
    import openpyxl

    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the data"])
    first = book.create_sheet("SYS1")
    for row in ([], [None, "IF"], [None, 1.5], [None, "0"], [None, 1200.25]):
        first.append(row)
    book.save(path)
    assert read_failures(path) == TIMES
    second = book.create_sheet("Tracker")
    for row in (["opened"], [datetime.date(2024, 3, 1)], [datetime.date(2024, 3, 2)]):
        second.append(row)
    book.save(path)
    with pytest.raises(DataError, match="--sheet SYS1"):
        read_failures(path)
    with pytest.raises(DataError, match="no sheet 'x'"):
        read_failures(path, sheet="x")
    assert read_failures(path, sheet="tracker") == daily(1, 1)
    assert read_numbers(path, sheet=2) == [1.5, 0, 1200.25]


@pytest.mark.parametrize(
    "text",
    [
        "3\n7\n-9\n1.5",
        "3 7\n-9 1.5",
        "3,7,-9,1.5",
        "3, 7,\n\u22129\n1.5",
        "[3, 7, -9, 1.5]",
        "3;7\n-9;1,5",
        "numbers to sort\n3 7 -9\n1.5",
        "Table 1\n\nvalue\n3\n7\n-9\n1.5",
        ",value\n0,3\n1,7\n2,-9\n3,1.5",
        "name,size\na,3\nb,7\nc,-9\nd,1.5",
    ],
)
def test_lists_of_numbers(saved, text):
    assert repr(read_numbers(saved(text))) == "[3, 7, -9, 1.5]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3,7\n9,1", "row 1.*one number or two"),
        ("id,size\n1,3\n2,7", "--column size"),
        ("3\nseven\n9", "row 2.*'seven'"),
        ("3\n(1)", r"row 2.*'\(1\)'"),
        ("12x\n3", "row 1"),
        ("[]", "no "),
    ],
)
def test_bad_lists_of_numbers(saved, text, message):
    with pytest.raises(DataError, match=message):
        read_numbers(saved(text))


@reuses_a_file
@given(
    st.lists(st.integers() | st.floats(allow_nan=False, allow_infinity=False), min_size=1),
    st.sampled_from(["\n", " ", ", ", "\t"]),
)
def test_written_numbers_come_back_exactly(saved, numbers, separator):
    assert repr(read_numbers(saved(separator.join(map(repr, numbers))))) == repr(numbers)


PIECES = [
    *("IF", "FT", "T", "FC", "CFC", "date", "time", "indicator", "pass", "fail", "inf", "total"),
    *("0", "1", "2", "-3", "1.5", "1e999", "2024-01-31", "01/02/03", "10:00", "é", '"', "#", "-"),
    *[",", ";", " ", "\t", "\n", "\n"] * 3,
]


@reuses_a_file
@given(st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_is_read_or_explained(saved, pieces):
    path = saved("".join(pieces))
    for read in (read_failures, read_numbers, read_failure_table, read_execution_times):
        try:
            assert read(path)
        except DataError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("test,a,b\n1,1,0\n2,0,0\n3,1,1\n4,0,0", {}),
        ("a;b;note\nFAIL;pass;x1\nok;ok;\nfail;Fail;slow\npass;pass;y2", {}),
        ("a b\nyes no\nno no\nyes yes\nno no", {}),
        ("case,a,b\np,x,\nq,,\nr,x,x\ns,,", {}),
        ("a,b,c\n0,1,0\n1,1,0\n0,0,0\n1,1,0", {"failed": 0, "versions": ["a", "b"]}),
    ],
)
def test_failure_tables(saved, text, options):
    table = read_failure_table(saved(text), **options)
    assert (table.rates, table.histogram) == ({"a": 0.5, "b": 0.25}, (2, 1, 1))


def test_execution_times(saved):
    path = saved("#;a (ms);b\n1;1,5;2\n2;wrong;inf\n")
    assert read_execution_times(path, unit="min") == {
        "a (ms)": (0.0015, math.inf),
        "b": (120, math.inf),
    }
    assert list(read_execution_times(saved("1 5\n2 6\n3 5\n4 7"))) == ["version 2"]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_failure_table, "a,b\n1,1\n1,0", "--failed 0"),
        (read_failure_table, "a,b\n0,0\n0,1.2\n0,0", "row 3: '1.2' in column 'b'"),
        (read_failure_table, "a,b\n0,0\n0,", "row 3: the empty cell"),
        (read_failure_table, "test,a\n1,0", "two or more columns"),
        (read_failure_table, "a,b,c\n0,0,gut\n0,0,gut\n0,0,fail", "row 2: 'gut'"),
        (read_execution_times, "a,b\n1,2 ms\n2,3 ms", "row 2: '2 ms'"),
        (read_failure_table, "a,a,b\n0,0,0", "two columns are named"),
        (read_execution_times, "a,b\n1,-2", "row 2.*negative"),
        (read_execution_times, "test,a\n1,slow", "no column holds"),
    ],
)
def test_bad_files_of_versions(saved, read, text, message):
    with pytest.raises(DataError, match=message):
        read(saved(text))


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["numpy", "scipy", "matplotlib", "openpyxl"]))
from ftguard.cli import main
from ftguard.reliability import *

assert read_numbers(sys.argv[1]) == [1, 2, 9]
assert tmr(constant_rate(1)).mttf < 1
assert main(["mttc"]) == main(["redundancy", "standby", "0.1", "0.1", "--time", "5"]) == 0
assert main(["growth", sys.argv[1]]) == 2
"""


def test_only_fits_and_plots_need_the_extra(saved):
    words = [sys.executable, "-c", WITHOUT_EXTRAS, saved("IF\n1\n2\n9")]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'pip install "ftguard[analysis]"' in done.stderr


WEEKLY = (21, 19, 12, 11, 6, 7, 3, 2)
SPRINTS = [f"S{n}" for n in range(1, 9)]
MONDAYS = [datetime.date(2025, 3, 3) + datetime.timedelta(weeks=n) for n in range(8)]


def report(header, labels, footer=""):
    rows = "".join(f"{label},{count}\n" for label, count in zip(labels, WEEKLY, strict=True))
    return f"{header}\n{rows}{footer}"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (report("Sprint,Defects found", SPRINTS), {}),
        (report("Sprint,Number of crashes", range(1, 9)), {}),
        (report("Sprint,Failures", SPRINTS, ",81"), {}),
        (report("Sprint,Failures", SPRINTS, "Total,81\nAverage,10"), {}),
        (report("Sprint,Failures", SPRINTS, "Max,21\nMin,2"), {}),
        (report("Week,Bugs", range(32, 40)), {"start": 31, "end": 39}),
        (report("Week,Bugs", range(8)), {"start": "-1"}),
        (report("Week,Bugs", [*range(202549, 202553), *range(202601, 202605)]), {}),
        (report("Week,Bugs", [f"2025-W{n:02}" for n in range(5, 13)]), {}),
        (report("Month,Bugs", ["2024-12", *(f"2025-{n:02}" for n in range(1, 8))]), {}),
    ],
)
def test_reports_by_period(saved, content, options):
    data = read_failures(saved(content), **options)
    assert (data.ends, data.counts) == (tuple(range(1, 9)), WEEKLY)


@pytest.mark.parametrize(
    ("content", "options", "advice"),
    [
        (report("Week,Bugs", range(32, 40)), {}, "--start 31"),
        (report("Week,Bugs", [32, 33, 35, 36, 37, 40, 41, 42]), {}, "--start 31"),
        (report("Year,Bugs", range(2015, 2023)), {}, "--start 2014"),
        (report("Week,Bugs", range(32, 40)), {"start": 33}, "before the start"),
        (report("Week,Bugs", range(32, 40)), {"start": 31, "end": 38}, "run to 39"),
        (report("Week,Bugs", range(32, 40)), {"start": "2025-08-04"}, "no dates"),
        (report("Sprint,Bugs", SPRINTS[::-1]), {}, "earliest row first"),
        (report("Sprint,Tickets", range(1, 9)), {}, "--kind counts"),
        (report("Week,All", range(1, 9)), {"column": "All"}, "--kind counts"),
        (report("Date,New tickets", MONDAYS), {}, "--column 'New tickets'"),
        ("gap\n1:30\n0:20\n", {}, "Use one unit"),
    ],
)
def test_unclear_reports_by_period(saved, content, options, advice):
    with pytest.raises(DataError, match=advice):
        read_failures(saved(content), **options)


def test_a_long_first_interval(saved):
    assert read_failures(saved(report("Week,Bugs", range(32, 40))), start=0).end == 39


def test_dates_beside_counts_with_a_longer_name(saved):
    assert read_failures(saved(report("Date,Defects found", MONDAYS))).counts == WEEKLY


def test_lengths_beside_numbered_weeks(saved):
    data = read_failures(saved("Week,length (h),Failures\n1,80,9\n2,40,4\n3,10,1\n"))
    assert data == FailureCounts([80, 120, 130], [9, 4, 1], unit="hours")


def test_summaries_and_sizes_are_no_versions(saved):
    table = read_failure_table(saved("test,a,b,total\n1,0,1,1\n2,1,0,1\n3,0,0,0\n,1,1,2\n"))
    assert (table.versions, table.tests) == (("a", "b"), 3)
    times = read_execution_times(saved("run,size,a,b\n1,10,1,2\n2,20,3,4\nMean,15,2,3\n"))
    assert times == {"a": (1, 3), "b": (2, 4)}


@pytest.mark.parametrize("names", [("sum1", "sum2", "sum3"), ("sort", "min", "max")])
def test_tests_named_like_summaries(saved, names):
    content = "test,a,b\n" + "".join(f"{name},pass,fail\n" for name in names)
    assert read_failure_table(saved(content)).tests == 3


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("test,a,b\nsort,pass,pass\nsum,fail,pass\n", "a test or a summary"),
        ("version,t1,t2,t3\na,0,0,1\nb,1,0,0\n", "each version a column"),
        ("a,b,count\n0,0,9000\n1,0,20\n0,1,30\n", "how many tests"),
    ],
)
def test_unclear_tables_of_versions(saved, content, advice):
    with pytest.raises(DataError, match=advice):
        read_failure_table(saved(content))
