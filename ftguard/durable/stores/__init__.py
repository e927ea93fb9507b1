"""Where durable work is kept: one set of SQL, on SQLite, in memory or on PostgreSQL."""
