"""SOLO as Deng et al. (2022) published it, as a strategy for the same loop as the default."""

from .bats import BINARY_BATS, Bats
from .direct import DirectBats
from .networks import Architecture
from .strategy import PaperSettings

__all__ = ["BINARY_BATS", "Architecture", "Bats", "DirectBats", "PaperSettings"]
