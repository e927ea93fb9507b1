"""A processor, and a methodology's coverage, described in TOML."""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from ftguard._core.documents import load_toml
from ftguard.reliability._processor import PRESETS, Coverage, Processor, with_room
from ftguard.reliability._readers.file import FilePath, UserFile
from ftguard.reliability._readers.reading import Reading

_T = TypeVar("_T")
FIELDS = tuple(field.name for field in dataclasses.fields(Processor))
_REQUIRED = [f.name for f in dataclasses.fields(Processor) if f.default is dataclasses.MISSING]
_CASES = tuple(field.name for field in dataclasses.fields(Coverage))


def spelt(name: str) -> str:
    """A field's name, whatever its letter case and separators."""
    return re.sub(r"[-\s]+", "_", name.strip().casefold())


def preset(name: str) -> Processor | None:
    names = {spelt(key): value for key, value in PRESETS.items()}
    names |= {key.partition("_")[0]: value for key, value in names.items()}
    return names.get(spelt(name))


def unknown(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"The fields are {', '.join(known)}"
    return f"there is no field {name!r}. {hint}"


class _Document:
    def __init__(self, path: FilePath, encoding: str | None) -> None:
        self.file = UserFile(path, encoding)
        self.text = re.sub(r"\A\s*```\w*|```\s*\Z", "", self.file.text()).replace("\xa0", " ")
        try:
            content = load_toml(self.text)
        except ValueError as error:
            line = re.search(r"line (\d+)", str(error))
            if line:  # some code pages use the byte of a backslash within a letter
                self.file.name(self.text.split("\n")[int(line[1]) - 1], int(line[1]))
            raise self.file.error(
                f"this is not valid TOML: {error}. Write lines like seu_rate = 1.5e-4, with a "
                "decimal point, and put text in quotes",
                int(line[1]) if line else None,
            ) from None
        self.content = self.table(content, (*FIELDS, "base", "coverage", "processor"))

    def table(self, content: object, known: Collection[str]) -> dict[str, Any]:
        if not isinstance(content, dict):
            raise self.file.error(f"a table of {', '.join(known)} is expected; got {content!r}")
        found: dict[str, Any] = {}
        for name, value in content.items():
            if spelt(name) not in known:
                raise self.file.error(unknown(name, known), self.row(name))
            if spelt(name) in found:
                raise self.file.error(f"{spelt(name)} is given twice", self.row(name))
            found[spelt(name)] = value
        return found

    def row(self, name: str) -> int | None:
        lines = enumerate(self.text.split("\n"), 1)
        return next((n for n, line in lines if spelt(line.partition("=")[0]) == spelt(name)), None)

    def build(self, kind: type[_T], fields: dict[str, Any]) -> _T:
        try:
            return kind(**fields)
        except (TypeError, ValueError) as error:  # which names the field to blame
            rows = filter(None, map(self.row, re.findall(r"\w+", str(error))))
            raise self.file.error(str(error), next(rows, None)) from None


def read_processor(path: FilePath, *, encoding: str | None = None) -> Processor:
    """Read a processor from a TOML file.

    Args:
        path: A file with every field of `Processor`, or a preset as `base` and those that differ.
        encoding: The file's encoding, if it is not Unicode.

    Returns:
        The processor, named after the file unless the file gives a `name`.

    Raises:
        DataError: The file is no TOML, or a field is unknown, missing or out of range.
    """
    document = _Document(path, encoding)
    fields = document.content
    fields.pop("coverage", None)
    fields |= document.table(fields.pop("processor", {}), (*FIELDS, "base"))
    if isinstance(fields.get("name"), str):
        document.file.name(fields["name"], document.row("name"))
    reading = Reading(str(document.file), used=dict.fromkeys(fields, "the processor's fields"))
    fields.setdefault("name", Path(path).stem)
    if "base" in fields:
        if not (base := preset(str(name := fields.pop("base")))):
            cause = f"base is one of {', '.join(PRESETS)}; got {name!r}"
            raise document.file.error(cause, document.row("base"))
        reading.used["base"] = f"the preset for the other fields, {base.name}"
        fields = dataclasses.asdict(base) | with_room(base, fields)
    if missing := [name for name in _REQUIRED if name not in fields]:
        advice = 'Add them, or take them from a preset with base = "intelsat-vi"'
        raise document.file.error(f"these fields are missing: {', '.join(missing)}. {advice}")
    reading.announce()
    return document.build(Processor, fields)


def read_coverage(path: FilePath, *, encoding: str | None = None) -> Coverage | None:
    """Read the `[coverage]` table of a processor's file.

    Args:
        path: A TOML file, as for `read_processor`.
        encoding: The file's encoding, if it is not Unicode.

    Returns:
        The coverage, or None if the file has no such table.

    Raises:
        DataError: The file is no TOML, or a case or a part is unknown.
    """
    document = _Document(path, encoding)
    if "coverage" not in document.content:
        return None
    return document.build(Coverage, document.table(document.content["coverage"], _CASES))
