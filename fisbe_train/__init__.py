"""Train, run and score neuron instance segmentation on the FISBe benchmark."""

from pathlib import Path

__version__ = "0.1.0"

# `models`, `callbacks` and `configs` install into this package, but lie beside it in a clone.
# Python started in a clone finds the clone's copy first, so let that copy see its siblings.
_clone = Path(__file__).resolve().parent.parent
if (_clone / "pyproject.toml").is_file() and (_clone / "models" / "ppp").is_dir():
    __path__.append(str(_clone))
