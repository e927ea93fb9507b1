"""The former name of `_time_limit`."""

from ftguard.monitors._time_limit import TimeLimit as Limit
from ftguard.monitors._time_limit import limited

__all__ = ["Limit", "limited"]
