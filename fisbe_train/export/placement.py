"""Where a result's voxels lie, so that it opens on top of its image."""

from dataclasses import dataclass

from fisbe_train.storage.images import Image
from fisbe_train.storage.metadata import Point, VoxelSize


@dataclass(frozen=True)
class Placement:
    """That of an image.

    Attributes:
        voxel_size: In µm, if it is known.
        corner: Where the first voxel lies, in voxels, or None for 0.
        scale: A voxel's sides, if the image gives them without a unit.
    """

    voxel_size: VoxelSize | None = None
    corner: Point | None = None
    scale: Point | None = None

    @classmethod
    def of(cls, image: Image) -> "Placement":
        return cls(image.voxel_size, image.corner, image.scale)
