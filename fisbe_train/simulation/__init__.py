"""Synthetic neurons, and images of them."""
