"""One image as the warp sees it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pano_ops.arrays import Floats, Size, Window
from pano_ops.cameras import Camera
from pano_ops.raster.pyramid import Pyramid
from pano_ops.surfaces.surface import Surface


class Standing(NamedTuple):
    """What an image's fit says of it. ``tones`` are 1 for a positive, -1 for a negative, 0 if unknown."""

    is_doubtful: bool = False
    tones: int = 0


@dataclass(frozen=True)
class View:
    """``window`` holds every output pixel that the image can reach.

    The image may be a reduced or enlarged copy of the one that the camera describes.
    Footage has no ``pyramid``: its frames are handed to the fixed warp.
    A draft is for matching or planning. If it shrinks the image, it is held only to a share of its own pixel.
    """

    camera: Camera
    size: Size
    surface: Surface
    window: Window
    pyramid: Pyramid | None = None
    highest_m: float = 0.0  # of the ground under its rays
    standing: Standing = field(default_factory=Standing)
    is_draft: bool = False

    def to_pixel(self, points: Floats) -> Floats:
        return self.camera.world_to_pixel(points) * self._zoom

    def look_up(self, cols: Floats, rows: Floats, heights: Floats) -> Floats:
        """Return the image's pixels for those of the output."""
        return self.to_pixel(self.surface.to_world(cols, rows, heights))

    def quality(self, points: Floats, pixels: Floats) -> Floats:
        """How squarely the image looks at points; the best view of a place goes into the mosaic."""
        return self.surface.facing(points, self.camera.pixel_to_ray(pixels / self._zoom)[1])

    def origins(self, points: Floats) -> Floats:
        """Where the rays that see these points start."""
        return self.camera.pixel_to_ray(self.camera.world_to_pixel(points))[0]

    @property
    def _zoom(self) -> Floats:
        return np.divide(self.size, self.camera.size)
