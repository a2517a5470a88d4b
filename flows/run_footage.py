"""The stages of a footage job."""

from functools import partial

from pano_ops.archive.runner import Runner, patiently
from pano_ops.errors import InputError

from . import footage_work
from .footage_job import FootagePlan
from .outcome import Outcome
from .stages import stage


def run_footage(plan: FootagePlan, runner: Runner) -> Outcome:
    clip, pieces = stage(
        "calibrate and ingest", partial(runner.one, footage_work.prepared, plan, "Ingesting")
    )
    views = range(len(plan.job.output))
    written = stage(
        "dewarp", partial(runner.each, partial(footage_work.dewarped, plan, clip), views, "Writing views")
    )
    for result in written:
        if isinstance(result, InputError):
            raise result
    stage("catalogue", partial(runner.one, partial(footage_work.catalogued, plan), clip, "Cataloguing"))
    patiently(plan.work.keep_only, [*pieces, *(footage_work.view_key(plan, clip, index) for index in views)])
    counts = {"views written": written.count(True), "views reused": written.count(False)}
    return Outcome([output.path for output in plan.job.output], counts, {})
