"""`fisbe-train download`"""

import os
from collections.abc import Sequence
from pathlib import Path

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.data.folder import default_root
from fisbe_train.data.splits import SUBSETS
from fisbe_train.download.dataset import PARTS, download_fisbe
from fisbe_train.download.zenodo import SERVER


def main(args: Sequence[str]) -> None:
    parser = Parser("download")
    add = parser.add_argument
    add("--out", "--data.root", dest="out", help="the data folder ($FISBE_ROOT, then data/fisbe)")
    add("--subset", nargs="+", choices=(*PARTS, "all"), default=SUBSETS,
        help="(completely partly); mips are projections to look at")  # fmt: skip
    add("--keep_archives", action="store_true", help="keep the zip files after unpacking")
    add("--server", default=os.environ.get("FISBE_SERVER") or SERVER, help="a mirror of Zenodo")
    options = parser.parse_args(args)
    out = Path(options.out or default_root()).expanduser()
    parts = list(dict.fromkeys(PARTS if "all" in options.subset else options.subset))
    download_fisbe(out, parts, options.keep_archives, options.server)
    console.say(
        f"FISBe is in {out}: {', '.join(parts)}. Next: fisbe-train inspect {out}\n"
        "It is by Mais et al. and the FlyLight project at HHMI Janelia, under CC BY 4.0. Cite them."
    )
