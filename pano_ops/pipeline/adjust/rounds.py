"""A block's rounds of matching and adjusting, in which placed frames carry those that are not."""

import logging
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pano_ops import progress
from pano_ops.arrays import Floats
from pano_ops.block.block import Pair
from pano_ops.block.context import Context
from pano_ops.block.georeference import Basis
from pano_ops.block.ground import Ground
from pano_ops.cameras import Camera
from pano_ops.geodesy.area import Area
from pano_ops.geodesy.frames import converted
from pano_ops.orientation.adjustment import CELLS_ALIKE, adjust_bundle
from pano_ops.orientation.bundle import Bundle, Member
from pano_ops.orientation.bundle_deformation import add_deformations, correct_deformations
from pano_ops.orientation.bundle_start import predict_cameras, start_cameras
from pano_ops.orientation.points import Points, Tie, tie_points
from pano_ops.orientation.solved import Solved
from pano_ops.orientation.uncertainty import lattice
from pano_ops.orientation.verdict import Matching
from pano_ops.pipeline.adjust.observations import with_points
from pano_ops.pipeline.adjust.placed import Placed
from pano_ops.pipeline.georeference.frame import georeference_near
from pano_ops.pipeline.rectify import ground_pixel_m, on_level
from pano_ops.pipeline.tie.stage import key_of_picture, match_frames
from pano_ops.raster.pyramid import PixelSource
from pano_ops.raster.reversed import Reversed
from pano_ops.runtime.executor import Results, current_executor
from pano_ops.surfaces.terrain import Terrain

log = logging.getLogger(__name__)

_ROUGH_SEARCH_PX, _SEARCH_PX = 60.0, 6.0  # through first cameras, and through adjusted ones
_TIMES_SEEDS = 10  # their RMS: the search through cameras that the tie stage's matches have adjusted
_GUESS_M = 1500.0  # how far off a camera may be that only its pass predicts
# In an overlap. Fewer do where a reference holds each frame, or where each has many neighbours.
_TIES, _TIES_WITH_CONTROL, _TIES_ON_BENT_FILM = 120, 64, 160


@dataclass
class Rounds:
    """``zooms`` take each image's pixels to its camera's. ``ties`` are the precise ones that were found."""

    bundle: Bundle
    placed: Sequence[Placed]
    matches: Mapping[Pair, Floats]
    sources: Mapping[str, PixelSource]
    zooms: Floats
    context: Context
    results: Results
    ties: list[Tie] = field(default_factory=list)
    _seeded: Mapping[str, float] = field(default_factory=dict)
    _matched_late: dict[int, Matching] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ground, self.bundle = self.context.ground, _allow_for_datum(self.bundle)
        # Frames with control of their own from the reference. They are near enough for one round.
        self._sure = {one.frame.name for one in self.placed if one.georeference.basis == Basis.REFERENCE}

    def without_matching(self) -> Solved:
        return _solved(add_deformations(self._started(self.bundle)))

    def with_found_ties(self) -> Solved:
        current, sure = self._first_cameras(), self._sure
        self.ties = self._match(current, ["first"], self._search_px)
        solved = self._adjust(current)
        if rough := [member for member in solved.bundle.members if member.name not in sure and member.camera]:
            if self._narrowed(solved.bundle, rough):
                solved = self._adjust(solved.bundle)
            if found := self._match(solved.bundle, ["second", "first"], settled=sure):
                parts = ({name: pixel for name, pixel in tie.items() if name in sure} for tie in self.ties)
                self.ties = [*(tie for tie in parts if len(tie) > 1), *found]
                solved = self._adjust(solved.bundle)
        return self._correct_deformations(solved)

    def _adjust(self, current: Bundle) -> Solved:
        return _solved(self._with(current, tie_points("match", self.ties)) if self.ties else current)

    def _correct_deformations(self, solved: Solved) -> Solved:
        """Bent film takes more ties to follow, and they match better once most of the bend is out."""
        for is_first in (True, False, False):
            if (bundle := correct_deformations(solved)) is None:
                break
            if is_first and (found := self._match(bundle, ["bent"], count=_TIES_ON_BENT_FILM)):
                self.ties = found
                bundle = self._with(bundle, tie_points("match", found))
            solved = _solved(bundle)
        return solved

    def _first_cameras(self) -> Bundle:
        """The tie stage's matches start the frames that have no camera, or only that of their group."""
        from pano_ops.pipeline.tie.tracks import join_tracks  # SciPy is slow to load

        bundle, matches = self._started(predict_cameras(self._started(self.bundle))), dict(self.matches)
        wanted = {member.name for member in bundle.members if member.camera is None}
        if untied := wanted.difference(*matches):
            frames = [(one.scan, one.frame) for one in self.placed]
            matches |= match_frames(self.context, frames, untied, current_executor(), self.results)
        wanted |= {one.frame.name for one in self.placed if one.georeference.approximation}
        if ties := join_tracks({pair: own for pair, own in matches.items() if wanted.intersection(pair)}):
            bundle = self._started(self._with(bundle, tie_points("seed", ties)))
        bundle = add_deformations(bundle)
        is_rough = any(
            one.camera and not (one.name in self._sure or one.is_guessed) for one in bundle.members
        )
        if not is_rough:
            return bundle
        solved = _solved(bundle)
        self._seeded = _measure_agreement(
            solved, {one.frame.name for one in self.placed if one.georeference.approximation}
        )
        return solved.bundle

    def _search_px(self, member: Member) -> float:
        if member.name in self._seeded:
            return float(np.clip(_TIMES_SEEDS * self._seeded[member.name], 2 * _SEARCH_PX, _ROUGH_SEARCH_PX))
        if member.is_guessed and member.camera:
            return max(_GUESS_M / ground_pixel_m(member.camera, 0.0), _ROUGH_SEARCH_PX)
        return (
            max(1.5 * member.expected_px, 2 * _SEARCH_PX) if member.name in self._sure else _ROUGH_SEARCH_PX
        )

    def _match(
        self,
        bundle: Bundle,
        steps: Sequence[str],
        search_px: Callable[[Member], float] = lambda _: _SEARCH_PX,
        settled: Collection[str] = (),
        count: int = 0,
    ) -> list[Tie]:
        from pano_ops.pipeline.tie.guided import match_ties
        from pano_ops.pipeline.tie.stored import TieStore

        cameras = {member.name: member.camera for member in bundle.members if member.camera}
        level = self.ground if self.ground.is_given else Ground(None, _level_m(bundle))

        def terrain_of(camera: Camera) -> Terrain:
            return level.under(camera).terrain(camera.frame.heights or bundle.frame.heights)

        sources = {name: self.sources[name] for name in cameras}
        is_held = self._seeded or any(member.matching for member in bundle.members)
        count = count or (_TIES_WITH_CONTROL if is_held else _TIES)
        least_px = 0 if self.ground.dem else _ROUGH_SEARCH_PX
        reaches = {one.name: max(search_px(one), least_px) for one in bundle.members if one.camera}
        pictures = {
            one.frame.name: key_of_picture(one.scan, one.frame)
            + "-" * isinstance(sources[one.frame.name], Reversed)
            for one in self.placed
            if one.frame.name in sources
        }
        store = TieStore(self.results, pictures, [(step, count, self.context.ground_key) for step in steps])
        return match_ties(
            sources, cameras, terrain_of, search_px=reaches, per_overlap=count, settled=settled, store=store
        )

    def _narrowed(self, current: Bundle, rough: Sequence[Member]) -> bool:
        """Frames that the wide search missed are sought again, just where their neighbours put them."""
        names = [member.name for member in current.members]
        for member in rough:
            at = names.index(member.name)
            one, reference = self.placed[at], self.context.reference
            if not (reference and member.camera and one.georeference.is_rough):
                continue
            seen = georeference_near(one.frame, member.camera, self.ground, reference)
            if seen and seen.found and seen.matching:
                log.info("%s: found on the reference from its neighbours.", member.name)
                self.bundle = with_points(
                    self.bundle, seen.found, names, self.zooms, self.ground, at, is_found=True
                ).bundle
                self._matched_late[at] = seen.matching
        return bool(self._matched_late)

    def _with(self, current: Bundle, ties: Points) -> Bundle:
        """The points that were given, and these ties, with the ``current`` cameras."""
        base = replace(self.bundle, members=current.members, terrain=current.terrain)
        base = base.with_members(
            {at: replace(base.members[at], matching=late) for at, late in self._matched_late.items()}
        )
        return (
            with_points(base, ties, list(self.sources), self.zooms, self.ground).bundle if len(ties) else base
        )

    def _started(self, bundle: Bundle) -> Bundle:
        """Cameras that are found here may see more of a tiled DEM than their control did."""
        bundle = start_cameras(bundle)
        cameras = [member.camera for member in bundle.members if member.camera]
        if not (self.ground.dem and cameras):
            return bundle
        near = self.ground.near(Area.holding([self.ground.under(camera).area for camera in cameras]))
        return replace(bundle, terrain=near.terrain(bundle.frame.heights, fill=False))


