"""Correcting a segmentation by its stretches. Nothing here needs a window."""
