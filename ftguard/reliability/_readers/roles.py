"""What each column of failure data means, from its name and from what it holds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from ftguard.reliability._failures import LARGEST_COUNT, LARGEST_TIME
from ftguard.reliability._readers import values
from ftguard.reliability._readers.table import Column, Table
from ftguard.reliability._readers.values import Cell, Number

THINGS = "(failure|fault|bug|defect|error|crash|incident)"
_NUMBER = "(number|num|nr|no|id|index)"
_FOUND = "(found|detected|discovered|reported|opened|created|observed|logged|new)"
_HOW_MANY = f"(the)?(number|num|no|n|count)?(of)?{_FOUND}?(software)?"
_COUNTED = f"(e?s|counts?){_FOUND}?((in|per|during)(each|the|th..)?(time|test)?(interval|period)?)?"
_SO_FAR = "(todate|sofar|cumulative)"
_TIME = "((cpu|test|testing|execution|calendar|usage|operating)?times?)"
_PERIOD = "(hour|day|week|month|year|interval|period)"
# Of two columns with one role, that of the earlier pattern is read.
_NAMES = (
    ("gaps", f"if|gaps?|tbfs?|inter(failure|arrival){_TIME}?s?|failureinterval(length)?"),
    ("gaps", f"{_TIME}?(interval)?s?(between|since(the)?(last|previous)|tonext).*{THINGS}e?s?"),
    ("times", f"ft|(cum(ulative)?(failure)?|failure){_TIME}|timeoffailure|elapsed{_TIME}?"),
    ("counts", f"fc|{_HOW_MANY}failure{_COUNTED}"),
    ("counts", "counts?"),
    ("counts", f"fault|{_HOW_MANY}({THINGS}|issue){_COUNTED}"),
    ("cumulative-counts", f"cfc|(cum(ulative)?|total){_HOW_MANY}({THINGS}{_COUNTED}|counts?)"),
    ("cumulative-counts", f"cumulative|runningtotal|.*{THINGS}e?s{_FOUND}?{_SO_FAR}"),
    ("dates", "failedat|failuredate|dateoffailure"),
    ("dates", "(date)?(created|creation)(at|on|date|time)?|erstellt"),
    ("dates", "(date)?(opened|reported|submitted)(at|on|date)?|firstseen"),
    ("dates", f"(date)?{_FOUND}(at|on|date)?"),
    ("dates", "date|datetime|timestamp|datum"),
    (
        "clock",
        f"t|tau|{_TIME}|end|intervalend|timeunit|(.*second|m?sec|min|minute|hour|hr)s?",
    ),
    ("clock", f"(time|test|testing|calendar|working)?(day|interval|period)s?{_NUMBER}?"),
    *(("clock", f"(test|calendar)?{u}s?{_NUMBER}?") for u in ("(week|wk)", "month", "(year|yr)")),
    ("lengths", f"({_PERIOD}|test)?(lengths?|width|duration)|hourstested|hoursoftesting"),
    ("number", f"fn|(failure|fault|error){_NUMBER}|failure"),
    ("censored", "(is|right)?(censored|censoring|censor|cens|suspended|suspension)(flag)?"),
    ("indicator", "(failure|event)?indicator"),
    ("status", "status|state|event|type|outcome|(is)?(failed|failure)|observed|delta|flag"),
    ("status", "(state|status)?f(or)?s?"),  # "F/S": failed or suspended
    ("repeats", "quantity|qty|frequency|occurrences|numberinstate"),
    ("removed", "removed|errorsremoved|corrected|fixed"),
    ("run_times", "runtimes?|(running|operating)(time)?|run"),
)
_MEASURES = {"gaps", "times", "counts", "cumulative-counts"}
_FLAG_WORDS = {"1": True, "true": True, "yes": True, "y": True, "x": True}
_FLAG_WORDS |= {"0": False, "false": False, "no": False, "n": False, "": False}
_NO_FAILURE = re.compile(r"(?i)(right.)?censored|suspen(ded|sion)|no failure|end of test(ing)?")


def role_of(name: Cell) -> tuple[str, int] | None:
    """The role that a name suggests, and its rank."""
    key = values.key(name)
    if re.search(r"(?i)[(\[].*\bcum", str(name)[:200]):  # as in "failures (cumulative)"
        key = f"cum{key}"
    if values.unit_in(str(name)) and re.fullmatch("cum(ulative)?(cpu|test|execution)?", key):
        key += "time"  # as in "cumulative hours"
    return next(((r, n) for n, (r, names) in enumerate(_NAMES) if re.fullmatch(names, key)), None)


def holds_dates(column: Column) -> bool:
    """Dates as such, or as the numbers that spreadsheets keep, under a fitting name."""
    named = re.search("date|stamp|^created|(end|start|commenc|beginn)ing|^asof", column.key)
    return column.holds == "date" or bool(named and (values.number(column.cells[0]) or 0) > 20_000)


def find_roles(table: Table, chosen: Column | None) -> dict[str, Column]:
    ranked: dict[str, list[tuple[int, Column]]] = {}
    for column in table.columns:
        role, rank = role_of(column.name) or ("", len(_NAMES))
        sample = [str(cell) for cell in column.cells[:50]]
        if holds_dates(column):
            rank = rank if role == "dates" else len(_NAMES) - bool(re.search("end|^to", column.key))
            role = "dates"
        elif role == "counts" and column.holds == "text" and column.key != "fc":
            # A tracker's "fault" is a description, but "3 or 4" is a spoilt count.
            role *= 2 * sum(bool(values.ABOUT_A_NUMBER.match(c)) for c in sample) > len(sample)
        elif role == "dates" and column.holds == "number" and re.fullmatch(_FOUND, column.key):
            role = "counts" if max(column.numbers) < 20_000 else role  # a weekly report's "found"
        elif role == "number" and column.key == "failure" and {*sample} == {"0", "1"}:
            role = "indicator"
        elif not role and len(sample) > 3 and _last_alone_differs(column.cells):
            role = "doubtful"
        if role and column.holds != "nothing":
            ranked.setdefault(role, []).append((-1 if column is chosen else rank, column))
    roles = {}
    for role, found in ranked.items():
        least = min(rank for rank, _ in found)
        best, *rivals = (column for rank, column in found if rank == least)
        rivals = [rival for rival in rivals if rival.cells != best.cells]
        matters = role in _MEASURES or (role == "dates" and not ranked.keys() & _MEASURES)
        if rivals and matters and chosen is None:
            raise table.error(
                f"{best} and {rivals[0]} have the same name or meaning, and different values. "
                f"Keep one data set to a sheet, or choose one, as in {best.choice}"
            )
        roles[role] = best
    for role in ("counts", "cumulative-counts") if roles.keys() & {"gaps", "times"} else ():
        if (each := roles.get(role)) and (numbers_rows(each) or {*map(str, each.cells)} == {"1"}):
            del roles[role]  # each row is one failure
    return roles


def _last_alone_differs(cells: list[Cell]) -> bool:
    flags = [_FLAG_WORDS.get(str(cell).casefold()) for cell in cells]
    return set(flags) == {True, False} and flags.count(flags[-1]) == 1


def failure_flags(table: Table, roles: dict[str, Column]) -> tuple[Column, list[bool]] | None:
    """The column that tells failures from rows where observation only stopped, if there is one."""
    for role in ("censored", "indicator", "status", "doubtful")[: 2 if "dates" in roles else 4]:
        if not (column := roles.get(role)):
            continue
        marks = [re.sub(r"\.0+$", "", str(cell).casefold()) for cell in column.cells]
        if {*marks} in ({"f", "s"}, {"f", "c"}):
            return column, [mark == "f" for mark in marks]
        flags = [_FLAG_WORDS.get(mark) for mark in marks]
        if role == "status" and (None in flags or "" in marks or len({*flags}) < 2):
            continue
        if any(map(_NO_FAILURE.fullmatch, marks)):
            break
        column.refuse(lambda flag: flag is None, flags, "must be 0 or 1")
        failed = [bool(flag) != (role == "censored") for flag in flags]
        # Some fields mark the failures with 1 in a column called "censor".
        plain = role == "indicator" or column.key.endswith("censored")
        if not plain and (role == "doubtful" or not all(failed[:-1])):
            raise column.error(
                "may mark rows that are no failures. If so, name it censored (1 for no failure) "
                "or indicator (1 for a failure); if not, delete it"
            )
        return column, failed
    for column in table.columns if "dates" not in roles else ():
        if column.holds == "text" and any(map(_NO_FAILURE.fullmatch, map(str, column.cells))):
            return column, [not _NO_FAILURE.fullmatch(str(cell)) for cell in column.cells]
    return None


def amounts(column: Column, *, tail: bool = False) -> list[Number]:
    """The column's numbers, none negative but the last if it may be a `tail`."""
    found = column.numbers
    column.refuse(LARGEST_TIME.__lt__, map(abs, found), "is too large; the limit is 1e100")
    hint = ". Only the last gap may be, to mark the failure-free tail" if tail else ""
    column.refuse(lambda value: value < 0, found[: -1 if tail else None], f"is negative{hint}")
    return found


