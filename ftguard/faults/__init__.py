"""Fault injection: single faults for tests, and campaigns that measure what a guard is worth."""

TYPE_CHECKING = False  # pytest imports this package at every start, so it loads nothing

if TYPE_CHECKING:
    from ftguard.faults._assertions import assert_campaign
    from ftguard.faults._campaign.api import campaign
    from ftguard.faults._campaign.comparison import Comparison, compare
    from ftguard.faults._campaign.model import CampaignError, Trial, Upset
    from ftguard.faults._campaign.report import Report
    from ftguard.faults._crash import crash_test
    from ftguard.faults._inject import Fault, inject
    from ftguard.faults._invariants import InvariantBroken, InvariantReport, Violation
    from ftguard.faults._mutation import mutants
    from ftguard.faults._sweep import sweep
else:
    _HOMES = {
        "_assertions": ("assert_campaign",),
        "_campaign.api": ("campaign",),
        "_campaign.comparison": ("Comparison", "compare"),
        "_campaign.model": ("CampaignError", "Trial", "Upset"),
        "_campaign.report": ("Report",),
        "_crash": ("crash_test",),
        "_inject": ("Fault", "inject"),
        "_invariants": ("InvariantBroken", "InvariantReport", "Violation"),
        "_mutation": ("mutants",),
        "_sweep": ("sweep",),
    }

    def __getattr__(name):
        from importlib import import_module

        for home, names in _HOMES.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return list(__all__)


__all__ = [
    "CampaignError",
    "Comparison",
    "Fault",
    "InvariantBroken",
    "InvariantReport",
    "Report",
    "Trial",
    "Upset",
    "Violation",
    "assert_campaign",
    "campaign",
    "compare",
    "crash_test",
    "inject",
    "mutants",
    "sweep",
]
