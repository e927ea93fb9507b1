"""Fault injection: single faults for tests, and campaigns that measure what a guard is worth."""

from ftguard._core.lazy import lazy_names

TYPE_CHECKING = False  # pytest imports this package at every start, so it loads nothing

if TYPE_CHECKING:
    from ftguard.faults._assertions import assert_campaign
    from ftguard.faults._campaign.api import campaign
    from ftguard.faults._campaign.comparison import Comparison, compare
    from ftguard.faults._campaign.model import CampaignError, Trial, Upset
    from ftguard.faults._campaign.report import Report
    from ftguard.faults._crash.api import crash_test
    from ftguard.faults._injection.api import Fault, inject
    from ftguard.faults._injection.sweep import sweep
    from ftguard.faults._invariants import InvariantBroken, InvariantReport, Violation
    from ftguard.faults._mutation.api import Mutants, mutants
    from ftguard.faults._mutation.diversity import along_gradient, perturb
    from ftguard.faults._mutation.grading import GuardGrade
    from ftguard.faults._mutation.kill_map import KillMap
    from ftguard.faults._mutation.model import Mutant
    from ftguard.faults._mutation.report import MutationReport
    from ftguard.faults._mutation.versions import VersionsGrade
    from ftguard.faults._scripted.at_random import random_upsets
    from ftguard.faults._scripted.script import Flip, Jump, scripted_upsets
    from ftguard.faults._scripted.trace import UpsetTrace
else:
    _HOMES = {
        "_assertions": ("assert_campaign",),
        "_campaign.api": ("campaign",),
        "_campaign.comparison": ("Comparison", "compare"),
        "_campaign.model": ("CampaignError", "Trial", "Upset"),
        "_campaign.report": ("Report",),
        "_crash.api": ("crash_test",),
        "_injection.api": ("Fault", "inject"),
        "_invariants": ("InvariantBroken", "InvariantReport", "Violation"),
        "_mutation.api": ("Mutants", "mutants"),
        "_mutation.diversity": ("along_gradient", "perturb"),
        "_mutation.grading": ("GuardGrade",),
        "_mutation.kill_map": ("KillMap",),
        "_mutation.model": ("Mutant",),
        "_mutation.report": ("MutationReport",),
        "_mutation.versions": ("VersionsGrade",),
        "_scripted.at_random": ("random_upsets",),
        "_scripted.script": ("Flip", "Jump", "scripted_upsets"),
        "_scripted.trace": ("UpsetTrace",),
        "_injection.sweep": ("sweep",),
    }

    __getattr__, __dir__ = lazy_names(__name__, _HOMES)


__all__ = [
    "CampaignError",
    "Comparison",
    "Fault",
    "Flip",
    "GuardGrade",
    "InvariantBroken",
    "InvariantReport",
    "Jump",
    "KillMap",
    "Mutant",
    "Mutants",
    "MutationReport",
    "Report",
    "Trial",
    "Upset",
    "UpsetTrace",
    "VersionsGrade",
    "Violation",
    "along_gradient",
    "assert_campaign",
    "campaign",
    "compare",
    "crash_test",
    "inject",
    "mutants",
    "perturb",
    "random_upsets",
    "scripted_upsets",
    "sweep",
]
