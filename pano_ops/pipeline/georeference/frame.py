"""Georeferences one frame by itself: from its own points, or on a reference from its rough place."""

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from pano_ops.arrays import Floats, Size
from pano_ops.block.corners import corners_of, search_m, searched_area
from pano_ops.block.frame import Frame
from pano_ops.block.georeference import Basis, Georeference
from pano_ops.block.ground import MARGIN_M, Ground
from pano_ops.block.hand_points import own_points
from pano_ops.block.scan import FEWEST_ALONE
from pano_ops.cameras import Camera, FrameCamera, PanoramicCamera
from pano_ops.errors import InputError, error_context, suppress_errors
from pano_ops.geodesy.area import Area
from pano_ops.io.images.open import open_image
from pano_ops.io.paths import is_folder, located
from pano_ops.io.points.embedded import embedded_points
from pano_ops.io.products.source import Source
from pano_ops.io.stores.joining import Joining, read_joining
from pano_ops.io.usgs.delivery import piece_named
from pano_ops.io.usgs.ids import parse_id
from pano_ops.matching.search.interface import Significance
from pano_ops.orientation.findings import Verdict
from pano_ops.orientation.points import Points
from pano_ops.orientation.report import without_figures
from pano_ops.orientation.uncertainty import lattice
from pano_ops.orientation.verdict import DOUBTFUL, FAILED
from pano_ops.pipeline.georeference.corners import Placement, corner_crs, placements, rough_fit
from pano_ops.pipeline.georeference.not_found import explain_failure
from pano_ops.pipeline.georeference.rough_points import (
    DRAG_SHARE,
    ENOUGH_ALONE,
    POINT_SHARE,
    best_agreement,
    corners_around,
    hold_loosely,
    measure_drag_m,
)
from pano_ops.pipeline.georeference.starts import (
    UNKNOWN_SCALES,
    Elsewhere,
    First,
    RoughPlace,
    Rounds,
    start_at_any_heading,
    start_from_corners,
    start_near,
)
from pano_ops.pipeline.resection.control import with_crs
from pano_ops.pipeline.resection.resector import Resector
from pano_ops.raster.pyramid import Pyramid
from pano_ops.spelling import Setting, spell

log = logging.getLogger(__name__)


def georeference_frame(
    frame: Frame, ground: Ground, reference: Source | None, place: RoughPlace | None = None
) -> Georeference:
    """A survey photograph has a ``place``, from its group."""
    is_dragged = _goes_where_dragged(frame, place)
    rough = frame.edits.place_points if is_dragged else _rough_points(frame, ground, reference)
    if frame.points is not None and rough is None:
        return Georeference()
    if frame.photo and not (place or (rough and len(rough) > 1)):
        raise unplaced(frame, bool(reference))
    if not (frame.has_corners or rough) and embedded_points(frame.image, frame.crs) is not None:
        return Georeference()
    resector, path = Resector.of(frame, ground), located(frame.path) if frame.path else None
    joining = read_joining(path) if path else None
    if rough is not None and frame.points is not None:
        resector = replace(resector, checks=(every := own_points(frame)).take(every.is_check))
    with error_context(frame.path or "the frame"):
        if rough:
            with error_context(rough.source):
                search = _Search.from_points(frame, reference, with_crs(rough, ground), resector, joining)
        else:
            search = _Search(frame, corners_of(frame.scan_name, frame.corners, frame.metadata), reference)
        search = replace(search, place=place, is_dragged=is_dragged)
        resector = replace(resector, ground=ground.near(search.area))
        if reference is None and rough:
            return search.by_points(resector, joining, "no reference is given")
        try:
            if path and not is_folder(path) and piece_named(path.name) and not resector.given:
                seen = search.on_piece(resector, path)
            else:
                seen = search.control(resector, frame, joining)
        except Elsewhere:
            if not rough or len(rough) < 2:
                raise
            seen = Georeference()
    if not rough or len(rough) < 2 or (seen.found and seen.fit and seen.fit.verdict != FAILED):
        return seen
    if not is_dragged and len(rough) >= resector.initialiser.parameter_sets[0].fewest_points:
        return Georeference()
    return search.by_points(resector, joining, "nothing on the reference matches the picture there")


def unplaced(frame: Frame, has_reference: bool) -> InputError:
    if has_reference:
        return InputError(
            f"{frame.path}: is not in the index, and overlaps no frame that is. Add a row for it."
        )
    return InputError(
        f"{frame.path}: a photo index gives no heading, and no ties to other frames in it do. Give a "
        f"{Setting('reference')}, two or three rough points, or the frames that overlap it."
    )


