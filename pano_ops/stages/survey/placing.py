"""Finds a few tied photographs on the reference as one picture, at any heading."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import xarray as xr

from pano_ops import progress
from pano_ops.arrays import Array, Floats, stack
from pano_ops.cameras.recipe import Hints, Prior
from pano_ops.detect.survey.picture import Picture, window_of
from pano_ops.errors import InputError, StorageError
from pano_ops.fit.corners import Corners
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.area import Area
from pano_ops.geodesy.frames import TangentFrame
from pano_ops.io.images import open_image
from pano_ops.io.products.source import Source, Sources
from pano_ops.raster.grey import blurred, brightness
from pano_ops.raster.pyramid import PixelSource, Pyramid
from pano_ops.robust import ranked, ransac
from pano_ops.stages.observe.locating import find_place
from pano_ops.stages.observe.starts import FRAME_ZOOM, UNKNOWN_SCALES, Doubt, First, Start
from pano_ops.stages.reference import Reference
from pano_ops.stages.survey.layout import Lay, fitted_lay
from pano_ops.surfaces.terrain import FlatTerrain

_FRAME_PX = 1000  # across one picture, which is the most that the search looks at
_LEAST_SEARCH_M, _SEARCH_SHARE = 1500.0, 0.5
_SURE_HEADING_RAD = 0.12
_FEWEST_TO_OUTVOTE = 4
_USUAL_SIDE_M = 5000.0
_CORNERS = np.array([0, 1, 1 + 1j, 1j])


class Print(NamedTuple):
    """A photograph among others. Its index gives the ``place``, and the ground that its longer side spans."""

    source: PixelSource
    picture: Picture
    lay: Lay
    place: tuple[float, float] | None
    side_m: float | None

    @property
    def middle(self) -> complex:
        return self.lay[0] * self.picture.centre + self.lay[1]

    @property
    def side(self) -> float:
        return abs(self.lay[0]) * self.picture.side


@dataclass(frozen=True)
class Whereabouts:
    """``lay`` takes the layout to east + i north in ``frame``. It is flipped first, unless mirrored."""

    frame: TangentFrame
    lay: Lay
    is_mirrored: bool = False
    score: float = 0.0
    is_matched: bool = False
    has_scale: bool = True

    def metres(self, places: "Array | complex") -> Array:
        return np.asarray(self.lay[0] * (places if self.is_mirrored else np.conj(places)) + self.lay[1])

    def degrees(self, places: "Array | complex") -> Floats:
        metres = self.metres(places)
        return stack(*self.frame.to_crs(crs_.WGS84, stack(metres.real, metres.imag, 0.0))[:2])


def search_m(side_m: float, search_km: float | None) -> float:
    return 1000 * search_km if search_km else max(_SEARCH_SHARE * side_m, _LEAST_SEARCH_M)


def placed(
    prints: Sequence[Print], reference: Sources | Source | None, search_km: float | None
) -> Whereabouts | None:
    """The best place that was found, or else the index's own. None if that has none of them."""
    if not (listed := [one for one in prints if one.place]):
        return None
    if len(prints) == 1 or not reference:  # a lone frame is sought through its own camera, over the DEM
        return next(_guesses(listed, prints[0].side))[0]
    best, whole = None, _Whole.of(prints)
    # Too few rows cannot outvote a wrong one, so each then gets a turn by itself.
    each = ([one] for one in listed if 1 < len(listed) < _FEWEST_TO_OUTVOTE and _disagree(listed))
    for guess, turn_rad in (one for rows in (listed, *each) for one in _guesses(rows, whole.side)):
        best = best or guess
        found = whole.sought(guess, turn_rad, reference, search_km)
        if found and found.is_matched:
            best = found
        if best.is_matched:
            break
    return best


def _disagree(listed: Sequence[Print]) -> bool:
    """Whether the index puts them much farther apart than tied frames can lie."""
    lon, lat = np.transpose([one.place for one in listed if one.place])
    points = TangentFrame(crs=crs_.WGS84, lon_deg=0, lat_deg=0).from_crs(crs_.WGS84, lon, lat, 0.0)
    side_m = max(one.side_m or _USUAL_SIDE_M for one in listed)
    return bool(np.linalg.norm(np.ptp(points, axis=0)) > side_m * (len(listed) - 1))


def _guesses(listed: Sequence[Print], side: float) -> Iterator[tuple[Whereabouts, float]]:
    """Each with the most that it may be turned, the likeliest first."""
    lon, lat = np.transpose([one.place for one in listed if one.place])
    near = np.argmin([np.median(np.hypot(lon - x, lat - y)) for x, y in zip(lon, lat, strict=True)])
    frame = TangentFrame.amid(crs_.WGS84, None, lon[[near]], lat[[near]])
    wanted = frame.from_crs(crs_.WGS84, lon, lat, 0.0)[:, :2] @ (1, 1j)
    stated = [one.side_m / one.side for one in listed if one.side_m]
    for is_mirrored in (False, True):
        middles = np.array([one.middle if is_mirrored else one.middle.conjugate() for one in listed])
        zoom, doubt, kept = _by_index(middles, wanted, side)
        is_sure = doubt < _SURE_HEADING_RAD
        scales = [float(np.median(stated))] if stated and doubt > _SURE_HEADING_RAD / 2 else []
        scales += (
            [abs(zoom)] if doubt < 1 and not (scales and abs(math.log(abs(zoom) / scales[0])) < 0.3) else []
        )
        has_scale = bool(stated or is_sure)
        if not (has_scale or is_mirrored):
            scales += [scale * _USUAL_SIDE_M / side for scale in UNKNOWN_SCALES]
        for scale in scales:
            turned = cmath.rect(scale, cmath.phase(zoom))
            lay = (turned, complex(np.mean((wanted - turned * middles)[kept])))
            yield (
                Whereabouts(frame, lay, is_mirrored, has_scale=has_scale),
                3 * _SURE_HEADING_RAD if is_sure else math.pi,
            )


