"""`ftguard store`: list, show, verify, backup, restore, resolve, sign and purge."""

from __future__ import annotations

import argparse
import json
import reprlib
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Any

from ftguard._core import options
from ftguard.durable import _admin, _backup, _inspection
from ftguard.durable._once import RERUN
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._open import existing_store
from ftguard.durable.stores._rows import Entry
from ftguard.errors import StoreError
from ftguard.reports._figures import print_line, printable
from ftguard.reports._terminal import print_table

_COLUMNS = ("id", "kind", "name", "key", "status", "updated", "records", "bytes")
_TEXT_COLUMNS = 6
_LARGEST_TABLE = 200  # more rows are printed as they are read

_Action = Callable[[Store, argparse.Namespace], int | None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    where = "a file or a postgresql:// URL (default: FTGUARD_STORE, else .ftguard/store.db)"
    parser.add_argument("--store", help=where)
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, act: _Action, summary: str) -> argparse.ArgumentParser:
        added = actions.add_parser(name, help=summary, description=summary)
        added.add_argument("--store", default=argparse.SUPPRESS, help=where)
        added.set_defaults(act=act)
        return added

    an_id = "an entry's id, or the start of one"
    listing = action("list", _list, "list the jobs, keys and journals")
    listing.add_argument("--name", help="only those whose name contains this")
    listing.add_argument("--in-doubt", action="store_true", help="only the keys in doubt")
    listing.add_argument("--json", action="store_true", help="print JSON")
    show = action("show", _show, "show one entry and its latest records")
    show.add_argument("id", help=an_id)
    show.add_argument("--last", type=int, default=20, metavar="N", help="records (default: 20)")
    show.add_argument("--values", action="store_true", help="unpickle them, which can run code")
    action("verify", _verify, "check every checksum and signature; status 1 if any fails")
    backup = action("backup", _back_up, "copy the store into one file, even while it is in use")
    backup.add_argument("file", help="the file to write; an earlier backup is replaced")
    restore = action("restore", _restore, "fill a store, of either kind, from a backup")
    restore.add_argument("file", help="a backup, or any SQLite store")
    restore.add_argument(
        "--force", action="store_true", help="replace what the store has, or use a damaged backup"
    )
    resolve = action("resolve", _resolve, "settle a key that is in doubt")
    resolve.add_argument("id", help=an_id)
    verdict = resolve.add_mutually_exclusive_group(required=True)
    verdict.add_argument("--result", metavar="JSON", help="it took effect: record this result")
    verdict.add_argument("--rerun", action="store_true", help="it did not: let the next call run")
    action("sign", _sign, "sign every record with FTGUARD_SECRET, trusting the store as it is")
    purge = action("purge", _purge, "delete entries and their records")
    purge.add_argument("ids", nargs="*", metavar="id", help=an_id)
    purge.add_argument("--expired", action="store_true", help="all results that are past their ttl")
    purge.add_argument("--force", action="store_true", help="even a journal, or one that is in use")


def run(arguments: argparse.Namespace) -> int:
    found = existing_store(arguments.store)
    with found._reader() if arguments.act in (_list, _show, _verify) else found as store:
        return int(arguments.act(store, arguments) or 0)


def _summary(store: Store, entry: Entry, sizes: dict[str, _inspection.Size]) -> dict[str, Any]:
    updated = _when(entry.updated) if entry.intact else ""
    status = _admin.status_of(store, entry)
    values = (entry.short_id, entry.kind, entry.name, entry.label, status, updated)
    return dict(zip(_COLUMNS, (*values, *sizes.get(entry.id, (0, 0))), strict=True))


