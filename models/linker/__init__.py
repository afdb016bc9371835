"""Linking fragments of neurons over long range, by color and shape."""

from .model import Linker

__all__ = ["Linker"]
