"""Upsets in this process, at chosen lines or at a chosen rate, with their trace."""