def _allow_for_datum(bundle: Bundle) -> Bundle:
    """Hold the ties as loosely as the DEM changes over the block's error, or it would chase other hills."""
    rough = [(one.camera, one.datum_m) for one in bundle.members if one.camera and one.datum_m]
    if not rough or bundle.terrain is None:
        return bundle
    changes = []
    for camera, datum_m in rough:
        points = converted(
            on_level(camera, lattice(camera.size).reshape(-1, 2), 0.0), camera.frame, bundle.frame
        )
        step_m = min(datum_m / 2, np.ptp(points[np.isfinite(points[:, 0]), :2], axis=0).min())
        # That error is the same all along the step, so the ties within it count as one.
        crowd, here = max(step_m / (CELLS_ALIKE * bundle.terrain.cell_m), 1), bundle.terrain_under(points)
        changes += [crowd * (bundle.terrain_under(points + step_m * way) - here) for way in np.eye(3)[:2]]
    known = (every := np.concatenate(changes))[np.isfinite(every)]
    return replace(
        bundle, terrain_sigma_m=math.hypot(bundle.terrain_sigma_m, known.std() if known.size else 0)
    )


def _measure_agreement(solved: Solved, names: Collection[str]) -> dict[str, float]:
    """Return the RMS in pixels of the ties of these frames. A sweep's thin overlaps say too little of it."""
    bundle = solved.bundle
    squares, is_tie = (
        np.sum(bundle.residuals(solved.points) ** 2, axis=1),
        solved.used & bundle.is_tie[bundle.point],
    )
    return {
        member.name: float(np.sqrt(squares[own].mean()))
        for member, rows in zip(bundle.members, bundle.rows, strict=True)
        if member.name in names
        and member.camera
        and not member.camera._is_sweep
        and len(own := rows[is_tie[rows]])
    }


def _level_m(bundle: Bundle) -> float:
    heights = bundle.located(~bundle.is_check[bundle.point])[:, 2]
    return float(np.nanmedian(heights)) if np.isfinite(heights).any() else 0.0


def _solved(bundle: Bundle) -> Solved:
    progress.report("Adjusting", 0)
    with np.errstate(all="ignore"):
        solved = adjust_bundle(bundle)
    progress.report("Adjusting", 1)
    return solved
