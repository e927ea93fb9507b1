"""Work that survives `kill -9`: checkpoints, idempotent sections, the journal, and their stores."""

from typing import TYPE_CHECKING

from ftguard._core.lazy import lazy_names

if TYPE_CHECKING:
    from ftguard.durable._admin import resolve
    from ftguard.durable._checkpoint import (
        checkpointed,
        checkpoints,
        restore_checkpoint,
        save_checkpoint,
    )
    from ftguard.durable._idempotent import idempotent_section
    from ftguard.durable._journal import Journal
    from ftguard.durable._once import RERUN
    from ftguard.durable.stores._base import Store
    from ftguard.durable.stores._postgres import PostgresStore
    from ftguard.durable.stores._sqlite import MemoryStore, SQLiteStore
else:
    _HOMES = {
        "_admin": ("resolve",),
        "_checkpoint": ("checkpointed", "checkpoints", "restore_checkpoint", "save_checkpoint"),
        "_idempotent": ("idempotent_section",),
        "_journal": ("Journal",),
        "_once": ("RERUN",),
        "stores._base": ("Store",),
        "stores._postgres": ("PostgresStore",),
        "stores._sqlite": ("MemoryStore", "SQLiteStore"),
    }

    __getattr__, __dir__ = lazy_names(__name__, _HOMES)

__all__ = [
    "RERUN",
    "Journal",
    "MemoryStore",
    "PostgresStore",
    "SQLiteStore",
    "Store",
    "checkpointed",
    "checkpoints",
    "idempotent_section",
    "resolve",
    "restore_checkpoint",
    "save_checkpoint",
]
