"""Flask: what all requests share. Its requests and proxies are Werkzeug's."""

from __future__ import annotations

from ftguard._core.objects.adapter import Adapter
from ftguard._core.objects.basic import Untouched
from ftguard._core.objects.messages import derives_from

_SHARED = (
    "flask.app",
    "flask.blueprints",
    "flask.ctx.AppContext",
    "flask.ctx.RequestContext",
    "flask.json.provider",
    "flask.sansio",
)


def adapter_for(cls: type) -> Adapter | None:
    return Untouched(cls) if derives_from(cls, *_SHARED) else None
