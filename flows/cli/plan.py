"""``pano plan``."""

import json
import math
from functools import partial
from typing import TYPE_CHECKING, Any

from pano_ops.errors import InputError

from .. import cluster, console, process
from .options import AsJson, JobFile, Overwrite

if TYPE_CHECKING:
    from pano_ops.footage.plan import FootagePlan

    from ..plan import Plan

_MOST_SHOWN = 50
_WORTH_A_PROCESS = 500  # frames, which take as long to check as it takes to start
_CHECKED_TOGETHER = 100
_LABEL = "Checking frames"


def plan(job: JobFile, as_json: AsJson = False, overwrite: Overwrite = False) -> None:
    """Check every input of a job, and estimate its time, storage and memory. Nothing is written."""
    from ..job_checks import checked_plan, use_keys
    from ..plan import Plan

    planned = checked_plan(job, overwrite, is_trial=True)
    with use_keys(planned):
        figures = _of_frames(planned) if isinstance(planned, Plan) else _of_footage(planned)
    console.say(json.dumps(figures) if as_json else _in_words(figures))
    if problems := figures["problems"]:
        raise InputError(f"{job}: {len(problems):,} of its frames would be set aside. Mend or remove them.")


def _of_frames(plan: "Plan") -> dict[str, Any]:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from pano_ops.block.checks import unlike_the_rest
    from pano_ops.block.index import lacks_row
    from pano_ops.pipeline.estimate import Checked, check_frame, estimate_job
    from pano_ops.runtime.executor import Executor
    from pano_ops.runtime.threads import count_threads

    check, is_remote = (
        partial(check_frame, plan.context, plan.is_adjusted),
        "://" in str(plan.frames[0].image),
    )
    # Checks wait on remote storage, but on a local disk threads would only take turns at Python.
    if not is_remote and (workers := min(len(plan.frames) // _WORTH_A_PROCESS, count_threads())) > 1:
        pool = ProcessPoolExecutor(workers, get_context("spawn"), process.as_worker)
        try:
            results = Executor(pool, is_job=True).attempt(check, plan.frames, _LABEL, _CHECKED_TOGETHER)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    else:
        with cluster.connected("threads", 32 if is_remote else 1):
            results = Executor(is_job=True).attempt(check, plan.frames, _LABEL)
    layouts = {at: one.layout for at, one in enumerate(results) if isinstance(one, Checked) and one.layout}
    places = list(layouts)
    unlike = unlike_the_rest([str(plan.frames[at].image) for at in places], [*layouts.values()])
    for index, problem in unlike.items():
        results[places[index]] = problem
    pairs = zip(plan.frames, results, strict=True)
    problems = {order.name: str(one) for order, one in pairs if isinstance(one, InputError)}
    sound = [one for one in results if isinstance(one, Checked)]
    unlisted = [str(o.image) for o in plan.frames if o.name not in problems and lacks_row(o)]
    return estimate_job(plan.options, plan.output, sound, bool(plan.stereo)) | {
        "problems": problems,
        "unlisted": unlisted,
    }


def _of_footage(plan: "FootagePlan") -> dict[str, Any]:
    from pano_ops.pipeline.duration import Work, estimate_seconds
    from pano_ops.runtime.threads import count_threads

    clip = plan.footage
    pixels = clip.count * math.prod(clip.size)
    stored = pixels * clip.bands * clip.dtype.itemsize if plan.store else 0
    shown = clip.count * sum(math.prod(one.viewport.size or clip.size) for one in plan.views)
    work = Work(copied=2 * stored, decoded=pixels * len(plan.views), encoded=shown)
    return {
        "seconds": estimate_seconds((), work, count_threads()),
        "frames": clip.count,
        "source_px": pixels,
        "files": len(plan.views),
        "stores_bytes": stored,
        "problems": {},
    }


def _spell_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 90 * 60 else f"{seconds / 3600:,.1f} hours"


def _in_words(figures: dict[str, Any]) -> str:
    def size(name: str) -> str:
        count = figures[name]
        return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"

    lines = [f"Frames    {figures['frames']:,}, with {figures['source_px'] / 1e6:,.0f} Mpx"]
    if figures.get("size"):
        lines.append(
            "Map       about {size[0]:,} x {size[1]:,} px, res {res:g}, in {crs}".format_map(figures)
        )
    if "tiles" in figures:
        lines += [
            "Work      about {tiles:,} tiles, into {files:,} file(s)".format_map(figures),
            f"Storage   {size('map_bytes')} of map, {size('stores_bytes')} of stores, "
            f"{size('work_bytes')} of saved tiles",
            f"Memory    {size('process_bytes')} for each process, and {size('thread_bytes')} for each thread",
        ]
    else:
        lines.append(f"Storage   up to {size('stores_bytes')} for the store, and {figures['files']} view(s)")
    lines.append(f"Time      about {_spell_duration(figures['seconds'])} on this machine, for a first run")
    lines += [
        f"No row    {image}: has no place in the index, so only its neighbours can place it."
        for image in figures.get("unlisted", [])[:_MOST_SHOWN]
    ]
    lines += [f"Problem   {why}" for why in list(figures["problems"].values())[:_MOST_SHOWN]]
    return "\n".join(lines)
