"""Flood-filling networks: M. Januszewski et al., as adapted in the FISBe paper."""

from .model import FloodFilling
from .seeds import BalancedCenters

__all__ = ["BalancedCenters", "FloodFilling"]
