"""Where a frame's picture lies on its film, and where the scanned pieces do.

Film coordinates are scan pixels, x along the film and y across it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Floats, Size, stack

SWAP = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]])


def moved(matrix: Array, points: Any) -> Floats:
    """``(..., 2)`` points through a 3 x 3 affine matrix."""
    return np.asarray(points, float) @ matrix[:2, :2].T + matrix[:2, 2]


def similarity(angle_rad: float = 0.0, shift: Any = (0, 0), scale: float = 1.0) -> Floats:
    cos, sin = scale * np.cos(angle_rad), scale * np.sin(angle_rad)
    return np.array([[cos, -sin, shift[0]], [sin, cos, shift[1]], [0, 0, 1]], float)


def angle_of(matrix: Floats) -> float:
    return float(np.arctan2(matrix[1, 0], matrix[0, 0]))


def corners_of(size: Size) -> Floats:
    """Clockwise from the top left."""
    return np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]) * size


@dataclass(frozen=True, eq=False)
class Ribbon:
    """A picture of ``size`` (along, across), whose cross-sections are straight and keep their length.

    ``spine`` holds the film x and y of the middle line, and the angle by which the cross-section is
    turned, at even steps from one end to the other.
    """

    size: Size
    spine: Floats

    def sections(self, along: Floats) -> tuple[Floats, Floats]:
        """Each cross-section's middle on the film, and its direction. The spine goes on past the ends."""
        steps = along * (len(self.spine) - 1) / self.size[0]
        first = np.clip(np.nan_to_num(steps), 0, len(self.spine) - 2).astype(int)
        rows = self.spine[first] + (steps - first)[..., None] * (self.spine[first + 1] - self.spine[first])
        return rows[..., :2], stack(-np.sin(rows[..., 2]), np.cos(rows[..., 2]))

    def to_film(self, pixels: Floats) -> Floats:
        middle, down = self.sections(pixels[..., 0])
        return middle + down * (pixels[..., 1:] - self.size[1] / 2)

    def from_film(self, places: Floats) -> Floats:
        along = places[..., 0] - self.spine[0, 0]
        for _ in range(8):
            middle, down = self.sections(along)
            away = places - middle
            along = along + away[..., 0] * down[..., 1] - away[..., 1] * down[..., 0]
        return stack(along, np.sum(away * down, axis=-1) + self.size[1] / 2)
