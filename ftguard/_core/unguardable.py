"""The error for a mistake in how a guard is used."""


class Unguardable(TypeError):
    """A mistake in how a guard is used. No guard retries or outvotes it."""

    __module__ = "ftguard._core.call"  # the name that stored pickles know it by
