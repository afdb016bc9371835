"""Samples, crops, augmentations and the simulator."""
