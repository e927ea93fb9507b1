"""Calculators: processors under upsets, redundancy, the real-time net and reliability growth."""

from typing import TYPE_CHECKING

from ftguard._core.lazy import lazy_names

if TYPE_CHECKING:
    from ftguard.reliability._errors import DataError, NoEstimate
    from ftguard.reliability._estimate import Estimate, MeasuredCatastrophe, estimate
    from ftguard.reliability._execution_times import measure_times
    from ftguard.reliability._failure_table import (
        FailureHistogram,
        FailureTable,
        IndependenceTest,
        VoteFailure,
    )
    from ftguard.reliability._failures import (
        FailureCounts,
        FailureTimes,
        RemovalHistory,
        Trend,
        laplace_trend,
    )
    from ftguard.reliability._fit import Fit, Ranking, fit, rank_models
    from ftguard.reliability._lifetimes import (
        Lifetime,
        constant_rate,
        from_hazard,
        from_survivors,
        k_of_n,
        nmr_simplex,
        parallel,
        series,
        tmr,
    )
    from ftguard.reliability._net import NetResult, simulate_net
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
    from ftguard.reliability._readers.failures import read_failures
    from ftguard.reliability._readers.numbers import read_numbers
    from ftguard.reliability._readers.processor import read_coverage, read_processor
    from ftguard.reliability._readers.versions import read_execution_times, read_failure_table
    from ftguard.reliability._redundancy import (
        CheapestBlock,
        NVersionFailure,
        RecoveryBlockFailure,
        cheapest_recovery_block,
        n_version_failure,
        recovery_block_failure,
    )
    from ftguard.reliability._shooman import Shooman
    from ftguard.reliability._standby import Standby, standby
else:
    # Each name loads on first use, so that only those who need numpy or scipy must have them.
    _HOMES = {
        "_errors": ("DataError", "NoEstimate"),
        "_estimate": ("Estimate", "MeasuredCatastrophe", "estimate"),
        "_execution_times": ("measure_times",),
        "_failure_table": ("FailureHistogram", "FailureTable", "IndependenceTest", "VoteFailure"),
        "_failures": ("FailureCounts", "FailureTimes", "RemovalHistory", "Trend", "laplace_trend"),
        "_fit": ("Fit", "Ranking", "fit", "rank_models"),
        "_lifetimes": (
            "Lifetime",
            "constant_rate",
            "from_hazard",
            "from_survivors",
            "k_of_n",
            "nmr_simplex",
            "parallel",
            "series",
            "tmr",
        ),
        "_net": ("NetResult", "simulate_net"),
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
        "_readers.processor": ("read_coverage", "read_processor"),
        "_readers.failures": ("read_failures",),
        "_readers.numbers": ("read_numbers",),
        "_readers.versions": ("read_execution_times", "read_failure_table"),
        "_redundancy": (
            "CheapestBlock",
            "NVersionFailure",
            "RecoveryBlockFailure",
            "cheapest_recovery_block",
            "n_version_failure",
            "recovery_block_failure",
        ),
        "_shooman": ("Shooman",),
        "_standby": ("Standby", "standby"),
    }

    __getattr__, __dir__ = lazy_names(__name__, _HOMES)

__all__ = [
    "FUTURE_SPACECRAFT",
    "INTELSAT_VI",
    "Catastrophe",
    "CheapestBlock",
    "Coverage",
    "DataError",
    "DetailedAnalysis",
    "Estimate",
    "FailureCounts",
    "FailureHistogram",
    "FailureTable",
    "FailureTimes",
    "Fit",
    "IndependenceTest",
    "Lifetime",
    "MeasuredCatastrophe",
    "NVersionFailure",
    "NetResult",
    "NoEstimate",
    "Processor",
    "Ranking",
    "RecoveryBlockFailure",
    "RemovalHistory",
    "Shooman",
    "Standby",
    "Trend",
    "UpsetAnalysis",
    "VoteFailure",
    "cheapest_recovery_block",
    "constant_rate",
    "detailed_analysis",
    "estimate",
    "fit",
    "from_hazard",
    "from_survivors",
    "k_of_n",
    "laplace_trend",
    "measure_times",
    "n_version_failure",
    "nmr_simplex",
    "parallel",
    "rank_models",
    "read_coverage",
    "read_execution_times",
    "read_failure_table",
    "read_failures",
    "read_numbers",
    "read_processor",
    "recovery_block_failure",
    "register_method",
    "series",
    "simulate_net",
    "standby",
    "tmr",
]
