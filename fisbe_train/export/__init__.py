"""Predictions in the formats that napari, Fiji and navis open."""
