"""The matcher for film decades from its reference: which resolutions it tries, and what it accepts.

`python -m benchmarks.decades` measures what the limits here let through.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import islice

import numpy as np

from pano_ops.matching.search.correlation import steps_for
from pano_ops.matching.search.fields import FINER, BasemapFields, picture_fields
from pano_ops.matching.search.interface import Basemap, Location, Picture, RoughPose, Significance
from pano_ops.matching.search.level import Level, Weighed, sections_of

# Cells and pixels across the picture's shorter side. Villages show best in the first, and cities in the last.
_LEVELS = ((48, 144), (64, 320), (80, 1000))
_OVERSAMPLING = 2.8  # a gradient is three pixels wide, so it sees the finest lines only if they are enlarged
_MOST_WORK = 3e8  # cells that one level correlates: some seconds
_FEWEST_CELLS = 20
_LEAST_SCORE, _LEAST_RATIO, _LEAST_CHECK = 22.0, 1.6, 3.0
_BEYOND_DOUBT = 1.5  # times each of those, which ends the search early


def locate(picture: Picture, basemap: Basemap, rounds: Iterable[Sequence[RoughPose]]) -> Location | None:
    """A `Locator`."""
    ours, weighed = cache(partial(picture_fields, picture)), list[Weighed]()
    theirs, best = cache(partial(BasemapFields, basemap)), None
    is_sweep = len(sections_of(picture.box.shape)) > 1
    for number, poses in enumerate(rounds):
        # A sweep's finest level costs most of the time, so only its likeliest poses get that.
        levels = islice(_levels(picture, basemap, poses), len(_LEVELS) - bool(is_sweep and number))
        for shape, cell_m, pooling in levels:
            weighed += Level(picture, ours(shape, pooling), basemap, theirs(cell_m, pooling)).search(poses)
            if (best := _best(weighed)) and _passes(*best.significance[:3], _BEYOND_DOUBT):
                return best
        if best and best.significance.is_accepted:
            break
    return best


def _best(weighed: Sequence[Weighed]) -> Location | None:
    if not weighed:
        return None
    best = max(weighed, key=lambda one: one.score)
    rival = max((one.score for one in weighed if one.differs_from(best)), default=0.0)
    is_accepted = _passes(best.score, rival, best.check)
    is_ambiguous = not is_accepted and _passes(rival, 0, best.check, _BEYOND_DOUBT)
    significance = Significance(best.score, rival, best.check, is_accepted, is_ambiguous)
    return Location(
        significance, best.pose, best.pixels[best.sure], best.places[best.sure], best.cell_m / FINER
    )


def _passes(score: float, rival: float, check: float, margin: float = 1.0) -> bool:
    return score >= margin * max(_LEAST_SCORE, _LEAST_RATIO * rival) and check >= margin * _LEAST_CHECK


def _levels(
    picture: Picture, basemap: Basemap, poses: Sequence[RoughPose]
) -> Iterator[tuple[tuple[int, int], float, float]]:
    """The picture's shape in cells, their size on the ground, and their size in pixels; coarse to fine."""
    box = picture.box
    sizes = [size for pose in poses if math.isfinite(size := _pixel_m(picture, pose))]
    if not sizes:
        return
    short_m = min(box.shape) * float(np.median(sizes))
    most_pixels = min(short_m / basemap.res_m * _OVERSAMPLING, min(box.shape))
    last = 0.0
    for cells, pixels in _LEVELS:
        across = most_pixels if most_pixels < 1.4 * pixels else pixels
        count = min(cells, across / FINER)
        count *= min(_MOST_WORK / _work(box.shape, count, short_m, poses), 1) ** 0.25
        count = max(round(count), _FEWEST_CELLS)
        if across > last:
            rows, cols = (round(side * count / min(box.shape)) for side in box.shape)
            # Rounded, so that the next round finds the reference's fields made.
            cell_m = 2 ** (round(8 * math.log2(short_m / count)) / 8)
            yield (rows, cols), cell_m, max(round(2 * across / count) / 2, FINER)
        last = across


def _pixel_m(picture: Picture, pose: RoughPose) -> float:
    box = picture.box
    middle = complex(box.left + box.right, box.top + box.bottom) / 2
    here, right, down = pose.cast(middle + np.array([0, 1, 1j]))[0]
    return math.sqrt(abs(((right - here).conjugate() * (down - here)).imag))


def _work(box: tuple[int, int], cells: float, short_m: float, poses: Sequence[RoughPose]) -> float:
    rows, cols = (max(round(side * cells / min(box)), 1) for side in box)
    sections, work = sections_of((rows, cols)), 0.0
    for pose in poses:
        turns, scales = steps_for(sections[0].shape, pose.turn_rad, pose.zoom)
        spans = 1.1 * np.array(sections[0].shape) + 2 * pose.reach_m * cells / short_m
        work += len(sections) * len(turns) * len(scales) * spans.prod()
    return work
