"""Terminal, JSON and HTML views of what the other packages compute."""

from typing import TYPE_CHECKING

from ftguard._core.lazy import lazy_names

if TYPE_CHECKING:
    from ftguard.reports._campaign import print_campaigns
    from ftguard.reports._campaign_html import campaign_html
else:
    __getattr__, __dir__ = lazy_names(
        __name__, {"_campaign": ("print_campaigns",), "_campaign_html": ("campaign_html",)}
    )

__all__ = ["campaign_html", "print_campaigns"]
