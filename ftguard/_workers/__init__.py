"""Killable worker processes: `worker.Worker` is one, and `pool` shares several."""
