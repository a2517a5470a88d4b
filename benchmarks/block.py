"""``pano adjust`` from start to exit, on a block of 1,000 images and on a tenth of that."""

import json
import tempfile
from pathlib import Path

from benchmarks.block_scene import write_survey
from benchmarks.timing import PANO, Goals, timed


def main() -> None:
    goals = Goals()
    for images in (100, 1000):
        with tempfile.TemporaryDirectory() as scratch:
            survey, out = write_survey(Path(scratch), images, 200 * images), Path(scratch, "out")
            files: list[str | Path] = [
                "--points",
                survey.points,
                "--camera",
                survey.camera,
                "--poses",
                survey.poses,
            ]
            cost = timed([PANO, "adjust", *survey.names, *files, "-o", out])
            rms_px = json.loads((out / "adjustment.json").read_text())["rms_px"]
        print(f"{images} images, {200 * images} ties, {survey.measurements} measurements")
        goals.at_most("  time, s", cost.seconds, 120)
        goals.at_most("  memory, MB", cost.peak_mb, 4000)
        goals.at_most("  residual, px", rms_px, 0.45)
    goals.settle()


if __name__ == "__main__":
    main()
