"""Guards for code that raises, answers wrongly, hangs or is killed.

PYTEST_DONT_REWRITE: or pytest warns when a program has imported this package before its plugin.
"""

__version__ = "0.2.0"

TYPE_CHECKING = False  # spares `import ftguard` the import of typing

if TYPE_CHECKING:
    from ftguard._core.guard import stats
    from ftguard._core.objects.registry import register_resource, register_type
    from ftguard._core.transaction import transaction
    from ftguard._workers.shared_logging import shared_logging
    from ftguard.control._critical import Critical
    from ftguard.control._ecc import EccBuffer
    from ftguard.control._loop import ControlLoop
    from ftguard.control._self_test import self_test
    from ftguard.durable._checkpoint import (
        checkpointed,
        checkpoints,
        restore_checkpoint,
        save_checkpoint,
    )
    from ftguard.durable._idempotent import idempotent_section
    from ftguard.durable._journal import Journal
    from ftguard.errors import (
        CircuitOpen,
        CorruptState,
        DetectedError,
        FtguardError,
        GaveUp,
        InDoubt,
        InProgress,
        KeyConflict,
        NoConsensus,
        RecoveryFailed,
        Rejected,
        RemoteError,
        ReplayDiverged,
        RollbackWarning,
        SequenceError,
        StoreError,
        Unreasonable,
        WatchdogTimeout,
        WorkerDied,
    )
    from ftguard.events import Event, Stats, subscribe
    from ftguard.monitors._reasonable import reasonable
    from ftguard.monitors._sequence import SequenceGuard
    from ftguard.monitors._supervisor import heartbeat, supervised
    from ftguard.monitors._watchdog import watchdog
    from ftguard.redundancy._attempts import attempts
    from ftguard.redundancy._breaker import CircuitBreaker
    from ftguard.redundancy._lockout import Lockout
    from ftguard.redundancy._n_version import n_version
    from ftguard.redundancy._recovery import recovery_block
    from ftguard.redundancy._redundant import redundant
    from ftguard.redundancy._retry import retry
    from ftguard.redundancy._retry_after import retry_after
    from ftguard.redundancy._voters import at_least, majority, mean, median, plurality, unanimous
else:
    from ftguard._core.lazy import lazy_names

    _HOMES = {
        "_core.guard": ("stats",),
        "_core.objects.registry": ("register_resource", "register_type"),
        "_core.transaction": ("transaction",),
        "_workers.shared_logging": ("shared_logging",),
        "control._critical": ("Critical",),
        "control._ecc": ("EccBuffer",),
        "control._loop": ("ControlLoop",),
        "control._self_test": ("self_test",),
        "durable._checkpoint": (
            "checkpointed",
            "checkpoints",
            "restore_checkpoint",
            "save_checkpoint",
        ),
        "durable._idempotent": ("idempotent_section",),
        "durable._journal": ("Journal",),
        "errors": (
            "CircuitOpen",
            "CorruptState",
            "DetectedError",
            "FtguardError",
            "GaveUp",
            "InDoubt",
            "InProgress",
            "KeyConflict",
            "NoConsensus",
            "RecoveryFailed",
            "Rejected",
            "RemoteError",
            "ReplayDiverged",
            "RollbackWarning",
            "SequenceError",
            "StoreError",
            "Unreasonable",
            "WatchdogTimeout",
            "WorkerDied",
        ),
        "events": ("Event", "Stats", "subscribe"),
        "monitors._reasonable": ("reasonable",),
        "monitors._sequence": ("SequenceGuard",),
        "monitors._supervisor": ("heartbeat", "supervised"),
        "monitors._watchdog": ("watchdog",),
        "redundancy._attempts": ("attempts",),
        "redundancy._breaker": ("CircuitBreaker",),
        "redundancy._lockout": ("Lockout",),
        "redundancy._n_version": ("n_version",),
        "redundancy._recovery": ("recovery_block",),
        "redundancy._redundant": ("redundant",),
        "redundancy._retry": ("retry",),
        "redundancy._retry_after": ("retry_after",),
        "redundancy._voters": ("at_least", "majority", "mean", "median", "plurality", "unanimous"),
    }
    _PACKAGES = (
        "control",
        "durable",
        "errors",
        "events",
        "faults",
        "otel",
        "reliability",
        "reports",
        "testing",
    )

    __getattr__, __dir__ = lazy_names(__name__, _HOMES, _PACKAGES)

__all__ = [
    "CircuitBreaker",
    "CircuitOpen",
    "ControlLoop",
    "CorruptState",
    "Critical",
    "DetectedError",
    "EccBuffer",
    "Event",
    "FtguardError",
    "GaveUp",
    "InDoubt",
    "InProgress",
    "Journal",
    "KeyConflict",
    "Lockout",
    "NoConsensus",
    "RecoveryFailed",
    "Rejected",
    "RemoteError",
    "ReplayDiverged",
    "RollbackWarning",
    "SequenceError",
    "SequenceGuard",
    "Stats",
    "StoreError",
    "Unreasonable",
    "WatchdogTimeout",
    "WorkerDied",
    "at_least",
    "attempts",
    "checkpointed",
    "checkpoints",
    "heartbeat",
    "idempotent_section",
    "majority",
    "mean",
    "median",
    "n_version",
    "plurality",
    "reasonable",
    "recovery_block",
    "redundant",
    "register_resource",
    "register_type",
    "restore_checkpoint",
    "retry",
    "retry_after",
    "save_checkpoint",
    "self_test",
    "shared_logging",
    "stats",
    "subscribe",
    "supervised",
    "transaction",
    "unanimous",
    "watchdog",
]
