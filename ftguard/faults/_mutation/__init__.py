"""Mutation analysis. Nothing is imported here: `diversity` runs in production, without the rest."""
