"""Make a data folder of gala's two FIB-SEM volumes, with a part of the first for validation.

python benchmarks/em_data.py FOLDER_WITH_THE_H5_FILES ROOT
"""

import argparse
from pathlib import Path

import h5py

VOXEL_SIZE = [0.01] * 3  # assumed, as the files give none. Only the unit of ERL depends on it
PARTS = {
    "train": ("train", slice(140)),
    "val": ("train", slice(140, None)),
    "test": ("test", slice(None)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("root", type=Path)
    options = parser.parse_args()
    for split, (name, columns) in PARTS.items():
        (options.root / split).mkdir(parents=True)
        with h5py.File(options.root / split / f"gala_{split}.h5", "w") as new:
            for key, file in (("raw", f"{name}-image.h5"), ("labels", f"{name}-gt.lzf.h5")):
                with h5py.File(options.source / file) as old:
                    new[key] = old["stack"][:, :, columns]
                new[key].attrs["element_size_um"] = VOXEL_SIZE


if __name__ == "__main__":
    main()
