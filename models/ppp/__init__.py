"""PatchPerPix: L. Mais, P. Hirsch and D. Kainmueller, ECCV 2020."""

from .model import PatchPerPix

__all__ = ["PatchPerPix"]
