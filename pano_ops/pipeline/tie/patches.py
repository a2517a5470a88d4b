"""Finds one place on the ground in every image that sees it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from affine import Affine

from pano_ops.arrays import Array, Floats, stack, unit
from pano_ops.matching import patches
from pano_ops.mosaic.tile import grey
from pano_ops.pipeline.tie.overlaps import Shot, pixel_side_m
from pano_ops.surfaces.grid import Grid
from pano_ops.surfaces.surface import MapSurface
from pano_ops.surfaces.terrain import FlatTerrain
from pano_ops.warp.view import View

UNKNOWN_RELIEF_M = 300.0  # how far ground may lie from a height that stands for all of it

_MOST_PARALLAX = 0.1  # of the picture's shorter side; a drone flies lower than that relief
_TEMPLATE_REACH = 24
_TEXTURE_REACH = 32
_WIDEST_SEARCH = 64
_SEARCH_AFTER_COARSER = 4  # in pixels of the coarser round


class Observation(NamedTuple):
    """``residual`` is the pixel less the camera's prediction, and ``jacobian`` is as from `Shot.jacobian`."""

    name: str
    pixel: Floats
    residual: Floats
    jacobian: Floats


@dataclass(frozen=True, kw_only=True)
class _ShiftedView(View):
    """Shifting the picture, and not the grid, keeps the same heights under every patch."""

    shift: Floats

    def to_pixel(self, points: Floats) -> Floats:
        return super().to_pixel(points) + self.shift


@dataclass(frozen=True)
class _Locality:
    """Square map grids around a place. The columns of ``axes`` are one pixel's steps, in metres."""

    crs: str
    middle: Floats
    axes: Floats

    def coarser(self, factor: float) -> "_Locality":
        return replace(self, axes=self.axes * factor)

    def to_map(self, offset: Floats) -> Floats:
        return self.middle + self.axes @ offset

    def patch(self, shot: Shot, reach: int, shift: Floats) -> Array:
        side, (left, top) = 2 * reach + 1, self.to_map(np.full(2, -reach - 0.5))
        (a, b), (d, e) = self.axes
        grid = Grid(self.crs, Affine(a, b, left, d, e, top), (side, side))
        surface = MapSurface(grid, shot.camera.frame, shot.terrain)
        view = _ShiftedView(shot.camera, shot.size, surface, grid.window, shot.pyramid, shift=shift)
        return patches.detail(grey(view, "cubic"))


def observe_place(
    shots: Sequence[Shot], crs: str, place: Floats, jacobian: Mapping[str, Floats], search_px: float
) -> list[Observation]:
    """Of some texture near a place: none, or the first shot's and then those that match it."""
    first, *others = shots
    others = [shot for shot in others if np.isfinite(jacobian[shot.name]).all()]
    if not (others and np.isfinite(jacobian[first.name]).all()):
        return []
    side_m = max(float(pixel_side_m(jacobian[shot.name])) for shot in (first, *others))
    # Grids lie along the picture, so that a window fits into a thin overlap at its edge.
    east, north = unit(np.linalg.pinv(jacobian[first.name][:, :2])[:, 0].astype(float)) * side_m
    locality, unmoved = _Locality(crs, place, np.array([[east, north], [north, -east]])), np.zeros(2)

    templates = {1.0: locality.patch(first, _TEXTURE_REACH, unmoved)}
    found = []
    for shot in others:
        reach = _search_m(first, shot, jacobian[first.name], jacobian[shot.name], search_px) / side_m
        shift = _rough_shift(locality, first, templates, shot, jacobian[shot.name], reach)
        if shift is not None:
            found.append((shot, shift, locality.patch(shot, _TEXTURE_REACH, shift)))
    at = patches.best_texture(templates[1], [patch for _, _, patch in found]) if found else None
    if at is None:
        return []
    seen = [Observation(first.name, first.to_pixel(crs, locality.to_map(at)), unmoved, jacobian[first.name])]
    for shot, shift, patch in found:
        if (offset := patches.refined_offset(templates[1], patch, at)) is not None:
            predicted, matched = shot.to_pixel(crs, stack(locality.to_map(at), locality.to_map(offset)).T)
            seen.append(
                Observation(shot.name, matched + shift, matched + shift - predicted, jacobian[shot.name])
            )
    return seen if len(seen) > 1 and all(np.isfinite(one.pixel + one.residual).all() for one in seen) else []


def _search_m(first: Shot, second: Shot, ours: Floats, theirs: Floats, search_px: float) -> float:
    side_m = float(max(pixel_side_m(ours), pixel_side_m(theirs)))
    if not isinstance(first.terrain, FlatTerrain):
        return search_px * side_m
    our_lean, their_lean = (np.linalg.pinv(jacobian[:, :2]) @ jacobian[:, 2] for jacobian in (ours, theirs))
    parallax_m = UNKNOWN_RELIEF_M * math.dist(our_lean, their_lean)
    return search_px * side_m + min(parallax_m, _MOST_PARALLAX * min(*first.size, *second.size) * side_m)


def _rough_shift(
    locality: _Locality,
    first: Shot,
    templates: dict[float, Array],
    shot: Shot,
    jacobian: Floats,
    reach: float,
) -> Floats | None:
    """The pixels by which a picture is off against the first, whose ``templates`` are kept by reduction."""
    shift, trim = np.zeros(2), _TEXTURE_REACH - _TEMPLATE_REACH
    while True:
        factor = 2.0 ** math.ceil(math.log2(max(reach / _WIDEST_SEARCH, 1)))
        grid = locality.coarser(factor)
        if factor not in templates:
            templates[factor] = grid.patch(first, _TEXTURE_REACH, np.zeros(2))
        area = grid.patch(shot, _TEMPLATE_REACH + math.ceil(reach / factor) + 2, shift)
        if (offset := patches.rough_offset(templates[factor][trim:-trim, trim:-trim], area)) is None:
            return None
        shift = shift + jacobian[:, :2] @ grid.axes @ offset
        if factor == 1:
            return shift
        reach = _SEARCH_AFTER_COARSER * factor
