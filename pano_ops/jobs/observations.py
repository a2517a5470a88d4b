"""A job's observe stage for the frames that may join a block. Each one's result is saved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pano_ops.cameras.recipe import Prior
from pano_ops.errors import InputError
from pano_ops.fit.points import Points
from pano_ops.fit.remainder import Bending
from pano_ops.fit.report import Fit, Start
from pano_ops.fit.verdict import Matching
from pano_ops.io.cameras.own import camera_from_dict, camera_to_dict
from pano_ops.io.paths import located
from pano_ops.io.sidecars import input_fingerprint
from pano_ops.jobs.context import JobContext
from pano_ops.jobs.frames import (
    SolvedFrame,
    camera_beside_pieces,
    observation_key,
    solved_alone,
    with_own_corners,
)
from pano_ops.jobs.scans import Scan
from pano_ops.jobs.work import NotSaved, key_of
from pano_ops.report.footprints import outline_of
from pano_ops.stages.cameras import sidecar
from pano_ops.stages.frame import Frame
from pano_ops.stages.observe.control import Observed, observe, seeks_control
from pano_ops.stages.solve.alone import fitted_alone


@dataclass(frozen=True)
class BlockFrame:
    """A frame that awaits its block. ``key`` names its observations in the saved work.

    ``outline`` is longitudes and latitudes, if its place is known. That of a frame which ``is_lost`` rests on
    its corners.
    """

    scan: Scan
    frame: Frame
    key: str
    outline: Sequence[Sequence[float]]
    has_sought: bool
    is_lost: bool

    def observed(self, context: JobContext) -> Observed:
        if (record := context.work.record(self.key)) is None:
            raise InputError(
                f"{self.frame.name}: its saved work was removed during this run. Run the job again."
            )
        fit = record["fit"] and _fit_from(record["fit"])
        if not record["points"]:
            frame = self.frame.of_model(fit.camera.model) if record["is_by_points"] else self.frame
            return Observed(frame, fit=fit, is_by_points=record["is_by_points"])
        columns: dict[str, Any] = {
            name: np.array(v) if isinstance(v, list) else v for name, v in record["points"].items()
        }
        found = replace(Points(**columns), skipped=())
        return Observed(self.frame.of_model(fit.camera.model), found, Matching(*record["matching"]), fit)


def observed_for_block(
    context: JobContext, is_asked: bool, scan: Scan, *, saved_only: bool = False
) -> BlockFrame | SolvedFrame:
    """Unless the job ``is_asked`` to adjust, a frame that has its camera keeps it, and is done."""
    frame = (
        with_own_corners(context, scan)
        if context.pictures or scan.frame.points
        else replace(scan.frame, corners=None, metadata=None)
    )
    if not (is_asked or frame.corners or frame.points):
        return solved_alone(context, scan, saved_only=saved_only)
    if beside := not frame.knowledge.camera and camera_beside_pieces(scan.order):
        frame = replace(frame, knowledge=replace(frame.knowledge, camera=str(beside)))
    start = [input_fingerprint(file)] if (file := sidecar(located(scan.order.image))).exists() else []
    key = key_of("observed", observation_key(context, scan, frame), start, is_asked)
    if (record := context.work.record(key)) is None:
        if saved_only:
            raise NotSaved
        context.work.put_record(key, record := _record(context, frame, is_asked))
    if not (is_asked or record["fit"]):
        return solved_alone(context, scan, saved_only=saved_only, pieces=(key,))
    return BlockFrame(scan, frame, key, record["outline"], record["has_sought"], record["is_lost"])


def _record(context: JobContext, frame: Frame, is_asked: bool) -> dict[str, Any]:
    has_sought = seeks_control(frame, context.ground, context.pictures)
    seen = observe(frame, context.ground, context.pictures) if has_sought else Observed(frame)
    is_lost = seen.is_lost
    if frame.points and not (is_asked or seen.fit or frame.has_camera(context.ground)):
        seen = replace(seen, fit=fitted_alone(seen, context.ground))  # which says whom it overlaps
    points = seen.found and {
        name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in vars(seen.found).items()
    }
    return {
        "points": points or None,
        "matching": seen.matching,
        "fit": seen.fit and _fit_record(seen.fit),
        "outline": outline_of(seen.fit.camera, 0.0) if seen.fit else [],
        "has_sought": has_sought,
        "is_lost": is_lost,
        "is_by_points": seen.is_by_points,
    }


def _fit_record(fit: Fit) -> list[Any]:
    start = fit._start and fit._start._replace(priors=dict(fit._start.priors))
    return [camera_to_dict(fit.camera), fit.rms_px, fit.rejected, fit.summary(), start]


def _fit_from(record: Sequence[Any]) -> Fit:
    camera, rms_px, rejected, summary, start = record
    if start:
        priors, bending, expected_px = start
        start = Start(
            {name: Prior(*one) for name, one in priors.items()}, bending and Bending(*bending), expected_px
        )
    return Fit(camera_from_dict(camera), rms_px, tuple(rejected), summary, start)
