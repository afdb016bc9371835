"""A method's rows of the FISBe paper's table, from `stability.json`."""

import re
from collections.abc import Mapping
from typing import Any

from fisbe_train.metrics.counts import EXTRAS
from fisbe_train.metrics.display import format_score, present_sets

# In the paper's order, with its headings. Beside S stands how many samples were given up on.
_COLUMNS = {
    "S": "S",
    "given_up": r"\mathrm{given\ up}",
    "avF1": "avF1",
    "C": "C",
    "clDice_TP": "clDice_{TP}",
    "FS": "FS",
    "FM": "FM",
    "C_dim": "C_{dim}",
    "C_ovlp": "C_{ovlp}",
    "tp": "tp",
    "tp_dim": "tp_{dim}",
    "tp_ovlp": "tp_{ovlp}",
}


def _columns(result: Mapping[str, Any]) -> dict[str, str]:
    extras = (key for key in EXTRAS if key in result["combined"])
    return _COLUMNS | {key: re.sub("_(.*)", r"_{\1}", key) for key in extras}


def _rows(method: str, result: Mapping[str, Any]) -> list[list[str]]:
    return [
        [method, name, *(format_score(key, scores.get(key)) for key in _columns(result))]
        for name, scores in present_sets(result).items()
    ]


def _escaped(text: str) -> str:
    return re.sub(r"[_&%$#{}]", r"\\\g<0>", text)


def markdown_table(method: str, result: Mapping[str, Any]) -> str:
    rule = ["---"] * 2 + ["---:"] * len(_columns(result))
    rows = [["method", "set", *_columns(result)], rule, *_rows(method, result)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex_table(method: str, result: Mapping[str, Any]) -> str:
    """A `tabular` that needs no package."""
    header = ["Method", "Set", *(f"${heading}$" for heading in _columns(result).values())]
    first, *rest = (" & ".join(row) + r" \\" for row in [header, *_rows(_escaped(method), result)])
    lines = [
        rf"\begin{{tabular}}{{ll{'r' * (len(header) - 2)}}}",
        r"\hline",
        first,
        r"\hline",
        *rest,
    ]
    text = "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
    return text.replace("±", r"$\pm$").replace("–", "--")