def _by_index(middles: Array, wanted: Array, side: float) -> tuple[complex, float, Array]:
    """The turn and zoom that the index gives, their relative doubt, and the rows that agree."""
    kept = np.ones(count := len(middles), bool)
    if count > 2:

        def misses(pairs: Array) -> Floats:
            first, second = pairs.T
            zooms = (wanted[second] - wanted[first]) / (middles[second] - middles[first] + 1e-9)
            gaps = wanted[first, None] + zooms[:, None] * (middles - middles[first, None]) - wanted
            return np.abs(gaps) / (np.abs(zooms)[:, None] * side + 1e-9)

        best = ransac(count, 2, 100, misses, ranked(max(count // 2, 2)))
        kept = best.residuals <= max(3 * best.cost, _SEARCH_SHARE)
    spread = math.sqrt(np.sum(np.abs(middles[kept] - middles[kept].mean()) ** 2))
    if spread < 0.05 * side or not abs(zoom := fitted_lay(middles[kept], wanted[kept])[0]):
        return 1, math.inf, kept
    gaps = wanted[kept] / zoom - middles[kept]
    # A few rows can agree by chance, so the usual error of an index counts as one more.
    variance = (np.sum(np.abs(gaps - gaps.mean()) ** 2) / 2 + (0.15 * side) ** 2) / (kept.sum() - 1)
    return zoom, math.sqrt(variance) / spread, kept


@dataclass(frozen=True)
class _Whole:
    """The photographs pasted together. In the layout, it starts at ``origin`` and a pixel is a ``step``."""

    pyramid: Pyramid
    origin: complex
    step: float
    side: float

    @staticmethod
    def of(prints: Sequence[Print]) -> "_Whole":
        side = float(np.median([one.side for one in prints]))
        short = side * min(prints[0].picture.width, prints[0].picture.height) / prints[0].picture.side
        step = max(short / _FRAME_PX, 1.0)
        rim = np.concatenate(
            [one.lay[0] * one.picture.on_scan(2 * _CORNERS - 1 - 1j) + one.lay[1] for one in prints]
        )
        origin = complex(rim.real.min(), rim.imag.min())
        size = math.ceil(np.ptp(rim.real) / step), math.ceil(np.ptp(rim.imag) / step)
        middle = origin + step * complex(*size) / 2
        places = origin + step * (np.arange(size[0]) + 1j * np.arange(size[1])[:, None])
        plane, nearest = np.zeros(size[::-1], np.float32), np.full(size[::-1], np.inf)
        for one in prints:
            (zoom, shift), level = one.lay, max(math.floor(math.log2(step / abs(one.lay[0]))), 0)
            pixels = Pyramid(one.source).read(level, one.source.layout.window(level))
            tone, valid = brightness(pixels.values), pixels.mask().astype(np.float32)
            # Without its own exposure and fall-off, which would draw edges along the seams.
            broad = [
                blurred(cv2.resize(own, None, fx=0.125, fy=0.125, interpolation=cv2.INTER_AREA), 8)
                for own in (tone * valid, valid)
            ]
            tone /= np.maximum(cv2.resize(broad[0] / np.maximum(broad[1], 1e-3), tone.shape[::-1]), 1e-6)
            place = ((middle - shift) / zoom / 2**level, step / zoom / 2**level, size, 0.0)
            pasted, gaps = window_of(np.dstack([tone, valid]), *place), np.abs(places - one.middle)
            takes = (pasted[..., 1] > 0.999) & (gaps < nearest)
            plane[takes], nearest[takes] = pasted[takes, 0], gaps[takes]
        image = xr.Dataset({"image": (("y", "x"), plane), "valid": (("y", "x"), np.isfinite(nearest))})
        return _Whole(Pyramid(open_image(image)), origin, step, side)

    def sought(
        self,
        guess: Whereabouts,
        turn_rad: float,
        given: Sources | Source,
        search_km: float | None,
    ) -> Whereabouts | None:
        size, scale = self.pyramid.source.layout.size, abs(guess.lay[0])
        corners = self.origin + self.step * (_CORNERS.real * size[0] + 1j * _CORNERS.imag * size[1])
        metres, reach_m = guess.metres(corners), search_m(self.side * scale, search_km)
        lens = Prior(4 * max(size), 1e-3)
        try:
            lon, lat = guess.degrees(corners).T
            area = Area.around(crs_.WGS84, lon, lat, reach_m + self.step * scale * max(size) / 2)
            reference = Reference.open(given, area)
            first = Corners(
                guess.frame, size, stack(metres.real, metres.imag, 0.0), False, None, lens, Hints()
            ).as_given()
            start = Start(First.each(first)[0], Doubt(turn_rad, FRAME_ZOOM, reach_m))
            with progress.hushed(True):
                place = find_place(self.pyramid, [[start]], reference, FlatTerrain(0.0), 0.0)
        except StorageError:
            raise
        except InputError:  # such as a reference that lies elsewhere, which each frame's own search then says
            return None
        if place is None:
            return None
        places = self.origin + self.step * (place.pixels @ (1, 1j))
        x, y = place.places.T
        found = guess.frame.from_crs(place.crs, x, y, 0.0)[:, :2] @ (1, 1j)
        lay = fitted_lay(places if guess.is_mirrored else places.conj(), found)
        score, *_, is_accepted = place.significance
        return Whereabouts(guess.frame, lay, guess.is_mirrored, score, is_accepted)
