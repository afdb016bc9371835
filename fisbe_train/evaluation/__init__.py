"""Scoring files against their ground truth, without torch."""
