"""What the commands do, as functions: fit, validate, test, predict, tune and sweep."""
