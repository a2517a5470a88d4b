"""Where a job's results go, with its inputs and outputs checked before any work starts."""

import logging
import os
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from pano_ops.errors import InputError, blaming, unknown
from pano_ops.geodesy import crs as crs_
from pano_ops.io.camera_json import claim_camera
from pano_ops.io.images import open_image
from pano_ops.io.maps import SUFFIXES, claim_map
from pano_ops.io.output import Output, spare_inputs
from pano_ops.io.paths import PathLike, distinct_stems, existing, located
from pano_ops.io.points import read_points
from pano_ops.io.presets import read_preset
from pano_ops.io.store import read_stamp
from pano_ops.io.yaml_file import read_yaml
from pano_ops.steps.cameras import camera_for
from pano_ops.steps.ground import Ground
from pano_ops.warp.filters import RESAMPLINGS
from pano_ops.warp.tile import HIDDEN

from .footage_job import FootageJob, FootagePlan
from .job import Frame, Job
from .job_parts import validated

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlannedFrame:
    """``store`` is None where the image is read as it is."""

    settings: Frame
    store: Path | None
    camera: Path


@dataclass(frozen=True)
class Plan:
    """``identity`` marks the outputs as this job's, and survives edits to the file and moving its folder."""

    job: Job
    frames: tuple[PlannedFrame, ...]
    map_path: Path
    identity: str
    overwrite: bool

    @staticmethod
    def of(job_file: PathLike, job: Job, overwrite: bool) -> "Plan":
        target = Path(job.output.path)
        is_file = target.suffix.lower() in SUFFIXES
        if target.suffix.lower() in (".png", ".jpg", ".jpeg", ".jp2", ".gpkg", ".vrt"):
            raise InputError(f"{job_file}: maps are GeoTIFF or zarr. End the output's path in .tif or .zarr.")
        map_path = target if is_file else target / "mosaic.tif"
        folder = map_path.with_name(f"{target.stem}.frames" if is_file else "frames")
        frames = tuple(
            PlannedFrame(
                frame,
                folder / f"{stem}.zarr" if job.ingest and not os.path.isdir(frame.image) else None,
                folder / f"{stem}.camera.json",
            )
            for frame, stem in zip(
                job.settled_frames(), distinct_stems([f.image for f in job.frames]), strict=True
            )
        )
        identity = "job " + os.path.relpath(located(job_file).resolve(), map_path.resolve().parent)
        plan = Plan(job, frames, map_path, identity, overwrite)
        with blaming(located(job_file)):
            plan._check()
        return plan

    @property
    def ground(self) -> Ground:
        return Ground(self.job.dem, self.job.height, self.job.dem_heights, self.job.dem_units)

    def _check(self) -> None:
        ground, output = self.ground, self.job.output
        if not ground.is_given:
            raise InputError(
                "the ground's height is needed. Add `dem: FILE`, or `height: METRES` if it is flat."
            )
        ground.terrain(None)
        if output.resampling not in RESAMPLINGS:
            raise unknown("resampling", output.resampling, RESAMPLINGS)
        if output.hidden not in HIDDEN:
            raise unknown("treatment of hidden ground", output.hidden, HIDDEN)
        if output.crs:
            crs_.horizontal(output.crs)
        elif self.job.crs:
            log.info("The job's crs is that of points and poses. The map's goes under output.")
        spare_inputs(self.map_path, [*(frame.settings.image for frame in self.frames), *(self.job.dem or [])])
        claim_map(self.map_path, output.compress, self.overwrite, self.identity)
        for frame in self.frames:
            settings = frame.settings
            open_image(settings.image)
            if settings.preset:
                read_preset(settings.preset)
            if self.job.adjustment():
                for path in filter(None, (settings.points, settings.poses)):
                    existing(path)
            elif settings.points:
                read_points(settings.points, crs=settings.crs, image=settings.image)
            else:
                camera = camera_for(settings.image, settings.camera, settings.poses, ground, settings.crs)
                ground.terrain(camera.frame.heights)
            claim_camera(frame.camera, self.overwrite, self.identity)
            if frame.store:
                Output.claim(frame.store, self.overwrite, self.identity, read_stamp)


def read_job(path: PathLike) -> Job | FootageJob:
    file, document = located(path), read_yaml(path)
    with blaming(file):
        if not isinstance(document, dict):
            raise InputError(
                "is not a job. Start it with `frames:` and a list of images, or with `footage:`."
            )
        is_footage = "frames" not in document and get_close_matches("footage", map(str, document), cutoff=0.7)
        return (
            validated(FootageJob, document, file.parent)
            if is_footage
            else validated(Job, document, file.parent)
        )


def plan_of(path: PathLike, overwrite: bool) -> Plan | FootagePlan:
    job = read_job(path)
    return (
        FootagePlan.of(path, job, overwrite) if isinstance(job, FootageJob) else Plan.of(path, job, overwrite)
    )
