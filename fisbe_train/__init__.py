"""Train, run and score neuron instance segmentation on the FISBe benchmark."""

import importlib
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

# `models`, `callbacks` and `configs` install into this package, but lie beside it in a clone.
# Python started in a clone finds the clone's copy first, so let that copy see its siblings.
_clone = Path(__file__).resolve().parent.parent
if (_clone / "pyproject.toml").is_file() and (_clone / "models" / "ppp").is_dir():
    __path__.append(str(_clone))

# The public API, by module. It is imported on first use, so that scoring never loads torch.
_PUBLIC = {
    "Augmentation": "data.augmentations",
    "Batch": "data.batch",
    "Evaluation": "metrics.scoring",
    "FisbeScores": "metrics.torch_metric",
    "Image": "storage.images",
    "InputError": "errors",
    "Instances": "instances",
    "Rules": "metrics.scoring",
    "Segmenter": "segmenter",
    "Tiling": "inference.tiling",
    "Tunable": "segmenter",
    "Volume": "data.normalization",
    "connected_components": "components",
    "evaluate_file": "evaluation.evalinstseg",
    "evaluate_volume": "evaluation.evalinstseg",
    "load_model": "checkpoints",
    "pooled_scores": "metrics.scoring",
    "run_tiled": "inference.tiling",
    "write_prediction": "storage.writing",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_PUBLIC[name]}"), name)
