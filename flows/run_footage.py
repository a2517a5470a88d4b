"""The tasks of a footage job."""

from . import prefect_setup  # noqa: F401

# isort: split
from pano_ops.steps.footage import ingest_footage
from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

import pano_ops

from .footage_job import FootagePlan


def run_footage(plan: FootagePlan) -> list[str]:
    quoted: FootagePlan = quote(plan)  # type: ignore[assignment]
    if plan.job.fisheye:
        _calibrate(quoted)
    source = _ingest(quoted) if plan.store else plan.job.footage
    return [_dewarp(quoted, source, index) for index in range(len(plan.job.output))]


@task(name="calibrate", cache_policy=NO_CACHE)
def _calibrate(plan: FootagePlan) -> None:
    assert plan.job.fisheye
    fit = pano_ops.calibrate_fisheye(plan.job.footage, **plan.job.fisheye.model_dump())
    pano_ops.write_camera(fit, plan.camera, overwrite=plan.overwrite, job=plan.identity)


@task(name="ingest footage", cache_policy=NO_CACHE)
def _ingest(plan: FootagePlan) -> str:
    assert plan.store
    ingest_footage(
        plan.job.footage, plan.store, fps=plan.job.fps, overwrite=plan.overwrite, job=plan.identity
    )
    return str(plan.store)


@task(name="dewarp and write", task_run_name="dewarp view {index}", cache_policy=NO_CACHE)
def _dewarp(plan: FootagePlan, source: str, index: int) -> str:
    output = plan.job.output[index]
    path = pano_ops.write_dewarped(
        source,
        plan.camera,
        output.viewport(),
        output.path,
        resampling=output.resampling,
        fps=None if plan.store else plan.job.fps,
        encoder_preset=output.encoder_preset,
        crf=output.crf,
        overwrite=plan.overwrite,
        job=plan.identity,
    )
    return str(path)
