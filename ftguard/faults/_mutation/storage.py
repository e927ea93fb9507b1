"""Reports as JSON. Each format is permanent: a change to it needs a new version."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ftguard._core.documents import load_json

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")
VERSION = 1


def stamped(kind: str, **data: Any) -> dict[str, Any]:
    return {"format": kind, "version": VERSION, **data}


def write(path: PathLike, data: dict[str, Any]) -> None:
    from ftguard.faults._campaign import files  # not in production, where maps are only read

    files.write(path, data)


def read(path: PathLike, kind: str, decode: Callable[[dict[str, Any]], _T]) -> _T:
    try:
        data = load_json(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a file in the format {kind} ({error})") from None
    if not isinstance(data, dict) or data.get("format") != kind:
        raise ValueError(f"{path} is not a file in the format {kind}")
    try:
        if data["version"] <= VERSION:
            return decode(data)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    raise ValueError(
        f"{path} has format version {data['version']}, and this ftguard reads up to {VERSION}; "
        "upgrade ftguard"
    )
