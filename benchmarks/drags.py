"""Whether a lone frame of 1936 is found where a drag leaves it, and whether a careless drag misleads.

FOLDER is the reference data, with `tokyo` and `kanto` in it.
"""

import argparse
import cmath
import json
import logging
import math
import tempfile
from pathlib import Path

import numpy as np

import pano_ops
from benchmarks.decades_scene import CRS, MISPLACED, SIDES_M, Case, read_mosaic, write_case, write_hills
from benchmarks.timing import Goals
from flows.plan import Plan, plan_of
from pano_ops.geodesy.crs import WGS84, transform
from pano_ops.pipeline.orient import orient
from pano_ops.runtime.executor import Executor

_DRAGS = {"near": (0.12, 6), "shifted": (0.6, 0), "turned": (0, 35)}  # share of a side off, and degrees
_CORNERS = [0, 7, 63, 56]  # of the true points


def drag(case: Case, off: float, turn_deg: float, random: np.random.Generator) -> Path:
    """Return a job in which the frame has been dragged that far from its true place."""
    x, y = transform(WGS84, CRS, *case.truth[_CORNERS, 2:4].T)
    true, turn = x + 1j * y, cmath.rect(1, math.radians(turn_deg) * random.choice([-1, 1]))
    put = (
        true.mean() + (true - true.mean()) * turn + cmath.rect(off * case.side_m, random.uniform(0, math.tau))
    )
    place = np.column_stack([case.truth[_CORNERS, :2], *transform(CRS, WGS84, put.real, put.imag)]).tolist()
    keys = {"frames": case.scan, "metadata": case.metadata, "reference": case.reference, "dem": case.dem}
    (job := Path(tempfile.mkdtemp(dir=case.scan.parent), "job.yaml")).write_text(
        json.dumps(keys, default=str)
    )
    edits = {"format": "pano-ops edits", "version": 1, "frames": {f"../{case.scan.name}": {"place": place}}}
    job.with_suffix(".edits.json").write_text(json.dumps(edits))
    return job


def match(case: Case, job: Path) -> float | None:
    """Return its median error as a share of its side, or None if it stays where it was put."""
    plan = plan_of(job, False)
    assert isinstance(plan, Plan)
    (frame,) = orient(plan.block(Executor())).oriented
    if "put by hand" in " ".join(frame.accuracy["reasons"]):
        return None
    seen = pano_ops.locate(frame.camera, case.truth[:, :2], dem=case.dem, crs=CRS)[:, :2]
    true = np.column_stack(transform(WGS84, CRS, *case.truth[:, 2:4].T))
    return float(np.median(np.linalg.norm(seen - true, axis=1))) / case.side_m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", type=int, default=15)
    arguments, goals = parser.parse_args(), Goals()
    logging.disable()
    data, errors = arguments.folder.resolve(), {name: list[float]() for name in _DRAGS}
    mosaic, reference = read_mosaic(data / "tokyo/1936.tif"), data / "kanto/sentinel2_june.tif"
    with tempfile.TemporaryDirectory() as scratch:
        hills, random = write_hills(Path(scratch, "dem.tif")), np.random.default_rng(0)
        for seed in range(arguments.cases):
            case = write_case(Path(scratch), mosaic, hills, SIDES_M[seed % 3], reference, seed)
            for name, (off, turn_deg) in _DRAGS.items():
                error = match(case, drag(case, off, turn_deg, random))
                errors[name] += [] if error is None else [error]
                said = "as put" if error is None else f"{error * case.side_m:.0f} m"
                print(f"{case.name}{case.side_m:6.0f} m {name:8}{said}", flush=True)
    for name, own in errors.items():
        print(f"{name}: {len(own)} of {arguments.cases} matched")
        goals.at_most("  misplaced", sum(error > MISPLACED for error in own), 0)
    goals.settle()


if __name__ == "__main__":
    main()
