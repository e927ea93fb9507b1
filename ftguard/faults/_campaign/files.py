"""Reading JSON files, and replacing files in one step."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

from ftguard._core.documents import load_json
from ftguard.faults._campaign.model import CampaignError

PathLike = str | os.PathLike[str]


def read(path: PathLike) -> Any:
    try:
        return load_json(Path(path).read_bytes())
    except ValueError as error:
        raise CampaignError(f"{path} is not a campaign's report ({error})") from error


def write(path: PathLike, data: dict[str, Any]) -> None:
    replace_file(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def replace_file(path: PathLike, text: str) -> None:
    """A kill or a full disk leaves the old file whole."""
    target = Path(path)
    if target.exists() and not target.is_file():  # such as /dev/stdout, which must stay itself
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
