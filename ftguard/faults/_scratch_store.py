"""Temporary default stores for workers, so that broken runs leave nothing in the user's own."""

from __future__ import annotations

import os
import shutil
import tempfile

_ROOT = "_FTGUARD_SCRATCH"
_folder: str | None = None  # of the store that this process was last given


class ScratchStores:
    """Workers that are started with `environment` keep their default stores here."""

    def __init__(self) -> None:
        self._root = tempfile.TemporaryDirectory(prefix="ftguard-", ignore_cleanup_errors=True)
        root = self._root.name
        self.environment = {_ROOT: root, "FTGUARD_STORE": os.path.join(root, "store.db")}

    def remove(self) -> None:
        self._root.cleanup()


def scratch_root() -> str:
    """In such a worker, the folder that is removed after it."""
    return os.environ[_ROOT]


def keep_stores_in(root: str) -> None:
    """In a fork of such a worker, which may write only there."""
    global _folder
    os.environ[_ROOT], _folder = root, None


def renew_store() -> None:
    """In such a worker, give the next run an empty default store."""
    global _folder
    if _folder is None or os.access(_folder, os.F_OK):  # an unused one will do again
        if (root := os.environ.get(_ROOT)) is None:
            return
        if _folder is not None:
            shutil.rmtree(_folder, ignore_errors=True)
        _folder = os.path.join(root, os.urandom(8).hex())
    # Each time, since a worker's environment is set afresh whenever its caller's changes.
    os.environ["FTGUARD_STORE"] = os.path.join(_folder, "store.db")
