"""The tables of each format. A new store is made as format 1 and migrated, like an old one.

Format 2 adds values that are kept in chunks: the table `ftguard_chunks`, and a record's
`manifest`. `ftguard_format.oldest` is the earliest format in which entries may have been written.
"""

from __future__ import annotations

FORMAT = 2
TABLES = ("ftguard_entries", "ftguard_records", "ftguard_chunks")

# The statements that lead from each format to the next, all in one transaction.
_STEPS = (
    (
        "CREATE TABLE ftguard_format (version INTEGER NOT NULL)",
        "INSERT INTO ftguard_format VALUES (1)",
        """CREATE TABLE ftguard_entries (
            id TEXT PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, label TEXT NOT NULL,
            status TEXT NOT NULL, owner TEXT NOT NULL, detail TEXT NOT NULL,
            updated DOUBLE PRECISION NOT NULL, expires DOUBLE PRECISION, checksum TEXT NOT NULL)""",
        "CREATE INDEX ftguard_expiry ON ftguard_entries (expires) WHERE expires IS NOT NULL",
        """CREATE TABLE ftguard_records (
            entry TEXT NOT NULL, part TEXT NOT NULL, seq BIGINT NOT NULL, codec TEXT NOT NULL,
            script TEXT NOT NULL, detail TEXT NOT NULL, checksum TEXT NOT NULL,
            signature TEXT NOT NULL, payload {blob} NOT NULL, PRIMARY KEY (entry, part, seq))""",
    ),
    (
        "ALTER TABLE ftguard_format ADD COLUMN oldest INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE ftguard_records ADD COLUMN manifest TEXT NOT NULL DEFAULT ''",
        """CREATE TABLE ftguard_chunks (
            id TEXT NOT NULL, number BIGINT NOT NULL, entry TEXT NOT NULL, owner TEXT NOT NULL,
            data {blob} NOT NULL, PRIMARY KEY (id, number))""",
    ),
)


def migration(found: int, blob: str) -> list[str]:
    """The statements that bring format `found` up to date; 0 stands for an empty database."""
    statements = [statement.format(blob=blob) for step in _STEPS[found:] for statement in step]
    if statements:
        statements.append(f"UPDATE ftguard_format SET version = {FORMAT}")
    if not found:
        statements.append(f"UPDATE ftguard_format SET oldest = {FORMAT}")
    return statements
