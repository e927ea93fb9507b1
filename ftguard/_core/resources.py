"""The old names of `ftguard._core.objects`, until nothing imports them."""

from ftguard._core.objects import Resource

__all__ = ["Resource"]
