"""An invented country whose shapes everyone knows: squares, circles and letters among hills."""

from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from rasterio.enums import MergeAlg
from rasterio.features import rasterize
from scipy import fft, ndimage

from pano_ops.arrays import Array

_BLOCK_KM = 6.0  # between roads
_FIELD_KM = _BLOCK_KM / 4
_LAKE_LEVEL_M = 150.0
_LETTERING = "PANO-OPS"
_LETTERING_KM = 90.0


class Landscape(NamedTuple):
    heights_m: Array
    brightness: Array  # 0 to 1


class _Canvas:
    """A north-up grid, in kilometres from its middle."""

    def __init__(self, shape: tuple[int, int], res_m: float, rng: np.random.Generator) -> None:
        self.shape, self.step, self.rng = shape, res_m / 1000, rng
        self.x = (np.arange(shape[1], dtype=np.float32) + 0.5 - shape[1] / 2)[None] * self.step
        self.y = (shape[0] / 2 - 0.5 - np.arange(shape[0], dtype=np.float32))[:, None] * self.step

    def noise(self, wavelength_km: float) -> Array:
        """Of unit variance, with features about so far apart."""
        height, width = (fft.next_fast_len(side, real=True) for side in self.shape)
        down = fft.fftfreq(height, self.step) * wavelength_km
        across = fft.rfftfreq(width, self.step) * wavelength_km
        squared = down[:, None] ** 2 + across[across < 3] ** 2
        waves = squared * np.exp(-squared) * np.exp(2j * np.pi * self.rng.random(squared.shape))
        columns = fft.ifft(waves.astype(np.complex64), axis=0)[: self.shape[0]]
        field = fft.irfft(columns, width)[:, : self.shape[1]]
        return field / field.std()

    def inside(self, depth_km: Array) -> Array:
        """How much of each pixel a shape covers, given how deep in the shape its centre lies."""
        return np.clip(depth_km / self.step + 0.5, 0, 1)

    def tiles(self, side_km: float) -> Array:
        """One random number from 0 to 1 for each square."""
        cols, rows = (np.floor(axis / side_km).astype(int) for axis in (self.x[0], self.y[:, 0]))
        table = self.rng.random((np.ptp(rows) + 1, np.ptp(cols) + 1), np.float32)
        return table[rows - rows.min()][:, cols - cols.min()]


def invent(shape: tuple[int, int], res_m: float, rng: np.random.Generator) -> Landscape:
    """Laid out for about 240 by 50 km."""
    canvas = _Canvas(shape, res_m, rng)
    rough = canvas.noise(20) + 0.3 * canvas.noise(7) + 0.07 * canvas.noise(2.2)
    shore_km = _shore_km(canvas, rough)
    upland = _upland(canvas, rough)
    upland *= _ramp(shore_km, 0, 10)
    heights = _LAKE_LEVEL_M + _ramp(shore_km, 0, 5) * (90 + 18 * rough) + upland * _ridges_m(canvas)

    farmed = 1 - _ramp(upland, 0.05, 0.2)
    tone = _mix(0.5 + 0.06 * upland, _farmland(canvas), farmed) * _sunlight(heights, res_m)
    tone = _mix(tone, 0.9, _roads(canvas))
    tone = _mix(tone, 0.8, canvas.inside(0.15 - shore_km))
    tone = _mix(tone, 0.15 + 0.12 * _ramp(shore_km, -3, 0), canvas.inside(-shore_km))
    letters = _letters(canvas)
    tone = _mix(tone, 0.08, ndimage.maximum_filter(letters, round(0.7 / canvas.step) | 1))
    tone = _mix(tone, 0.9, letters)
    tone += 0.03 * canvas.noise(8 * canvas.step) + 0.012 * canvas.noise(20 * canvas.step)
    return Landscape(heights, np.clip(ndimage.gaussian_filter(tone, 0.7), 0, 1))


