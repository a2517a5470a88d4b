"""The Prefect flow behind ``pano run``. Tasks hand each other paths, never pixels."""

import logging
from pathlib import Path
from typing import Any

from . import prefect_setup  # noqa: F401

# isort: split
from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

import pano_ops
from pano_ops.io.adjustment import write_adjustment
from pano_ops.steps.cameras import camera_for

from . import fit_text
from .block_command import refuse_left_out
from .footage_job import FootagePlan
from .plan import Plan, PlannedFrame, plan_of
from .run_footage import run_footage

log = logging.getLogger(__name__)


@flow(name="pano-run", persist_result=False)
def run_job(job: str, overwrite: bool = False) -> list[str]:
    """Make what a job file describes, and return the paths of its map or views."""
    plan = plan_of(job, overwrite)
    if isinstance(plan, FootagePlan):
        return run_footage(plan)
    # Unquoted, the plan would be searched and copied for every task.
    quoted: Plan = quote(plan)  # type: ignore[assignment]
    # Fits come first: they are quick, and where most mistakes show.
    if plan.job.adjustment():
        cameras = _adjust(quoted)
    else:
        cameras = [_fit(quoted, index, frame.camera.name) for index, frame in enumerate(plan.frames)]
    images = [
        _ingest(quoted, index, Path(frame.settings.image).name) for index, frame in enumerate(plan.frames)
    ]
    return [_warp_and_write(quoted, images, cameras)]


@task(name="fit", task_run_name="fit {label}", cache_policy=NO_CACHE)
def _fit(plan: Plan, index: int, label: str) -> str:
    frame: PlannedFrame = plan.frames[index]
    settings, job = frame.settings, plan.job
    result: pano_ops.Fit | pano_ops.Camera
    if settings.points:
        result = pano_ops.fit_camera(
            settings.points,
            image=settings.image,
            model=settings.model,
            preset=settings.preset,
            pixel_size=settings.pixel_size,
            focal_length=settings.focal_length,
            camera=settings.camera,
            priors=settings.priors,
            crs=settings.crs,
            dem=job.dem,
            height=job.height,
            dem_heights=job.dem_heights,
            dem_units=job.dem_units,
        )
        log.info("%s: %s.", Path(settings.image).name, fit_text.headline(result.summary()))
    else:
        result = camera_for(settings.image, settings.camera, settings.poses, plan.ground, settings.crs)
    return str(pano_ops.write_camera(result, frame.camera, overwrite=plan.overwrite, job=plan.identity))


@task(name="adjust", cache_policy=NO_CACHE)
def _adjust(plan: Plan) -> list[str]:
    job, frames, options = plan.job, [frame.settings for frame in plan.frames], plan.job.adjustment()
    assert options
    each: dict[str, Any] = {
        key: [getattr(frame, key) for frame in frames]
        for key in ("poses", "model", "preset", "pixel_size", "focal_length")
    }
    result = pano_ops.adjust(
        [frame.image for frame in frames],
        [frame.points for frame in frames],
        cameras=[frame.camera for frame in frames],
        priors=job.priors,
        crs=job.crs,
        dem=job.dem,
        height=job.height,
        dem_heights=job.dem_heights,
        dem_units=job.dem_units,
        **each | options.model_dump(),
    )
    write_adjustment(result, plan.frames[0].camera.parent, overwrite=plan.overwrite, job=plan.identity)
    log.info("Adjusted %s.", fit_text.block_headline(result.summary()))
    refuse_left_out(result)
    return [str(frame.camera) for frame in plan.frames]


@task(name="ingest", task_run_name="ingest {label}", cache_policy=NO_CACHE)
def _ingest(plan: Plan, index: int, label: str) -> str:
    frame = plan.frames[index]
    if frame.store is None:
        return frame.settings.image
    pano_ops.ingest(
        frame.settings.image, frame.store, nodata=plan.job.nodata, overwrite=plan.overwrite, job=plan.identity
    )
    return str(frame.store)


@task(name="warp and write", cache_policy=NO_CACHE)
def _warp_and_write(plan: Plan, images: list[str], cameras: list[str]) -> str:
    job, output = plan.job, plan.job.output
    mosaic = pano_ops.ortho(
        images,
        cameras,
        dem=job.dem,
        height=job.height,
        trim=job.trim,
        nodata=None if job.ingest else job.nodata,
        dem_heights=job.dem_heights,
        dem_units=job.dem_units,
        **output.model_dump(exclude={"path", "compress"}),
    )
    return str(
        pano_ops.write_map(
            mosaic, plan.map_path, compress=output.compress, overwrite=plan.overwrite, job=plan.identity
        )
    )
