"""The peak memory of `convert`, `inspect` and `predict` on a large stack in compressed formats.

python benchmarks/formats.py [--formats nrrd tif h5j v3dpbd] [--slices 1740] [--checkpoint CKPT]

The default stack is ten times FlyLight's aligned brain of 174×566×1210, in one 16-bit channel.
"""

import argparse
import gzip
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from common import command, conclude

HEIGHT, WIDTH = 566, 1210
ALLOWANCE = 2  # GB beyond the decoded stack


def planes(depth: int) -> Iterator[np.ndarray]:
    """Black, but for a neurite that winds through all of them."""
    for z in range(depth):
        plane = np.zeros((HEIGHT, WIDTH), np.uint16)
        y, x = int(280 + 200 * np.sin(z / 300)), int(600 + 500 * np.cos(z / 700))
        plane[y : y + 4, x : x + 4] = np.random.default_rng(z).poisson(900, (4, 4))
        yield plane


def write_nrrd(path: Path, depth: int) -> None:
    header = "NRRD0004\ntype: uint16\nencoding: gzip\nendian: little\ndimension: 3\n"
    with path.open("wb") as file:
        file.write(f"{header}sizes: {WIDTH} {HEIGHT} {depth}\n\n".encode())
        with gzip.open(file, "wb", 1) as stream:
            for plane in planes(depth):
                stream.write(plane.tobytes())


def write_tif(path: Path, depth: int) -> None:
    import tifffile

    shape = (depth, HEIGHT, WIDTH)
    tifffile.imwrite(path, planes(depth), shape=shape, dtype=np.uint16, compression="zstd")


def write_v3dpbd(path: Path, depth: int) -> None:
    """Plane by plane, as the library needs several times the memory of what it packs."""
    from v3dpy.loaders import PBD

    part, sizes_at, header_bytes = path.with_suffix(".part"), 27, 43
    with path.open("wb") as file:
        for plane in planes(depth):
            PBD().save(str(part), plane[None, None])
            packed = part.read_bytes()
            if not file.tell():
                file.write(packed[:sizes_at] + np.int32([WIDTH, HEIGHT, depth, 1]).tobytes())
            file.write(packed[header_bytes:])


def write_h5j(path: Path, depth: int) -> None:
    import av
    import h5py

    with av.open(video := io.BytesIO(), "w", "mp4") as container:
        options = {"preset": "ultrafast", "x265-params": "crf=7:log-level=none"}
        stream = container.add_stream("libx265", 25, options)
        stream.width, stream.height, stream.pix_fmt = WIDTH + 6, HEIGHT + 2, "gray12le"
        for plane in planes(depth):
            frame = av.VideoFrame.from_ndarray(np.pad(plane, [(0, 2), (0, 6)]), "gray12le")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    with h5py.File(path, "w") as file:
        file["Channels/Channel_0"] = np.frombuffer(video.getvalue(), np.uint8)
        file["Channels"].attrs.update(frames=[depth], height=[HEIGHT], width=[WIDTH])


WRITERS = {"nrrd": write_nrrd, "tif": write_tif, "h5j": write_h5j, "v3dpbd": write_v3dpbd}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--slices", type=int, default=1740)
    parser.add_argument("--commands", nargs="+", default=["convert", "inspect"])
    parser.add_argument("--checkpoint", help="of a model for three colors. It adds predict")
    options, targets = parser.parse_args(), {}
    decoded = options.slices * HEIGHT * WIDTH * 2 / 1e9
    for name in options.formats:
        with tempfile.TemporaryDirectory() as scratch:
            stack, out, cache = (Path(scratch, each) for each in (f"a.{name}", "out", "cache"))
            os.environ["FISBE_CACHE"] = str(cache)
            with ProcessPoolExecutor(1) as pool:  # or the commands would inherit the writer's peak
                pool.submit(WRITERS[name], stack, options.slices).result()
            model = ["--ckpt_path", options.checkpoint, "--channels", 0, 0, 0]
            flags = {
                "convert": [stack, out / "converted"],
                "inspect": [stack],
                "predict": [*model, "--input", stack, "--out", out / "predicted"],
            }
            for each in options.commands + ["predict"] * bool(options.checkpoint):
                cost = command(each, *flags[each])
                shutil.rmtree(cache)  # so that each command decodes
                text = f"{each} of {decoded:.2f} GB as {name}: {cost.seconds:.0f} s"
                is_met = cost.gigabytes < decoded + ALLOWANCE
                targets[f"{text}, {cost.gigabytes:.2f} GB, at most {ALLOWANCE} more"] = is_met
    conclude(targets)


if __name__ == "__main__":
    main()
