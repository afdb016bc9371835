"""The names of files that are one image together: a file for each color, or for each slice.

Such a set goes by a pattern, with * in the place of each number: `C*-fly.tif`, `fly_z*.tif`.
"""

import re
from pathlib import Path

COLORS = ("red", "green", "blue")
_CHANNEL_WORD = r"(?<![a-z])(?:channel|chan|ch|c)[-_ ]?"
_SLICE_WORD = r"(?<![a-z])(?:slice|plane|section|z)[-_ ]?"
_TIME_WORD = r"(?<![a-z])(?:time|t)[-_ ]?"
_COLOR = "|".join(COLORS)

_CHANNEL = re.compile(rf"{_CHANNEL_WORD}(\d+)|(?<![a-z])({_COLOR})(?![a-z])", re.IGNORECASE)
_SLICE = re.compile(rf"{_SLICE_WORD}(\d+)", re.IGNORECASE)
_OTHER_NUMBER = re.compile(rf"(?:{_CHANNEL_WORD}|{_TIME_WORD})\d+|(\d+)", re.IGNORECASE)
_PROJECTION = re.compile(r"(?<![a-z])(max|mip|avg|sum|std|proj(ection)?)(?![a-z])", re.IGNORECASE)
_WILDCARD = re.compile(rf"[-_. (]*(?:{_CHANNEL_WORD}|{_SLICE_WORD})?\*\)?", re.IGNORECASE)


def is_pattern(path: Path) -> bool:
    return "*" in path.name and not path.exists()


def without_wildcards(stem: str) -> str:
    """`fly` for `C*-fly` and for `fly_z*`."""
    return _WILDCARD.sub("", stem).strip("-_. ")


def channel_patterns(path: Path) -> list[Path]:
    """A pattern for each part of the name that could count channels."""
    return [_starred(path, match) for match in _CHANNEL.finditer(path.stem)]


def slice_patterns(path: Path) -> list[Path]:
    """Likewise for slices: a number that says so, and then any other, the last first."""
    if _PROJECTION.search(path.stem):
        return []
    others = [match for match in _OTHER_NUMBER.finditer(path.stem) if match[1]]
    return [_starred(path, match) for match in (*_SLICE.finditer(path.stem), *others[::-1])]


def says_slices(pattern: Path) -> bool:
    return bool(re.search(rf"{_SLICE_WORD}\*", pattern.name, re.IGNORECASE))


def surely_says_channels(pattern: Path) -> bool:
    """Fiji's prefix does, and `ch`. A mere `c` may count cells, or places on a slide."""
    return bool(re.search(r"^C\*-|(?i:ch(an|annel)?[-_ ]?\*)", pattern.name))


def _starred(path: Path, match: re.Match[str]) -> Path:
    start, stop = match.span(match.lastindex or 0)
    return path.with_name(f"{path.name[:start]}*{path.name[stop:]}")


def matches_of(pattern: Path) -> dict[Path, tuple[str, ...]]:
    """The files of a set, each with what it has in the place of each *."""
    parts = map(re.escape, pattern.name.split("*"))
    wanted = re.compile(rf"(\d+|(?i:{_COLOR}))".join(parts))
    beside = sorted(pattern.parent.iterdir()) if pattern.parent.is_dir() else []
    return {path: match.groups() for path in beside if (match := wanted.fullmatch(path.name))}


def parts_of(pattern: Path) -> tuple[str, dict[str, Path]]:
    """C and each color's file or pattern, or else Z and each slice's file. Both are in order."""
    found, pieces = list(matches_of(pattern).values()), pattern.name.split("*")
    channels = [
        at
        for at, before in enumerate(pieces[:-1])
        if re.search(f"{_CHANNEL_WORD}$", before, re.IGNORECASE) or not found[0][at].isdigit()
    ]
    at = channels[0] if channels else 0
    before, after = "*".join(pieces[: at + 1]), "*".join(pieces[at + 1 :])
    values = sorted({each[at] for each in found}, key=number_of)
    parts = {value: pattern.with_name(before + value + after) for value in values}
    return "C" if channels else "Z", parts


def number_of(value: str) -> int:
    return int(value) if value.isdigit() else COLORS.index(value.lower())
