"""Workers for trials, in which runs repeat, and leave nothing in the user's default store."""

from __future__ import annotations

import os
import shutil
import tempfile

from ftguard._workers.worker import Worker

_ROOT = "_FTGUARD_SCRATCH"
_folder: str | None = None  # of the store that this process was last given


class TrialWorkers:
    """Makes workers, and holds the temporary folder in which they keep their default stores."""

    def __init__(self) -> None:
        self._root = tempfile.TemporaryDirectory(prefix="ftguard-", ignore_cleanup_errors=True)

    def new(self, *, hash_seed: int = 0, memory: int | None = None) -> Worker:
        environment = {
            _ROOT: self._root.name,
            "FTGUARD_STORE": os.path.join(self._root.name, "store.db"),
            "PYTHONHASHSEED": str(hash_seed),  # sets must have the same order in every process
            "OPENBLAS_NUM_THREADS": "1",  # a worker with threads cannot fork
            "OMP_NUM_THREADS": "1",
        }
        return Worker(memory=memory, env=environment)

    def remove_stores(self) -> None:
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
