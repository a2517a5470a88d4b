"""Finds places on the ground in every image that sees them.

Each place's search is a generator that yields the patches it needs, so that those of many are drawn together.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pano_ops.arrays import Array, Floats, unit
from pano_ops.matching import patches
from pano_ops.pipeline.tie.atlas import Patch, draw_patches
from pano_ops.pipeline.tie.overlaps import Overlap, Shot, choose_search_px, pixel_side_m
from pano_ops.surfaces.terrain import FlatTerrain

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


class _Match(NamedTuple):
    """An image shows at ``matched`` on the map, once its picture is shifted, what was ``predicted``."""

    shot: Shot
    predicted: Floats
    matched: Floats
    shift: Floats
    jacobian: Floats


def observe_places(shots: Sequence[Shot], overlap: Overlap) -> list[list[Observation]]:
    """Of some texture near each place: none, or the first shot's and then those that match it."""
    crs, places = overlap.crs, overlap.places
    jacobians = {shot.name: shot.jacobian(crs, places) for shot in compress(shots, map(any, overlap.seen.T))}
    searches = [
        _search(list(compress(shots, seen)), place, {name: own[at] for name, own in jacobians.items()})
        for at, (place, seen) in enumerate(zip(places, overlap.seen, strict=True))
    ]
    found, pixels = _run_together(searches, shots, crs), {}
    for shot in shots:
        if own := [(one.predicted, one.matched) for matches in found for one in matches if one.shot is shot]:
            pixels[shot.name] = iter(shot.to_pixel(crs, np.array(own)))
    observed = []
    for matches in found:
        seen = [
            Observation(one.shot.name, matched + one.shift, matched + one.shift - predicted, one.jacobian)
            for one in matches
            for predicted, matched in [next(pixels[one.shot.name])]
        ]
        is_whole = all(np.isfinite(one.pixel + one.residual).all() for one in seen)
        observed.append(seen if len(seen) > 1 and is_whole else [])
    return observed


def _run_together(
    searches: Sequence[Generator[tuple[Shot, Patch], Any, list[_Match]]], shots: Sequence[Shot], crs: str
) -> list[list[_Match]]:
    results: list[list[_Match]] = [[] for _ in searches]
    waiting: dict[str, list[tuple[int, Patch]]] = defaultdict(list)

    def resume(at: int, plane: Array | None) -> None:
        try:
            shot, patch = searches[at].send(plane)
            waiting[shot.name].append((at, patch))
        except StopIteration as end:
            results[at] = end.value

    for at in range(len(searches)):
        resume(at, None)
    while waiting:
        # Every search takes the shots in their order, so the later ones wait for company.
        shot = next(one for one in shots if one.name in waiting)
        numbers, wanted = zip(*waiting.pop(shot.name), strict=True)
        for at, plane in zip(numbers, draw_patches(shot, crs, wanted), strict=True):
            resume(at, patches.detail(plane))
    return results


def _search(
    shots: Sequence[Shot], place: Floats, jacobian: Mapping[str, Floats]
) -> Generator[tuple[Shot, Patch], Array, list[_Match]]:
    first, *others = shots
    others = [shot for shot in others if np.isfinite(jacobian[shot.name]).all()]
    if not (others and np.isfinite(jacobian[first.name]).all()):
        return []
    side_m = max(float(pixel_side_m(jacobian[shot.name])) for shot in (first, *others))
    # Grids lie along the picture, so that a window fits into a thin overlap at its edge.
    east, north = unit(np.linalg.pinv(jacobian[first.name][:, :2])[:, 0].astype(float)) * side_m
    patch = Patch(place, np.array([[east, north], [north, -east]]), _TEXTURE_REACH, np.zeros(2))

    templates, found = {1.0: (yield first, patch)}, []
    for shot in others:
        reach = _search_m(first, shot, jacobian[first.name], jacobian[shot.name]) / side_m
        shift = yield from _rough_shift(patch, first, templates, shot, jacobian[shot.name], reach)
        if shift is not None:
            found.append((shot, shift, (yield shot, patch._replace(shift=shift))))
    at = patches.best_texture(templates[1], [plane for _, _, plane in found]) if found else None
    if at is None:
        return []
    middle = place + patch.axes @ at
    matches = [_Match(first, middle, middle, patch.shift, jacobian[first.name])]
    for shot, shift, plane in found:
        if (offset := patches.refined_offset(templates[1], plane, at)) is not None:
            matches.append(_Match(shot, middle, place + patch.axes @ offset, shift, jacobian[shot.name]))
    return matches


def _search_m(first: Shot, second: Shot, ours: Floats, theirs: Floats) -> float:
    search_px = choose_search_px(first, second)
    side_m = float(max(pixel_side_m(ours), pixel_side_m(theirs)))
    if not isinstance(first.terrain, FlatTerrain):
        return search_px * side_m
    our_lean, their_lean = (np.linalg.pinv(jacobian[:, :2]) @ jacobian[:, 2] for jacobian in (ours, theirs))
    parallax_m = UNKNOWN_RELIEF_M * math.dist(our_lean, their_lean)
    return search_px * side_m + min(parallax_m, _MOST_PARALLAX * min(*first.size, *second.size) * side_m)


def _rough_shift(
    patch: Patch,
    first: Shot,
    templates: dict[float, Array],
    shot: Shot,
    jacobian: Floats,
    reach: float,
) -> Generator[tuple[Shot, Patch], Array, Floats | None]:
    """The pixels by which a picture is off against the first, whose ``templates`` are kept by reduction."""
    shift, trim = np.zeros(2), _TEXTURE_REACH - _TEMPLATE_REACH
    while True:
        factor = 2.0 ** math.ceil(math.log2(max(reach / _WIDEST_SEARCH, 1)))
        grid = patch._replace(axes=patch.axes * factor)
        if factor not in templates:
            templates[factor] = yield first, grid
        area = yield shot, grid._replace(reach=_TEMPLATE_REACH + math.ceil(reach / factor) + 2, shift=shift)
        if (offset := patches.rough_offset(templates[factor][trim:-trim, trim:-trim], area)) is None:
            return None
        shift = shift + jacobian[:, :2] @ grid.axes @ offset
        if factor == 1:
            return shift
        reach = _SEARCH_AFTER_COARSER * factor
