"""Checks of the options that guard objects share."""

from __future__ import annotations


def checked_name(name: object) -> str | None:
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f'name takes a non-empty string, as in name="pitch"; got {name!r}')
    return name