def _shore_km(canvas: _Canvas, rough: Array) -> Array:
    """Roughly the distance to the lake or its river; negative in the water."""
    x, y = canvas.x, canvas.y
    lake = np.hypot((x + 34) / 2.8, y + 22) - 10 + 1.1 * rough
    course = -14 + 2.2 * np.sin(x / 4.1) + 0.9 * np.sin(x / 1.5 + 1) + 60 * _ramp(x, 36, 104)
    river = np.abs(y - course) / np.hypot(1, np.gradient(course, canvas.step, axis=1)) - 0.35
    return np.minimum(lake, river + np.maximum(-38 - x, 0))


def _upland(canvas: _Canvas, rough: Array) -> Array:
    """1 in the mountains, which leave a plain for the lettering and one at each end; 0 on the plains."""
    x, y = canvas.x, canvas.y
    ranges = 22 - np.abs(np.abs(x + 0.25 * y) - 64)
    return _ramp(np.maximum(ranges, np.minimum(1.6 * (y - 6), 70 - np.abs(x))) + 1.3 * rough, 0, 16)


def _ridges_m(canvas: _Canvas) -> Array:
    octaves = ((30.0, 420.0), (13.0, 210.0), (5.5, 75.0), (2.2, 20.0))
    return 1800 - np.sum([metres * np.hypot(canvas.noise(km), 0.05) for km, metres in octaves], axis=0)


def _farmland(canvas: _Canvas) -> Array:
    """Square fields, and an irrigation circle in many of the blocks."""
    fields = 0.42 + 0.22 * canvas.tiles(_FIELD_KM)
    radius = np.hypot(canvas.x % _BLOCK_KM - _BLOCK_KM / 2, canvas.y % _BLOCK_KM - _BLOCK_KM / 2)
    block_x = (np.floor(canvas.x / _BLOCK_KM) + 0.5) * _BLOCK_KM
    irrigated = canvas.tiles(_BLOCK_KM) < (np.abs(block_x) - 87) / 12
    crop = 0.17 + 0.18 * canvas.tiles(_BLOCK_KM) + 0.025 * np.cos(radius * 2 * np.pi / 0.65)
    return _mix(fields, crop, irrigated * canvas.inside(0.43 * _BLOCK_KM - radius))


def _roads(canvas: _Canvas) -> Array:
    x, y = (np.abs((axis + _BLOCK_KM / 2) % _BLOCK_KM - _BLOCK_KM / 2) for axis in (canvas.x, canvas.y))
    return np.maximum(canvas.inside(0.1 - x), canvas.inside(0.1 - y))


def _letters(canvas: _Canvas) -> Array:
    text = TextPath((0, 0), _LETTERING, size=1000, prop=FontProperties(family="DejaVu Sans", weight="bold"))
    rings = [np.asarray(ring) for ring in text.to_polygons()]
    low, high = np.vstack(rings).min(axis=0), np.vstack(rings).max(axis=0)
    scale = np.array([1, -1]) * _LETTERING_KM / canvas.step / (high - low)[0]
    placed = [(ring - (low + high) / 2) * scale + np.array(canvas.shape[::-1]) / 2 for ring in rings]
    shapes = [{"type": "Polygon", "coordinates": [ring.tolist()]} for ring in placed]
    # A letter's hole lies inside two rings.
    return rasterize(shapes, canvas.shape, merge_alg=MergeAlg.add, dtype="uint8") % 2


def _sunlight(heights_m: Array, res_m: float) -> Array:
    """From the north-west, on exaggerated slopes; 1 on level ground."""
    southward, eastward = np.gradient(heights_m, res_m)
    return 1 + 0.7 * np.tanh(2.8 * (southward + eastward))


def _ramp(values: Array, low: float, high: float) -> Array:
    share = np.clip((values - low) / (high - low), 0, 1)
    return share * share * (3 - 2 * share)


def _mix(under: Array, over: Array | float, cover: Array) -> Array:
    return under + cover * (over - under)
