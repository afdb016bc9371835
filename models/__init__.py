"""The segmentation methods, and the networks that they share."""
