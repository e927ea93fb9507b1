"""Files that a command will write once its work is done."""

from __future__ import annotations

import os
from pathlib import Path


def check_writable(option: str, name: str) -> None:
    path = Path(name)
    if not path.parent.is_dir():
        raise ValueError(f"{option} cannot write to {name}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{option} cannot write to {name}")