def whole_counts(column: Column) -> list[int]:
    cause = "is no count; a count is a whole number up to 1e12"
    column.refuse(lambda n: n != int(n) or n > LARGEST_COUNT, amounts(column), cause)
    return [int(value) for value in column.numbers]


def holds_counts(column: Column) -> bool:
    return all(re.fullmatch(r"\d+(\.0*)?", str(cell)) for cell in column.cells)


def label_numbers(column: Column) -> list[Number]:
    """The numbers in cells such as "3" or "Sprint 3", if all are alike."""
    found = [re.fullmatch(r"(\D*?)(\d{1,9})(?:\.0)?", str(cell)) for cell in column.cells]
    alike = all(found) and len({match[1].casefold() for match in found if match}) == 1
    return [int(match[2]) for match in found if match] if alike else []


def counts_back(column: Column) -> bool:
    """Whether the labels fall throughout, as the releases "1.10.0", "1.9.2" and "1.9.1" do."""
    texts = [str(cell)[:80] for cell in column.cells]
    parts = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    alike = len({values.form(text) for text in texts}) == 1
    return alike and len(parts) > 3 and all(a > b for a, b in pairwise(parts))


def numbers_rows(column: Column) -> bool:
    serials = label_numbers(column)
    return set(steps(serials)[1:]) == {1} and (len(serials) > 2 or serials[0] < 2)


def steps(totals: Sequence[Number]) -> list[Number]:
    return [b - a for a, b in pairwise([0, *totals])]


def rising(column: Column, numbers: Sequence[Number], cause: str, *, strict: bool = False) -> None:
    changes = [1, *steps(numbers)[1:]]
    column.refuse(lambda step: step <= 0 if strict else step < 0, changes, cause)


def agree(parts: Column, totals: Column, *, rounded: bool) -> None:
    """Refuse a running total that is not the sum of the column beside it."""
    each, sums, slack = parts.numbers, totals.numbers, 0.0
    if rounded:  # each of the three numbers compared may be off by half its last digit
        both = (each[:1000], sums[:1000])
        places = (n for n in range(16) if any(all(round(v, n) == v for v in vs) for vs in both))
        slack = 1.5 * 10.0 ** -next(places, 15) + 1e-9 * sums[-1]
    for position, (part, step) in enumerate(zip(each, steps(sums), strict=True)):
        if abs(part - step) > slack:
            cause = f"rises by {step:g}, but {parts} says {part:g}. Correct it, or add the missing"
            raise totals.error(f"{cause} row; to trust one column, give {parts.choice}", position)
