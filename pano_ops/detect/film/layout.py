"""The pieces of a frame laid out as one length of film."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import cv2
import numpy as np

from pano_ops.arrays import Array, Floats
from pano_ops.detect.film.piece_order import Row
from pano_ops.detect.film.piece_tones import tones
from pano_ops.detect.film.scans import Scan
from pano_ops.surfaces.ribbon import angle_of, corners_of, moved, similarity


@dataclass(frozen=True, eq=False)
class Film:
    """``placements`` take each scan's pixels to the film, whose origin is the corner of them all."""

    scans: list[Scan]
    placements: list[Floats]
    tones: Floats

    @staticmethod
    def of(row: Row, white: float) -> "Film":
        chain = list(accumulate((joint.matrix for joint in row.joints), np.matmul, initial=np.eye(3)))
        angle = np.mean([angle_of(matrix) for matrix in chain])
        scale = np.median([np.hypot(*matrix[:2, 0]) for matrix in chain])
        chain = [similarity(-float(angle), scale=1 / float(scale)) @ matrix for matrix in chain]
        origin = Film(row.scans, chain, np.empty(0)).corners.min(axis=(0, 1))
        placements = [similarity(0, -origin) @ matrix for matrix in chain]
        return Film(row.scans, placements, tones(row.scans, row.joints, white))

    @property
    def factor(self) -> int:
        return self.scans[0].factor

    @property
    def corners(self) -> Floats:
        """``(piece, 4, 2)``."""
        pairs = zip(self.scans, self.placements, strict=True)
        return np.array([moved(matrix, corners_of(scan.size)) for scan, matrix in pairs])

    @property
    def inner_bounds(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of the largest upright rectangle that was all scanned."""
        x, y = np.moveaxis(self.corners, -1, 0)
        return x[0, [0, 3]].max(), y[:, :2].max(), x[-1, 1:3].min(), y[:, 2:].min()

    @property
    def seams(self) -> Floats:
        """The film x at the middle of each overlap."""
        x = self.corners[..., 0]
        return (x[:-1, 1:3].mean(axis=1) + x[1:, [0, 3]].mean(axis=1)) / 2

    def overview(self) -> Array:
        """Brightness, reduced by ``factor``; NaN where nothing was scanned."""
        width, height = np.maximum(self.corners.max(axis=(0, 1)) / self.factor, 1).astype(int)
        plane = np.full((height, width), np.nan, np.float32)
        cuts = np.clip([0, *(self.seams / self.factor).astype(int), width], 0, width)
        for index, (left, right) in enumerate(pairwise(cuts)):
            if right > left:
                matrix = similarity(0, (-left - 0.5, -0.5), 1 / self.factor) @ self.placements[index]
                matrix = (matrix @ similarity(0, (self.factor / 2,) * 2, self.factor))[:2]
                small, size = self.scans[index].plane, (int(right - left), int(height))
                seen = cv2.warpAffine(np.ones(small.shape, np.uint8), matrix, size, flags=cv2.INTER_NEAREST)
                values = cv2.warpAffine(small, matrix, size, borderMode=cv2.BORDER_REPLICATE)
                gain, offset = self.tones[index, :3].mean(axis=0)
                plane[:, left:right] = np.where(seen, gain * values + offset, np.nan)
        return plane

    def at(self, places: Floats) -> Floats:
        """Full-size brightness at ``(..., 2)`` places that lie close together; NaN off the scan."""
        index = int(np.searchsorted(self.seams, places[..., 0].mean()))
        gain, offset = self.tones[index, :3].mean(axis=0)
        return gain * self.scans[index].at(moved(np.linalg.inv(self.placements[index]), places)) + offset