def _when(moment: float) -> str:
    return datetime.fromtimestamp(min(moment, 2e11), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _list(store: Store, arguments: argparse.Namespace) -> None:
    rows = _summaries(store, arguments.name or "", arguments.in_doubt)
    first = list(islice(rows, _LARGEST_TABLE + 1))
    if arguments.json:
        _print_json(chain(first, rows))
    elif len(first) > _LARGEST_TABLE:
        _print_lines(first, rows)
    elif first:
        print_table(None, _COLUMNS, [list(row.values()) for row in first], left=_TEXT_COLUMNS)
    else:
        print("no entries")


def _summaries(store: Store, name: str, only_in_doubt: bool) -> Iterator[dict[str, Any]]:
    for page in _inspection.pages_by_age(store):
        if getattr(sys.stdout, "reader_gone", False):
            return
        entries = [entry for entry in page if name in str(entry.name)]
        sizes = _inspection.sizes(store, entries)
        for entry in entries:
            row = _summary(store, entry, sizes)
            if row["status"] == "in doubt" or not only_in_doubt:
                yield row


def _print_json(rows: Iterable[dict[str, Any]]) -> None:
    before = "[\n"
    for row in rows:
        print(before + textwrap.indent(json.dumps(row, indent=2, default=repr), "  "), end="")
        before = ",\n"
    print("[]" if before == "[\n" else "\n]")


def _print_lines(first: list[dict[str, Any]], rest: Iterable[dict[str, Any]]) -> None:
    """In columns as wide as the first rows need."""
    header = {column: column for column in _COLUMNS}
    widths = [max(len(str(row[column])) for row in (header, *first)) for column in _COLUMNS]
    sides = ["<" if index < _TEXT_COLUMNS else ">" for index in range(len(_COLUMNS))]
    layout = "   ".join(f"{{!s:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    for row in chain([header], first, rest):
        print(printable(layout.format(*row.values())))


def _show(store: Store, arguments: argparse.Namespace) -> None:
    entry = _admin.find(store, arguments.id)
    records = _inspection.headers(store, entry, options.count("--last", arguments.last, least=0))
    for name, value in _summary(store, entry, _inspection.sizes(store, [entry])).items():
        print_line(f"{name:8} {value}".rstrip())
    if entry.intact and entry.expires is not None:
        print(f"expires  {_when(entry.expires)}")
    header = ["part", "position", "codec", "bytes", "signed"]
    rows: list[list[Any]] = [[*record[:4], "yes" if record[4] else "no"] for record in records]
    if entry.kind == "journal":
        header.append("transaction")
        for row in rows:
            row.append(_admin.transaction_name(store, entry, row[0], row[1]))
    if arguments.values:
        header.append("value")
        for row in rows:
            row.append(_shown(store, entry, row[0], row[1]))
    if rows:
        print()
        print_table(None, header, rows, left=len(header))


def _shown(store: Store, entry: Entry, part: str, seq: int) -> str:
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = 200
    brief.maxdict = brief.maxlist = 20
    try:
        return brief.repr(_admin.value_of(store, entry, part, seq))
    except StoreError as error:
        return f"<{error}>"


def _verify(store: Store, arguments: argparse.Namespace) -> int:
    return _report(store, _inspection.problems(store))


def _report(store: Store, problems: Iterable[str]) -> int:
    found = 0
    for problem in problems:
        found += 1
        print_line(problem)
    entries, records = _inspection.totals(store)
    print(f"entries: {entries}, records: {records}, problems: {found}")
    return int(found > 0)


def _back_up(store: Store, arguments: argparse.Namespace) -> int:
    damage = _backup.backup(store, arguments.file)
    print_line(f"backed up to {arguments.file}")
    with existing_store(arguments.file)._reader() as copy:
        return _report(copy, damage)


def _restore(store: Store, arguments: argparse.Namespace) -> None:
    if moved_to := _backup.restore(store, arguments.file, force=arguments.force):
        print_line(f"the damaged store was moved to {moved_to}")
    entries, records = _inspection.totals(store)
    print_line(f"restored to {store._location}; entries: {entries}, records: {records}")


def _resolve(store: Store, arguments: argparse.Namespace) -> None:
    try:
        result = RERUN if arguments.rerun else json.loads(arguments.result)
    except ValueError:
        raise ValueError("""--result takes JSON, such as 12, null or '"receipt-7"'""") from None
    _admin.resolve(arguments.id, result, store=store)
    print("the next call will run" if arguments.rerun else "later calls will get this result")


def _sign(store: Store, arguments: argparse.Namespace) -> None:
    print(f"records signed: {_admin.sign(store)}")


def _purge(store: Store, arguments: argparse.Namespace) -> None:
    if not arguments.ids and not arguments.expired:
        raise ValueError("purge needs ids from `ftguard store list`, or --expired")
    for prefix in arguments.ids:
        _admin.purge(store, prefix, force=arguments.force)
        print(f"purged {prefix}")
    if arguments.expired:
        print(f"expired results purged: {_admin.purge_expired(store)}")
