"""Transient error recovery for control loops: critical variables, blocks and the loop."""

from typing import TYPE_CHECKING

from ftguard._core.lazy import lazy_names

if TYPE_CHECKING:
    from ftguard.control._block import Block
    from ftguard.control._critical import Critical
    from ftguard.control._ecc import EccBuffer
    from ftguard.control._loop import ControlLoop
    from ftguard.control._scrubber import Scrubber
    from ftguard.control._self_test import self_test
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "_block": ("Block",),
            "_critical": ("Critical",),
            "_ecc": ("EccBuffer",),
            "_loop": ("ControlLoop",),
            "_scrubber": ("Scrubber",),
            "_self_test": ("self_test",),
        },
    )

__all__ = ["Block", "ControlLoop", "Critical", "EccBuffer", "Scrubber", "self_test"]
