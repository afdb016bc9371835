"""Callbacks that work with every model."""
