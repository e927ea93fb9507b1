"""Transient error recovery for control loops: critical variables, blocks and the loop."""

from ftguard.control._block import Block
from ftguard.control._critical import Critical
from ftguard.control._ecc import EccBuffer
from ftguard.control._loop import ControlLoop
from ftguard.control._scrubber import Scrubber
from ftguard.control._self_test import self_test

__all__ = ["Block", "ControlLoop", "Critical", "EccBuffer", "Scrubber", "self_test"]
