"""An overview: a coarse ortho of one image. Exposure and seams are planned on these."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pano_ops.arrays import Array, Mask, Window
from pano_ops.raster.grey import mean_of
from pano_ops.warp.lattice import cells_in
from pano_ops.warp.resample import resample
from pano_ops.warp.view import View

_MOST_CELLS_EACH = 160_000
_MOST_CELLS_IN_ALL = 25_000_000
_MARGIN = 2
_DETAIL = 8  # its pixels along a cell, at most
_BLOCK = 1024


@dataclass(frozen=True)
class Overview:
    """``position`` is ``(2, row, col)``: where in its image each cell lies, from -1 to 1, long side first.

    ``is_doubtful`` and ``tones`` are its `Standing`. ``detail`` is a finer copy of its brightness, in which
    thin marks show. It is a JPEG, to be light to pass around; ``span`` has its values for 0 and 255.
    """

    window: Window
    values: Array
    valid: Mask
    quality: Array
    position: Array
    is_sweep: bool
    name: str = ""
    is_float: bool = False
    is_doubtful: bool = False
    tones: int = 0
    detail: Array | None = None
    span: Array | None = None

    @property
    def is_grey(self) -> bool:
        """A grey print is often scanned as three equal bands."""
        return all(np.array_equal(band[::4], self.values[0, ::4]) for band in self.values[1:])

    @property
    def rank(self) -> int:
        """An image gives way to one of lower rank: a sound one first, and then one in colour."""
        return 2 * self.is_doubtful + self.is_grey

    def turn(self, white: float) -> "Overview":
        """Return the positive of a negative."""
        span = None if self.span is None else white - self.span
        return replace(self, values=(np.float32(white) - self.values) * self.valid, span=span)

    def read_detail(self, factor: int, part: Window) -> Array:
        """Return the brightness of a part, which is in the detail's pixels."""
        import cv2

        assert self.detail is not None and self.span is not None
        codes = np.asarray(cv2.imdecode(self.detail, cv2.IMREAD_GRAYSCALE))
        place = part.within(scale_window(self.window, factor // choose_step(factor)))
        return np.asarray(
            cv2.LUT(codes[place], np.linspace(self.span[0], self.span[1], 256, dtype=np.float32))
        )

    def brightness(self, part: Window) -> Array:
        place = part.within(self.window)
        return np.where(self.valid[place], self.values[:, *place].mean(axis=0), np.float32(np.nan))


def choose_factor(windows: Sequence[Window]) -> int:
    """Return how many map pixels lie along the side of one cell."""
    areas = [window.area for window in windows]
    crowding = max(max(areas) / _MOST_CELLS_EACH, sum(areas) / _MOST_CELLS_IN_ALL, 4)
    return 2 ** math.ceil(math.log2(crowding) / 2)


def window_of(place: Window, factor: int) -> Window:
    """Return the cells of the overview of an image that lies at ``place`` on the map."""
    left, top, right, bottom = place
    return Window(left // factor, top // factor, -(-right // factor), -(-bottom // factor)).grown(_MARGIN)


def choose_step(factor: int) -> int:
    """Return how many map pixels lie along one pixel of an overview's detail."""
    return max(factor // _DETAIL, 1)


def scale_window(window: Window, times: int) -> Window:
    return Window(*(edge * times for edge in window))


def draw_overview(view: View, factor: int, name: str) -> Overview:
    assert view.pyramid
    inner = (window := window_of(view.window, factor)).grown(-_MARGIN)
    values, valid, fine = _draw_pixels(view, factor, window)
    coarse = replace(view, surface=view.surface.coarsened(factor), window=inner)
    quality, position = np.zeros(window.shape, np.float32), np.full((2, *window.shape), np.nan, np.float32)
    for cell in cells_in(coarse, inner, exact=False):
        place, (lookup, origin) = cell.window.within(window), cell.lookup(0)
        quality[place] = cell.quality()
        for axis in (0, 1):
            position[axis][place] = 2 * (lookup[axis] + origin[axis]) / view.size[axis] - 1
    valid &= (np.abs(position) <= 1).all(axis=0)
    values, position = np.where(valid, values, 0), np.where(valid, position, 0)
    position = position if view.size[0] >= view.size[1] else position[::-1]
    dtype, is_sweep = view.pyramid.source.layout.dtype, view.camera._is_sweep
    overview = Overview(
        window, values, valid, quality, position, is_sweep, name, dtype.kind == "f", *view.standing
    )
    return _add_detail(overview, fine, math.inf if dtype.kind == "f" else np.iinfo(dtype).max)


def _draw_pixels(view: View, factor: int, window: Window) -> tuple[Array, Mask, Array]:
    """Return the cells' values, which of them are valid, and the brightness of their detail."""
    import cv2

    assert view.pyramid
    bands, times = view.pyramid.source.layout.bands, factor // choose_step(factor)
    whole, inner = scale_window(window, times), scale_window(window.grown(-_MARGIN), times)
    view = replace(view, surface=view.surface.coarsened(choose_step(factor)), window=inner)
    sums, fine = np.zeros((bands + 1, *window.shape), np.float32), np.zeros(whole.shape, np.float32)
    for block in (one.overlap(inner) for one in inner.blocks(_BLOCK, _BLOCK)):
        planes = np.zeros((bands + 1, *block.shape), np.float32)
        for cell in cells_in(view, block, exact=False):
            if (pixels := resample(cell, "bilinear")) is not None:
                part, seen = (
                    planes[:, *cell.window.within(block)],
                    True if pixels.valid is None else pixels.valid,
                )
                np.copyto(part[:-1], pixels.values, "unsafe", seen)
                part[-1] = seen
        cells = Window(*(edge // times for edge in block))
        pool = partial(cv2.resize, dsize=cells.shape[::-1], interpolation=cv2.INTER_AREA)
        sums[:, *cells.within(window)] = [pool(plane) for plane in planes]
        fine[block.within(whole)] = mean_of(list(planes[:-1]))
    return sums[:-1] / np.maximum(sums[-1], 0.5), sums[-1] > 0.5, fine


def _add_detail(overview: Overview, fine: Array, most: float) -> Overview:
    """Signed data is no photograph, and gets none."""
    import cv2

    tones = overview.values.mean(axis=0)[overview.valid]
    if not tones.size or tones.min() < 0 or max(fine.shape) > 65_500:  # the longest side of a JPEG
        return overview
    if not 0 < (white := min(3 * float(np.percentile(tones, 99)), most)) < math.inf:
        return overview
    detail = cv2.imencode(
        ".jpg", cv2.convertScaleAbs(fine, alpha=255 / white), (cv2.IMWRITE_JPEG_QUALITY, 90)
    )[1]
    return replace(overview, detail=detail.ravel(), span=np.array([0, white]))


def filled(values: Array, valid: Mask) -> Array:
    """Each invalid cell takes the nearest valid one's values."""
    from scipy.ndimage import distance_transform_edt

    if not valid.any():
        return values
    rows, cols = distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return values[..., rows, cols]
