"""Finds where images overlap on the ground, and spreads places for ties over each overlap."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pano_ops.arrays import Array, Floats, Mask, Size, stack
from pano_ops.cameras import Camera
from pano_ops.errors import error_context
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.frames import TangentFrame
from pano_ops.matching.neighbours import spread
from pano_ops.matching.patches import HALF_WINDOW
from pano_ops.raster.pyramid import Pyramid
from pano_ops.runtime.executor import current_executor
from pano_ops.surfaces.rays import Rays
from pano_ops.surfaces.terrain import Terrain
from pano_ops.warp.footprint import Footprint, is_steep

_LATTICE_CELLS = 1000
_CANDIDATES = 8000
_CANDIDATES_PER_PLACE = 20
_COARSEST_WITNESS = 2.0  # a third image, against the pair; a coarser one would blur their match


@dataclass(frozen=True)
class Shot:
    """An image, its camera and the ground under it.

    ``search_px`` is how far that camera may disagree with another's.
    """

    name: str
    pyramid: Pyramid
    camera: Camera
    terrain: Terrain
    search_px: float = 0.0

    @property
    def size(self) -> Size:
        return self.pyramid.source.layout.size

    def to_pixel(self, crs: str, places: Floats, raised_m: Floats | float = 0.0) -> Floats:
        x, y = places[..., 0], places[..., 1]
        points = self.camera.frame.from_crs(crs, x, y, self.terrain.sample(crs, x, y) + raised_m)
        return self.camera.world_to_pixel(points) * np.divide(self.size, self.camera.size)

    def jacobian(self, crs: str, places: Floats) -> Floats:
        """Pixels per metre east, north and up, ``(n, 2, 3)``, as if the ground were level."""
        x, y = places.T
        probes = stack(x, y, self.terrain.sample(crs, x, y))[:, None] + np.eye(4, 3, -1)
        pixels = self.camera.world_to_pixel(self.camera.frame.from_crs(crs, *np.moveaxis(probes, -1, 0)))
        return ((pixels[:, 1:] - pixels[:, :1]) * np.divide(self.size, self.camera.size)).swapaxes(1, 2)

    def depth(self, pixels: Floats) -> Floats:
        """How far pixels lie inside the picture."""
        return np.minimum(pixels, self.size - pixels).min(axis=-1)


class Overlap(NamedTuple):
    """Places ``(n, 2)`` in ``crs``, how far apart they are, and which of ``shots`` see each ``(n, shot)``.

    The first two shots see them all.
    """

    shots: list[int]
    crs: str
    places: Floats
    gaps_m: Floats
    seen: Mask

    def take(self, rows: Array | slice) -> "Overlap":
        return self._replace(places=self.places[rows], gaps_m=self.gaps_m[rows], seen=self.seen[rows])


class _Cover(NamedTuple):
    """A lattice ``(row, col, 2)`` over a picture, on the map. The shot's terrain is coarsened to suit."""

    shot: Shot
    crs: str
    lattice: Floats
    heights: Floats


def choose_search_px(first: Shot, second: Shot) -> float:
    return max(first.search_px, second.search_px)


def pixel_side_m(jacobian: Floats) -> Floats:
    area = jacobian[..., 0, 0] * jacobian[..., 1, 1] - jacobian[..., 0, 1] * jacobian[..., 1, 0]
    return 1 / np.sqrt(np.maximum(np.abs(area), 1e-18))


def find_overlaps(shots: Sequence[Shot], count: int, label: str) -> list[Overlap]:
    """Return them with about ``count`` places in each."""
    covers: Sequence[_Cover] = current_executor().map(
        operator.call, [partial(_cover, shot) for shot in shots], label
    )
    # Any one Cartesian frame will do to tell near from far.
    space = TangentFrame(crs=covers[0].crs, lon_deg=0, lat_deg=0)
    tasks = []
    for first, others in _nearby(covers, space).items():
        near = {index: covers[index] for index in others}
        tasks.append(partial(_overlaps_of, first, covers[first], near, count))
    found = current_executor().map(operator.call, tasks, label)
    return sorted((one for own in found for one in own if len(one.places)), key=lambda one: one.shots[:2])


def _cover(shot: Shot) -> _Cover:
    camera, frame = shot.camera, shot.camera.frame
    with error_context(shot.name):
        footprint = Footprint(camera, shot.terrain)
        crs = crs_.local_projection(crs_.geographic(frame.crs), *footprint.centre)
        cell_px = math.sqrt(math.prod(camera.size) / _LATTICE_CELLS)
        terrain = shot.terrain.for_resolution(footprint.pixel_side(crs) * cell_px / 4)
    cols, rows = (np.linspace(0, side, max(round(side / cell_px), 4) + 1) for side in camera.size)
    rays = Rays(frame, terrain, *camera.pixel_to_ray(stack(cols, rows[:, None]).reshape(-1, 2)))
    level_m, hits = float(np.mean(rays.height_range or 0.0)), rays.crossings(most_steps=32)[0]
    points = rays.at(np.where(np.isnan(hits), rays.between(level_m - 1, level_m)[0], hits))
    steep = is_steep(frame, points, rays.directions)
    ground = stack(*frame.to_crs(crs, np.where(steep[:, None], points, np.nan))).reshape(len(rows), -1, 3)
    return _Cover(replace(shot, terrain=terrain), crs, ground[..., :2], ground[..., 2])


