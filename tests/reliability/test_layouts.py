"""Random failure data, in random ordinary layouts, come back exactly or are refused."""

import csv
import io
import random
import re
from datetime import datetime, timedelta
from itertools import accumulate

import pytest

from ftguard.reliability import DataError, FailureCounts, FailureTimes, read_failures

NOTES = [
    "",
    "ok",
    "Total loss",
    "# 2, again",
    'said "no"',
    "a;b;c",
    "x|y",
    "1\n```\n2,3\n```",
    "all",
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d/%b/%y"]
TOTALS = ["Total", "TOTAL:", "Sum", "All", "Total failures", "Gesamt", "", "Release 2.0"]
CAUSES = "day or the month|never falls|one number or two|decimal mark|summary|its total"
CAUSES += "|earliest row first|may count failures"


def times(draw):
    gaps = [draw.randrange(1, 8000) / draw.choice([1, 4]) for _ in range(draw.randint(3, 25))]
    moments = list(accumulate(gaps))
    every = [
        (draw.choice(["IF", "gap", "Time between failures", "TBF"]), gaps),
        (draw.choice(["FT", "Failure_Time", "cumulative time"]), moments),
    ]
    columns = dict(draw.sample(every, draw.randint(1, 2)))
    if draw.random() < 0.5:
        columns[draw.choice(["FN", "No.", "failure number"])] = range(1, len(gaps) + 1)
    return columns, FailureTimes(moments), False


def counts(draw):
    size, first = draw.randint(4, 20), datetime(2023, 1, 2) + timedelta(draw.randrange(700))
    found = [draw.randint(0, 40 - n) for n in range(size)]
    form, serials = draw.choice(DATES), range(1, size + 1)
    months = [datetime(2023 + n // 12, n % 12 + 1, 1) for n in range(size)]
    month_form = draw.choice(["%b %Y", "%Y-%m", "%B %Y", "%b-%y", "%m/%Y"])
    name, labels, length, any_order = draw.choice(
        [
            (draw.choice(["week", "T", "Day", "interval"]), serials, 1, False),
            (draw.choice(["Sprint", "phase"]), [f"Sprint {n}" for n in serials], 1, False),
            (draw.choice(["month", "when"]), [f"{m:{month_form}}" for m in months], 1, True),
            (
                draw.choice(["date", "week ending", "as of", "Woche"]),
                [f"{first + timedelta(weeks=n):{form}}" for n in serials],
                7,
                True,
            ),
        ]
    )
    every = [
        (draw.choice(["FC", "failures", "Bugs found", "# of defects"]), found),
        (draw.choice(["CFC", "Cumulative failures"]), list(accumulate(found))),
    ]
    columns = {name: labels, **dict(draw.sample(every, draw.randint(1, 2)))}
    if draw.random() < 0.3 and (any_order or every[1][0] not in columns):
        columns = {name: column[::-1] for name, column in columns.items()}
    if every[0][0] in columns and draw.random() < 0.5:
        at = draw.choice([0, size])
        total = {name: draw.choice(TOTALS), every[0][0]: sum(found)}
        columns = {n: [*c[:at], total.get(n, ""), *c[at:]] for n, c in columns.items()}
    return columns, FailureCounts([length * n for n in serials], found), False


def tracker(draw):
    hours = sorted(draw.sample(range(1, 4000, 2), draw.randint(3, 25)))
    form = draw.choice(DATES) + draw.choice([" %H:%M", " %I:%M %p", " %H:%M:%S"])
    moments = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in hours]
    columns = {
        draw.choice(["Created", "created_at", "Opened", "raised"]): [
            f"{m:{form}}" for m in moments
        ],
        "Key": [f"APP-{n}" for n in range(len(hours))],
    }
    return columns, FailureTimes([(hour - hours[0] // 24 * 24) / 24 for hour in hours]), True


def written(draw, columns, any_order):
    size = len(next(iter(columns.values())))
    for name in draw.sample(["Note", "Summary"], draw.randint(0, 2)):
        columns[name] = draw.choices(NOTES, k=size)
    separator = draw.choice(",;\t|")
    mark = draw.choice(".,")
    names = draw.sample(list(columns), len(columns))
    rows = [
        [f"{cell:.10g}".replace(".", mark) if isinstance(cell, float) else cell for cell in row]
        for row in zip(*(columns[name] for name in names), strict=True)
    ]
    if any_order:
        draw.shuffle(rows)
    if draw.random() < 0.3:
        rows.insert(draw.randrange(size), [])
    above = draw.choice([[], [], [["Failures, release 2"], []], [["Exported", "2025-01-31"]]])
    text = io.StringIO()
    style = {"quoting": draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])}
    writer = csv.writer(
        text, delimiter=separator, lineterminator=draw.choice(["\n", "\r\n"]), **style
    )
    writer.writerows([*above, [draw.choice([str, str.upper])(name) for name in names], *rows])
    return text.getvalue()


@pytest.mark.parametrize("files", [150, pytest.param(2000, marks=pytest.mark.long)])
@pytest.mark.parametrize("make", [times, counts, tracker])
def test_random_layouts(saved, make, files):
    refused = 0
    for seed in range(files):
        draw = random.Random(seed)
        columns, expected, any_order = make(draw)
        text = written(draw, columns, any_order)
        try:
            data = read_failures(saved(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))))
        except DataError as error:
            assert re.search(CAUSES + "|runs backwards", str(error)), f"{error}\n{text}"
            refused += 1
        else:
            assert vars(data) | {"unit": None} == vars(expected), text
    print(f"{refused} of {files} refused")
    assert refused < 0.25 * files
