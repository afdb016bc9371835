"""Color clustering: B. Duan et al., as adapted in the FISBe paper."""

from .model import ColorClustering

__all__ = ["ColorClustering"]