def _nearby(covers: Sequence[_Cover], space: TangentFrame) -> dict[int, list[int]]:
    """For each image, those whose bounding spheres touch its own."""
    centres, radii = {}, {}
    for index, cover in enumerate(covers):
        x, y = cover.lattice.reshape(-1, 2).T
        points = space.from_crs(cover.crs, x, y, 0.0)
        if len(points := points[np.isfinite(points[:, 0])]):
            centres[index] = points.mean(axis=0)
            radii[index] = float(np.linalg.norm(points - centres[index], axis=1).max())
    if not centres:
        return {}
    indices, tree = np.array(list(centres)), KDTree(list(centres.values()))
    return {
        index: [
            int(other)
            for other in np.sort(indices[tree.query_ball_point(centre, radii[index] + max(radii.values()))])
            if other != index and math.dist(centre, centres[other]) <= radii[index] + radii[other]
        ]
        for index, centre in centres.items()
    }


def _overlaps_of(index: int, cover: _Cover, near: dict[int, _Cover], count: int) -> list[Overlap]:
    """Those with later images."""
    shared = {other: _cells_seen(cover, near[other].shot) for other in near}
    shots = {index: cover.shot} | {other: near[other].shot for other in near if len(shared[other])}
    chosen = {}
    for partner in (other for other in shots if other > index):
        candidates = _filled(shared[partner], max(_CANDIDATES, _CANDIDATES_PER_PLACE * count))
        chosen[partner] = _places(cover.shot, shots[partner], cover.crs, candidates, count)
    if not (chosen := {partner: own for partner, own in chosen.items() if len(own[0])}):
        return []
    every, overlaps, start = np.concatenate([places for places, _ in chosen.values()]), [], 0
    all_sides = {at: pixel_side_m(shot.jacobian(cover.crs, every)) for at, shot in shots.items()}
    all_depths = {at: shot.depth(shot.to_pixel(cover.crs, every)) for at, shot in shots.items()}
    for partner, (places, gap_px) in chosen.items():
        rows = slice(start, start := start + len(places))
        order = [index, partner, *(other for other in shots if other not in (index, partner))]
        sides, depths = (np.array([own[other][rows] for other in order]) for own in (all_sides, all_depths))
        seen = (depths > 0) & (sides <= _COARSEST_WITNESS * sides[:2].max(axis=0))
        overlap = Overlap(order, cover.crs, places, gap_px * sides[0], seen.T)
        overlaps.append(overlap.take(seen[:2].all(axis=0)))
    return overlaps


def _cells_seen(cover: _Cover, other: Shot) -> Floats:
    """The map corners ``(n, 4, 2)`` of the lattice's cells that may show in another picture."""

    def corners(nodes: Floats) -> Floats:
        return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=2)

    points = other.camera.frame.from_crs(
        cover.crs, cover.lattice[..., 0], cover.lattice[..., 1], cover.heights
    )
    pixels, cells = corners(other.camera.world_to_pixel(points)), corners(cover.lattice)
    touches = (np.fmax.reduce(pixels, axis=2) > 0) & (np.fmin.reduce(pixels, axis=2) < other.camera.size)
    return cells[touches.all(axis=-1) & np.isfinite(cells).all(axis=(2, 3))]


def _filled(cells: Floats, count: int) -> Floats:
    """About ``count`` places, evenly within cells."""
    steps = math.ceil(math.sqrt(count / len(cells)))
    u, v = (np.mgrid[:steps, :steps].reshape(2, -1) + 0.5) / steps
    weights = stack((1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v)
    return np.einsum("kc,nca->nka", weights, cells).reshape(-1, 2)


def _places(first: Shot, second: Shot, crs: str, candidates: Floats, count: int) -> tuple[Floats, float]:
    """The chosen candidates, and the gap between them in the first picture's pixels."""
    pixels = first.to_pixel(crs, candidates)
    depths = np.minimum(first.depth(pixels), second.depth(second.to_pixel(crs, candidates)))
    if not (depths > 0).any():
        return candidates[:0], 0.0
    # Places keep clear of edges that the cameras may have wrong, as far as a thin overlap allows.
    inside = depths >= min(HALF_WINDOW + choose_search_px(first, second), 0.3 * np.nanmax(depths))
    chosen, gap_px = spread(pixels[inside], count, closest=HALF_WINDOW)
    return candidates[inside][chosen], gap_px


def drop_repeats(overlaps: Sequence[Overlap]) -> list[Overlap]:
    """Return each without the places that one of a denser overlap already stands for."""
    served: dict[frozenset[int], list[Floats]] = {}
    kept = list(overlaps)
    for at, overlap in sorted(enumerate(overlaps), key=lambda pair: float(np.median(pair[1].gaps_m))):
        space = TangentFrame(crs=overlaps[0].crs, lon_deg=0, lat_deg=0)
        points = space.from_crs(overlap.crs, overlap.places[:, 0], overlap.places[:, 1], 0.0)
        if earlier := served.get(frozenset(overlap.shots[:2])):
            is_new = KDTree(np.concatenate(earlier)).query(points)[0] > 0.7 * overlap.gaps_m
            overlap, points = overlap.take(is_new), points[is_new]
        for i, j in np.argwhere(np.triu(overlap.seen.T @ overlap.seen, 1)):
            both = overlap.seen[:, i] & overlap.seen[:, j]
            served.setdefault(frozenset((overlap.shots[i], overlap.shots[j])), []).append(points[both])
        kept[at] = overlap
    return kept