def georeference_near(frame: Frame, camera: Camera, ground: Ground, reference: Source) -> Georeference | None:
    """From a camera that is already within a kilometre or so."""
    from pano_ops.pipeline.rectify import level_under, on_level

    near = ground.under(camera)
    with suppress_errors():  # such as a reference that ends short of it
        resector = replace(Resector.of(frame.of_model(camera.model), ground), ground=near)
        level_m = level_under(camera, near.terrain(None))
        outline = on_level(camera, lattice(camera.size).reshape(-1, 2), level_m)
        area = Area.around(camera.frame.crs, *camera.frame.to_crs(camera.frame.crs, outline)[:2], MARGIN_M)
        rounds = start_near([First(camera, {})], level_m)
        return _match(frame, frame, reference, area, resector, rounds, level_m)[0]
    return None


def _goes_where_dragged(frame: Frame, place: RoughPlace | None) -> bool:
    """Two points say more than a drag, and so does a group that has been found."""
    if not frame.edits.place or (place and place.is_matched):
        return False
    return frame.points is None or (~own_points(frame).is_check).sum() < 2


def _rough_points(frame: Frame, ground: Ground, reference: Source | None) -> Points | None:
    """The frame's points, if they are so few that they only show where to look."""
    if frame.points is None or not (reference or frame.has_corners or frame.photo):
        return None
    own = (every := own_points(frame)).take(~every.is_check)
    if reference and frame.has_corners:
        return own if len(own) < ENOUGH_ALONE else None
    if not 1 < len(own) < FEWEST_ALONE or frame.model not in (None, FrameCamera.model, PanoramicCamera.model):
        return None
    return None if frame.has_camera(ground) else own


@dataclass(frozen=True)
class _Search:
    frame: Frame
    corners: Floats
    reference: Source | None
    rough: Points | None = None
    place: RoughPlace | None = None
    is_dragged: bool = False  # whether the rough points only stand for where it was dragged to

    @staticmethod
    def from_points(
        frame: Frame,
        reference: Source | None,
        rough: Points,
        resector: Resector,
        joining: Joining | None,
    ) -> "_Search":
        """With corners that agree with a few points: its own moved, or new ones if those give no heading."""
        log.info("%s: starting from %d points.", frame.scan_name or "the frame", len(rough))
        crs = corner_crs(frame.preset)
        if len(rough) > 1 and (frame.photo or not frame.has_corners):
            search = _Search(frame, corners_around(rough, resector, crs), reference, rough)
        else:
            search = _Search(
                frame, corners_of(frame.scan_name, frame.corners, frame.metadata), reference, rough
            )
        level = replace(resector, ground=Ground(None, 0.0))  # the DEM may not reach the wrong corners
        agreement = best_agreement(search._placements(level, joining), rough, resector.size)
        return replace(search, corners=agreement.moved(search.corners, crs))

    @property
    def area(self) -> Area | None:
        crs, is_photo = corner_crs(self.frame.preset), bool(self.frame.photo)
        area = searched_area(self.corners, self.frame.search_km, crs, is_photo=is_photo)
        if area and self.place and not (self.place.has_scale or self.rough):
            return replace(area, margin_m=max(UNKNOWN_SCALES) * area.margin_m)
        return area

    def by_points(self, resector: Resector, joining: Joining | None, cause: str) -> Georeference:
        assert self.rough
        first = best_agreement(self._placements(resector, joining), self.rough, resector.size).orientation
        if self.is_dragged:
            reason = (
                f"it lies where it was put by hand, since {cause}. Pick four points or more to improve it."
            )
            camera = (trial := first.trials[0]).camera
            noise_px, datum_m = DRAG_SHARE * min(camera.size), 2 * measure_drag_m(camera)
            fit = resector.resect_roughly(self.rough, trial, noise_px, reason, datum_m)
            return Georeference(Basis.ROUGH_POINTS, fit=fit, approximation=hold_loosely(fit))
        reason = (
            f"this camera rests on {len(self.rough)} rough points, since {cause}. Add more to improve it."
        )
        noise_px = POINT_SHARE * max(first.trials[0].camera.size)
        fit = resector.resect_roughly(self.rough, first.trials[0], noise_px, reason)
        return Georeference(Basis.ROUGH_POINTS, fit=fit)

    def on_piece(self, resector: Resector, piece: Path) -> Georeference:
        """A piece as it was scanned. It is matched without its borders, and the camera is the scan's own."""
        from pano_ops.pipeline.ingest.store import ingest

        if self.reference is None:
            raise InputError(
                f"is one piece of a frame. Give a {Setting('reference')} to find it on, or points."
            )
        with tempfile.TemporaryDirectory(prefix="pano-") as folder:
            ingest(piece, store := Path(folder, "piece.zarr"), stitch=True)
            joining, size = read_joining(store), open_image(store).layout.size
            assert joining
            a_priori = (
                resector.a_priori if resector.a_priori.focal_px else self.frame.a_priori(resector.model, size)
            )
            resector = replace(resector, a_priori=a_priori, doubts=joining.doubts)
            of_store = replace(resector, size=size, checks=None)
            seen = self.control(of_store, replace(self.frame, pixels=store), joining)
        if seen.found is None:
            return seen
        points = replace(seen.found, pixels=joining.on_piece(joining.pieces[0], seen.found.pixels))
        return replace(seen, found=points, fit=resector.resect(points, seen.matching))

    def control(self, resector: Resector, picture: Frame, joining: Joining | None) -> Georeference:
        others = self._placements(resector, joining)
        first = next(others)
        if self.reference is None:
            return self._rough(first, resector, DOUBTFUL, _unchecked(first, self._is_aft))
        if picture.image is None:
            raise InputError(
                f"a reference is matched against the picture itself. Give {Setting('image')} in place of "
                f"{Setting('size')}."
            )
        length_m = float(np.ptp(first.orientations[0].trials[0].measured.points, axis=0).max())
        reach_m = search_m(self.frame.search_km, length_m, is_photo=bool(self.frame.photo))
        rounds = self._rounds(chain([first], others), resector.size, reach_m)
        seen, best = _match(self.frame, picture, self.reference, self.area, resector, rounds, first.level_m)
        if seen:
            return seen
        reason = explain_failure(picture, reach_m, best, is_part=first.is_part)
        return self._rough(first, resector, FAILED, reason)

    def _rounds(self, placements: Iterator[Placement], size: Size, reach_m: float) -> Rounds:
        if not (self.rough or self.frame.photo):
            yield from start_from_corners(placements, reach_m)
            return
        every, place = list(placements), self.place
        level_m = every[0].level_m
        if self.rough and len(self.rough) > 1:  # the points say how the film lies, and where
            yield from start_near(First.each(best_agreement(every, self.rough, size).orientation), level_m)
            if self.is_dragged or self.frame.edits.points:  # someone who saw the reference put it there
                return
        if place and place.is_matched and not self.rough:
            yield from start_near(First.each(every[0].orientations[0]), level_m)
        elif self.frame.photo:
            has_scale = not place or place.has_scale or bool(self.rough and len(self.rough) > 1)
            yield from start_at_any_heading(every[0].orientations, reach_m, has_scale=has_scale)
        else:
            yield from start_from_corners(every, reach_m)

    def _rough(self, placement: Placement, resector: Resector, verdict: Verdict, reason: str) -> Georeference:
        fit = rough_fit(placement.orientations[0].trials[0], resector.a_priori, verdict, reason)
        if verdict == FAILED:
            return Georeference(Basis.NOTHING, fit=without_figures(fit))
        return Georeference(Basis.CORNERS, fit=fit)

    @property
    def _is_aft(self) -> bool:
        return bool((usgs := parse_id(self.frame.scan_name)) and usgs.looks == "aft")

    def _placements(self, resector: Resector, joining: Joining | None) -> Iterator[Placement]:
        return placements(self.corners, resector, self.frame.preset, joining, upside_down=self._is_aft)


