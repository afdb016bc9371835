"""The baselines on FISBe's combined test set: Mais et al., CVPR 2024, table 1."""

from collections.abc import Mapping
from hashlib import sha256

from fisbe_train.metrics.counts import HEADLINE

_ROWS = {
    "PatchPerPix": (0.35, 0.34, 0.35, 19, 52, 0.80, 0.36, 0.16, 0.19, 0.27, 0.19),
    "Color clustering": (0.30, 0.27, 0.33, 45, 29, 0.77, 0.37, 0.03, 0.03, 0.36, 0.34),
    "FFN + partly": (0.27, 0.24, 0.31, 18, 36, 0.80, 0.36, 0.04, 0.03, 0.28, 0.28),
    "FFN": (0.25, 0.22, 0.29, 17, 39, 0.80, 0.32, 0.03, 0.00, 0.26, 0.24),
}
SCORES = {method: dict(zip(HEADLINE, row)) for method, row in _ROWS.items()}

# At the thresholds 0.1, 0.2, … 0.9.
PATCHPERPIX_F1 = (0.50, 0.48, 0.44, 0.41, 0.35, 0.29, 0.26, 0.19, 0.12)

# FISBe's splits, by their subset and the `digest` of their samples' names.
SPLITS = {
    ("completely", "238b6f15110f91b2"): "train",  # 18 samples
    ("completely", "6534e05276701639"): "val",  # 5
    ("completely", "1002b6ec3d190398"): "test",  # 7
    ("partly", "345d5d59267cfef9"): "train",  # 43
    ("partly", "fa3780f0c359dfa4"): "val",  # 12
    ("partly", "a2112f8a4a68e522"): "test",  # 16
}


def digest(names: list[str]) -> str:
    return sha256(" ".join(sorted(names)).encode(errors="replace")).hexdigest()[:16]


def split_of(subsets: Mapping[str, str]) -> str | None:
    """The split of FISBe that some samples make up, in one subset or in both, or else None.

    Args:
        subsets: For each sample's name, `completely` or `partly`.
    """
    splits = set()
    for subset in set(subsets.values()):
        names = [name for name in subsets if subsets[name] == subset]
        splits.add(SPLITS.get((subset, digest(names))))
    return splits.pop() if len(splits) == 1 else None
