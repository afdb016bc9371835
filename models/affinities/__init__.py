"""Affinities and local shape descriptors (Sheridan et al. 2021)."""

from .descriptors import shape_descriptors
from .model import Affinities

__all__ = ["Affinities", "shape_descriptors"]
