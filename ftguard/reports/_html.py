"""A page that stands alone: no script, and nothing fetched. Whatever is not `Html` is escaped."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2330; --faint: #5d6778; --rule: #dde1e8;
  --paper: #fff; --panel: #f5f6f9; --alarm: 214, 48, 49; }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ef; --faint: #9ba5b6;
  --rule: #343c4a; --paper: #14181f; --panel: #1d232d; } }
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 1.5rem; max-width: 76rem; color: var(--ink);
  background: var(--paper); font: 15px/1.45 system-ui, sans-serif; }
h1 { font-size: 1.5rem; margin: 0 0 .25rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 1.6rem 0 .3rem; }
h3 { font-size: 1rem; margin: .7rem 0 .3rem; overflow-wrap: anywhere; }
p { margin: .25rem 0 .5rem; }
.faint, th { color: var(--faint); }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid var(--rule); }
th { font-weight: 500; font-size: .85rem; }
.text { text-align: left; }
pre, code { font: 13px/1.4 ui-monospace, "DejaVu Sans Mono", monospace; }
pre { margin: .4rem 0; padding: .5rem .7rem; background: var(--panel); white-space: pre-wrap;
  overflow-wrap: anywhere; }
summary { cursor: pointer; margin: .4rem 0; }
.columns { display: grid; gap: 0 2rem;
  grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); }
.columns > * { min-width: 0; }
"""


class Html(str):
    """Markup that is safe as it stands."""

    __slots__ = ()


def escape(*parts: object) -> Html:
    """The parts in a row."""
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. Write `class_=` for its class; attributes that are None are left out."""
    shown = "".join(
        f' {key.rstrip("_")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{shown}>{escape(*children)}</{name}>")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], *, left: int = 1) -> Html:
    """A table whose first `left` columns are text and whose others are figures."""

    def row(name: str, cells: Sequence[object]) -> Html:
        classes = ["text"] * left + [None] * len(cells)
        return tag("tr", *(tag(name, c, class_=k) for c, k in zip(cells, classes, strict=False)))

    body = tag("tbody", *(row("td", cells) for cells in rows))
    return tag("div", tag("table", tag("thead", row("th", header)), body), class_="scroll")


def page(title: str, body: Html, style: str = "") -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}{style}</style>'
        f"</head>\n{tag('body', body)}</html>\n"
    )
