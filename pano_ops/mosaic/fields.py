"""One image's part in a blended mosaic, as a small raster of gains and of weights."""

from dataclasses import dataclass

import numpy as np

from pano_ops.arrays import Array, Window
from pano_ops.mosaic.kernels import apply_gains
from pano_ops.mosaic.overview import choose_step
from pano_ops.raster.scaling import enlarged
from pano_ops.warp.kernels import limits_of, rounded

_SPREAD, _FADE = (
    2,
    2,
)  # in pixels of the detail: a patch is whole so far beyond a mark, and fades over twice so many


@dataclass(frozen=True)
class SeamGainField:
    """``window`` is in an overview's cells. ``depth`` is in feather widths, inwards from the seam.

    A negative has a ``white``, from which its values are taken. ``marks`` are where other images give the
    ground in its stead, and ``patches`` where it gives it in theirs: sorted rows and columns of the detail.
    """

    window: Window
    factor: int
    gains: Array | None = None
    depth: Array | None = None
    white: float = 0.0
    marks: Array | None = None
    patches: Array | None = None

    def weights(self, window: Window) -> Array | float:
        """Return its share of each pixel, or one number where that is the same all over."""
        weights = self._share_by_seams(window)
        if self.marks is not None and np.any(weights):
            weights = weights * (1 - self._cover(self.marks, window))
        return weights if self.patches is None else weights + self._cover(self.patches, window)

    def reaches(self, window: Window) -> bool:
        """Whether it may have a share of any pixel there."""
        if self.patches is not None and self.select(self.patches, window).size:
            return True
        return self.depth is not None and bool(
            self.depth[self._near(window).within(self.window)].max() > -0.5
        )

    def select(self, pixels: Array, window: Window) -> Array:
        """Return those of its marks or patches that bear on a window of the map."""
        near = self._surround(window)
        pixels = pixels[:, slice(*np.searchsorted(pixels[0], (near.top, near.bottom)))]
        return pixels[:, (pixels[1] >= near.left) & (pixels[1] < near.right)]

    def _near(self, window: Window) -> Window:
        return Window(*(edge // self.factor for edge in window)).grown(2).overlap(self.window)

    def _surround(self, window: Window) -> Window:
        return Window(*(edge // choose_step(self.factor) for edge in window)).grown(_SPREAD + 2 * _FADE + 2)

    def _cover(self, pixels: Array, window: Window) -> Array | float:
        import cv2

        rows, cols = self.select(pixels, window)
        if not len(rows):
            return 0.0
        cover = np.zeros((near := self._surround(window)).shape, np.uint8)
        cover[rows - near.top, cols - near.left] = 255
        soft = cv2.blur(cv2.dilate(cover, np.ones((2 * (_SPREAD + _FADE) + 1,) * 2)), (2 * _FADE + 1,) * 2)
        return enlarged(soft / np.float32(255), near, choose_step(self.factor), window)

    def _share_by_seams(self, window: Window) -> Array | float:
        if self.depth is None:
            return 0.0
        around = self.depth[(near := self._near(window)).within(self.window)]
        if around.max() <= -0.5 or around.min() >= 0.5:
            return float(around.min() > 0)
        share = np.clip(enlarged(around, near, self.factor, window) + np.float32(0.5), 0, 1)
        return share * share * (3 - 2 * share)

    def balance_and_round(self, values: Array, window: Window) -> Array:
        """As ``balance``, in the type of the values."""
        if self.white or self.gains is None:
            return rounded(values.dtype, self.balance(values, window)) if self.white else values
        gains = enlarged(self.gains, self.window, self.factor, window).reshape(-1, *window.shape)
        out = np.empty((max(len(values), len(gains)), *window.shape), values.dtype)
        apply_gains(
            values, gains, np.zeros(0, np.result_type(values.dtype, np.float32)), limits_of(out.dtype), out
        )
        return out

    def balance(self, values: Array, window: Window) -> Array:
        values = np.float32(self.white) - values if self.white else values
        return (
            values if self.gains is None else values * enlarged(self.gains, self.window, self.factor, window)
        )
