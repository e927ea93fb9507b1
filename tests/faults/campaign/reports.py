"""Reports with chosen counts, for testing the arithmetic."""

from collections import Counter

from ftguard.faults import Report
from ftguard.faults._campaign.model import Settings


def made_up(lines=100, name="f", settings=None, **kinds):
    """Each kind is (exposure, trials, silent) or (exposure, trials, silent, crash)."""
    report = Report(
        name=name,
        settings=Settings(kinds=tuple(kinds), **(settings or {})),
        lines=lines,
        exposure={kind: figures[0] for kind, figures in kinds.items()},
        answer="0",
        keep=0,
        by_kind={
            kind: +Counter(masked=trials - silent - sum(crash), silent=silent, crash=sum(crash))
            for kind, (_, trials, silent, *crash) in kinds.items()
        },
    )
    report._set_time([lines * 1e-7])
    return report
