"""The baselines on FISBe's combined test set: Mais et al., CVPR 2024, table 1."""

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
