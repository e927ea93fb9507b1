"""Calculators: processors under upsets, redundancy, the real-time net and reliability growth."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftguard.reliability._estimate import estimate
    from ftguard.reliability._processor import (
        FUTURE_SPACECRAFT,
        INTELSAT_VI,
        Catastrophe,
        Coverage,
        DetailedAnalysis,
        Processor,
        UpsetAnalysis,
        detailed_analysis,
        register_method,
    )
else:
    # Each name loads on first use, so that only those who need numpy or scipy must have them.
    _HOMES = {
        "_estimate": ("estimate",),
        "_processor": (
            "FUTURE_SPACECRAFT",
            "INTELSAT_VI",
            "Catastrophe",
            "Coverage",
            "DetailedAnalysis",
            "Processor",
            "UpsetAnalysis",
            "detailed_analysis",
            "register_method",
        ),
    }

    def __getattr__(name):
        for home, names in _HOMES.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return list(__all__)


__all__ = [
    "FUTURE_SPACECRAFT",
    "INTELSAT_VI",
    "Catastrophe",
    "Coverage",
    "DetailedAnalysis",
    "Processor",
    "UpsetAnalysis",
    "detailed_analysis",
    "estimate",
    "register_method",
]