def _match(
    frame: Frame,
    picture: Frame,
    given: Source,
    area: Area | None,
    resector: Resector,
    rounds: Rounds,
    level_m: float,
) -> tuple[Georeference | None, Significance | None]:
    """Return the frame with any control, and the figures of the best place, if any could be compared."""
    from pano_ops.block.reference import Reference
    from pano_ops.pipeline.georeference.auto_control import Matcher
    from pano_ops.pipeline.georeference.locating import find_place

    pyramid, reference = Pyramid(picture.open()), Reference.open(given, area, frame.reference_accuracy)
    terrain, surveyed = resector.ground.terrain(None), resector.ground.terrain(None, fill=False)
    if (place := find_place(pyramid, rounds, reference, terrain, level_m)) is None:
        return None, None
    if not place.significance.is_accepted:
        return None, place.significance
    matcher = Matcher(pyramid, reference, terrain, surveyed, resector.initialiser, resector.a_priori)
    if found := matcher.find_control(place):
        with suppress_errors():  # points that no camera fits were not found after all
            points = replace(found[0], source=frame.scan_name or found[0].source)
            fit = resector.resect(points, found[1])
            return Georeference(Basis.REFERENCE, points, found[1], fit), place.significance
    return None, place.significance


def _unchecked(placement: Placement, is_aft: bool) -> str:
    part = " The picture is part of the frame, and may lie anywhere along it." if placement.is_part else ""
    return (
        "this camera rests on the corners alone. Those of a catalogue are a few kilometres off for KH-9 "
        f"and up to tens for CORONA, and the film is only assumed to lie {'south' if is_aft else 'north'} "
        f"side up.{part} Add {spell('reference')}, or points."
    )
