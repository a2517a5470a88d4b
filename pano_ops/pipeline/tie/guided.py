"""Precise tie points, matched on the ground through cameras that are nearly right."""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from pano_ops.arrays import Mask, stack, unit
from pano_ops.cameras import Camera
from pano_ops.errors import InputError
from pano_ops.matching.neighbours import agreeing
from pano_ops.orientation.points import Tie
from pano_ops.pipeline.tie.overlaps import Shot, drop_repeats, find_overlaps, pixel_side_m
from pano_ops.pipeline.tie.patches import UNKNOWN_RELIEF_M, Observation, observe_places
from pano_ops.pipeline.tie.stored import TieStore
from pano_ops.raster.pyramid import PixelSource, Pyramid
from pano_ops.runtime.executor import current_executor
from pano_ops.runtime.threads import map_threads
from pano_ops.surfaces.terrain import FlatTerrain, Terrain

_PLACES_PER_TASK, _TASKS_TOGETHER = 32, 4
_SLACK_PX = 0.5
_LEAST_DEM_DOUBT_M = 5.0


def match_ties(
    sources: Mapping[str, PixelSource],
    cameras: Mapping[str, Camera],
    terrain_of: Callable[[Camera], Terrain],
    *,
    search_px: Mapping[str, float],
    per_overlap: int = 120,
    settled: Collection[str] = (),
    store: TieStore | None = None,
) -> list[Tie]:
    """Ties between the images that have cameras, which may disagree by ``search_px`` of the coarser one.

    That is given for each image, so that one rough camera does not slow the search in all.
    Over flat terrain the search is widened for the parallax of hills. Overlaps between two
    ``settled`` images are passed over, and those that the ``store`` holds are not matched again.
    """
    for own in search_px.values():
        if not (0 < own < math.inf and per_overlap > 0):
            raise InputError(
                f"the search is {own:g} px, for {per_overlap} ties an overlap. Give numbers above zero."
            )
    shots = [
        Shot(name, Pyramid(source), cameras[name], terrain_of(cameras[name]), search_px[name])
        for name, source in sources.items()
        if name in cameras
    ]
    is_wanted = any(shot.name not in settled for shot in shots)
    overlaps = find_overlaps(shots, per_overlap, "Finding overlaps") if is_wanted else []
    overlaps = [one for one in overlaps if any(shots[at].name not in settled for at in one.shots[:2])]
    members = [[shots[at] for at in overlap.shots] for overlap in overlaps]
    held = map_threads(lambda pair: store and store.load(*pair), zip(members, overlaps, strict=True))
    ties: list[list[Tie]] = [own or [] for own in held]
    new, owners, tasks = [at for at, own in enumerate(held) if own is None], [], []
    for at, overlap in enumerate(drop_repeats(overlaps)):
        if held[at] is None and len(places := overlap.places):
            # Places that follow one another share blocks of the images.
            order = np.argsort(places[:, np.argmax(np.ptp(places, axis=0))], kind="stable")
            for start in range(0, len(order), _PLACES_PER_TASK):
                owners.append(at)
                tasks.append(
                    partial(observe_places, members[at], overlap.take(order[start:][:_PLACES_PER_TASK]))
                )
    results = current_executor().map(operator.call, tasks, "Matching ties", _TASKS_TOGETHER)
    found = [(at, tie) for at, own in zip(owners, results, strict=True) for tie in own if tie]
    confirmed = _confirm([tie for _, tie in found], {shot.name: shot.terrain for shot in shots})
    for (at, _), tie in zip(found, confirmed, strict=True):
        ties[at] += [{one.name: tuple(one.pixel.tolist()) for one in tie}] * (len(tie) > 1)
    if store:
        map_threads(lambda at: store.save(members[at], overlaps[at], ties[at]), new)
    return [tie for own in ties for tie in own]


def _confirm(ties: list[list[Observation]], terrains: Mapping[str, Terrain]) -> list[list[Observation]]:
    """Drop each observation whose match to its tie's first disagrees with those around it."""
    pairs: dict[tuple[str, str], list[tuple[int, Observation, Observation]]] = {}
    for number, tie in enumerate(ties):
        for ours, theirs in combinations(sorted(tie, key=lambda one: one.name), 2):
            pairs.setdefault((ours.name, theirs.name), []).append((number, ours, theirs))
    doubted = set()
    for names, matches in pairs.items():
        numbers, firsts, seconds = zip(*matches, strict=True)
        for row in np.flatnonzero(~_consistent(firsts, seconds, terrains[names[0]])):
            if (reference := ties[numbers[row]][0].name) in names:
                doubted |= {(numbers[row], name) for name in names if name != reference}
    return [[one for one in tie if (number, one.name) not in doubted] for number, tie in enumerate(ties)]


def _consistent(firsts: Sequence[Observation], seconds: Sequence[Observation], terrain: Terrain) -> Mask:
    """Wrong heights move a match along the epipolar line only, so it has less room across."""
    ours, theirs = (np.array([one.jacobian for one in side]) for side in (firsts, seconds))
    transfer = theirs[..., :2] @ np.linalg.pinv(ours[..., :2])
    our_residuals, their_residuals = (np.array([one.residual for one in side]) for side in (firsts, seconds))
    residuals = their_residuals - np.einsum("nij,nj->ni", transfer, our_residuals)
    parallax = theirs[..., 2] - np.einsum("nij,nj->ni", transfer, ours[..., 2])
    is_flat = isinstance(terrain, FlatTerrain)
    doubt_m = UNKNOWN_RELIEF_M / 4 if is_flat else max(terrain.cell_m / 4, _LEAST_DEM_DOUBT_M)
    room = doubt_m * np.linalg.norm(parallax, axis=1)
    slack = _SLACK_PX * np.maximum(pixel_side_m(ours) / pixel_side_m(theirs), 1)
    places = np.array([one.pixel for one in firsts])
    if room.min() < 0.01 * _SLACK_PX:  # from one viewpoint there is no such line
        return agreeing(places, residuals, (slack + room)[:, None])
    (col, row), (along_col, along_row) = residuals.T, unit(parallax).T
    turned = stack(col * along_col + row * along_row, row * along_col - col * along_row)
    return agreeing(places, turned, stack(slack + room, slack))
