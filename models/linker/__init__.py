"""Linking fragments of neurons over long range, by color and shape."""

from .graph_model import GraphLinker
from .model import Linker

__all__ = ["GraphLinker", "Linker"]
