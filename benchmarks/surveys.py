"""How a box of survey photographs grows in time and memory, from its scans and index to its map."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.camera_errors import measure_box
from benchmarks.timing import PANO, Goals, compare_workers, estimate_seconds, timed
from pano_ops.simulate.survey_box import write_box
from pano_ops.simulate.survey_film import Film

SMALL_FILM = Film(px_per_mm=2.5)  # matching works on reduced copies, so larger scans add only their reading


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    goals, costs = Goals(), []
    for runs, each in ((4, 5), (10, 20)):
        with tempfile.TemporaryDirectory() as scratch:
            box = write_box(folder := Path(scratch), runs, each, film=SMALL_FILM)
            estimate_s = estimate_seconds(folder / "job.yaml")
            costs.append(timed([PANO, "run", folder / "job.yaml"]))
            errors = measure_box(box, folder / "out/frames", folder / "dem.tif")
            print(f"{runs * each:4} frames{costs[-1]}")
            compare_workers(folder / "job.yaml", 1, goals)
        goals.at_most("  memory, MB", costs[-1].peak_mb, 2000)
        goals.near("  pano plan's estimate over the time", estimate_s / costs[-1].seconds, 2)
        goals.at_most("  seams at the 95th percentile, px", float(np.percentile(errors.seams_px, 95)), 0.5)
        goals.at_most("  worst error, px", max(own.max() for own in errors.frames_px.values()), 5)
    goals.at_most("Ten times the frames, time", costs[1].seconds / costs[0].seconds, 10)
    goals.settle()


if __name__ == "__main__":
    main()
