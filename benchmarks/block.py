"""``pano adjust`` from start to exit, on a block of 1,000 images and on a tenth of that."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.block_scene import write_survey
from benchmarks.timing import PANO, timed

_MOST_SECONDS, _MOST_MB, _MOST_PX = 120, 4000, 0.45


def main() -> None:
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
        size = f"{images:5} images,{200 * images:7} ties,{survey.measurements:7} measurements"
        print(f"{size}:{cost.seconds:6.1f} s,{cost.peak_mb:5.0f} MB, residual {rms_px:.2f} px", flush=True)
        if cost.seconds > _MOST_SECONDS or cost.peak_mb > _MOST_MB or rms_px > _MOST_PX:
            sys.exit(f"Short of the goal: {_MOST_SECONDS} s, {_MOST_MB} MB and {_MOST_PX} px.")


if __name__ == "__main__":
    main()
