"""Tracings in SWC files."""

from pathlib import Path

import numpy as np

from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import find_sorted
from fisbe_train.geometry.trees import Tree
from fisbe_train.storage.discovery import is_litter
from fisbe_train.storage.text import read_text

_COLUMNS = (0, 4, 3, 2, 6)  # id, z, y, x and parent
_RADIUS = 5


def swc_files(path: Path) -> list[Path]:
    found = [path] if path.is_file() else sorted(path.iterdir())
    tracings = (each for each in found if each.suffix.lower() in (".swc", ".eswc"))
    return [each for each in tracings if not is_litter(each.name)]


def read_tree(path: Path) -> Tree:
    """In the file's own unit, and in the order of its ids. A radius that is not given is 0."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, is_mostly_ascii=True).split("\n"), 1):
        cells = _cells(line)
        if not cells or (not rows and {"x", "y", "z"} <= {cell.lower() for cell in cells}):
            continue
        row = [_number(cells[at]) for at in _COLUMNS] if len(cells) > max(_COLUMNS) else [np.nan]
        if not np.isfinite(row).all():
            raise InputError(
                f"{path}, line {number}, is no SWC node. Give id, type, x, y, z, radius and parent."
            )
        rows.append([*row, _number(cells[_RADIUS])])
    if not rows:
        raise InputError(f"{path} has no nodes. Export it again, or remove it.")
    table = np.array(rows)
    table = table[np.argsort(table[:, 0])]
    ids, wanted, radii = table[:, 0], table[:, 4], table[:, 5]
    parents = find_sorted(ids, wanted)
    if len(twice := ids[1:][np.diff(ids) == 0]):
        raise InputError(f"{path} has node {twice[0]:g} twice. Give each node its own id.")
    if len(absent := wanted[(parents < 0) & (wanted > 0)]):
        raise InputError(f"{path} lacks the parent {absent[0]:g}. Give −1 for a root's parent.")
    return Tree(table[:, 1:4], np.where(np.isfinite(radii), radii, 0).clip(0), parents)


def _cells(line: str) -> list[str]:
    """A comma is a decimal one where spaces or semicolons alone give all the columns."""
    text = line.replace('"', "").replace("−", "-").strip("\ufeff\x1a").partition("#")[0]
    cells = text.replace(";", " ").split()
    if len(cells) > max(_COLUMNS) and not any(cell.strip(",") != cell for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return text.replace(";", " ").replace(",", " ").split()


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
