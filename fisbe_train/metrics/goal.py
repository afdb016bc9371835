"""The score that checkpoints and settings are chosen by."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fisbe_train.errors import InputError
from fisbe_train.metrics.tally import EXTRAS, HEADLINE, LOWER_IS_BETTER, SETS


@dataclass(frozen=True)
class Goal:
    key: str = "S"
    subset: str = "combined"

    @classmethod
    def of(cls, logged: str | None) -> "Goal":
        """From a logged key, such as `val/partly/C`. For one that is no score, S."""
        *subset, key = (logged or "S").removeprefix("val/").split("/")
        known = key in (*HEADLINE, *EXTRAS) and set(subset) <= set(SETS)
        return cls(key, *subset[:1]) if known else cls()

    def __str__(self) -> str:
        return "/".join(["val", *[self.subset] * (self.subset != "combined"), self.key])

    def value(self, sets: Mapping[str, Any]) -> float:
        if (value := (sets[self.subset] or {}).get(self.key)) is None:
            cure = f"Add --metrics {self.key[:3]}." if self.key in EXTRAS else "Choose another."
            raise InputError(f"{self} is not among the scores of these samples. {cure}")
        return value

    def merit(self, sets: Mapping[str, Any]) -> float:
        """Higher is better."""
        return self.value(sets) * (-1 if self.key in LOWER_IS_BETTER else 1)
