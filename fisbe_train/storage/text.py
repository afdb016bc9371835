"""Text files that people write, in whichever way their editor saved them."""

import codecs
from pathlib import Path

from fisbe_train import limits
from fisbe_train.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(
    path: Path, most_bytes: int = limits.TEXT_BYTES, is_mostly_ascii: bool = False
) -> str:
    """UTF-8, or what a byte-order mark says. Lines end in \\n.

    With `is_mostly_ascii`, only comments can hold more, so their encoding does not matter.
    """
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 10:,} KiB. Check the path.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding, "replace" if is_mostly_ascii else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
