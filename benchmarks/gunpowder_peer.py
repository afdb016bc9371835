"""The crops of ppp.yaml, made by gunpowder. crops.py runs this in gunpowder's own environment.

    python gunpowder_peer.py SAMPLE.zarr CENTERS.json COUNT

It is given the places to crop at, so it need not reject empty ones. It prints its seconds.
"""

import json
import sys
import time
from pathlib import Path

import gunpowder as gp
import numpy as np
from skimage.color import hsv2rgb, rgb2hsv

path, centers, count = sys.argv[1], json.loads(Path(sys.argv[2]).read_text()), int(sys.argv[3])
raw, labels = gp.ArrayKey("RAW"), gp.ArrayKey("LABELS")
specs = {
    key: gp.ArraySpec(voxel_size=(1, 1, 1), interpolatable=key == raw) for key in (raw, labels)
}


class Clip(gp.BatchFilter):
    def process(self, batch: gp.Batch, request: gp.BatchRequest) -> None:
        np.clip(batch[raw].data, 0, 1, out=batch[raw].data)


pipeline = (
    gp.ZarrSource(path, {raw: "volumes/raw", labels: "volumes/gt_instances"}, specs)
    + gp.Pad(raw, None)
    + gp.Pad(labels, None)
    + gp.Normalize(raw, 1 / 1500)
    + gp.SpecifiedLocation([gp.Coordinate(center) for center in centers])
    + gp.DeformAugment(gp.Coordinate(20, 20, 20), (1, 1, 1), rotate=True, subsample=4)
    + Clip()
    + gp.SimpleAugment()
    + gp.IntensityAugment(raw, 0.9, 1.1, -0.1, 0.1, clip=False)
)


def cut() -> tuple[np.ndarray, np.ndarray]:
    request = gp.BatchRequest()
    for key in (raw, labels):
        request.add(key, (140, 140, 140))
    batch = pipeline.request_batch(request)
    return batch[raw].data, batch[labels].data


with gp.build(pipeline):
    start = time.perf_counter()
    for number in range(count):  # each step as often as its probability says, in ten crops
        image, masks = cut()
        if number % 10 in (1, 4, 7):
            other, more = cut()
            image, masks = np.minimum(image + other, 1), np.concatenate([masks, more])
        if number % 2:
            image = image[[2, 0, 1]]
        if number % 10 in (2, 5, 8):
            colors = rgb2hsv(image.reshape(3, -1).T)
            colors[:, 0] = (colors[:, 0] + 0.2) % 1
            image = hsv2rgb(colors).T.reshape(image.shape)
    print(time.perf_counter() - start)
