"""Settings: their layers, their parser, and which classes they may name."""
