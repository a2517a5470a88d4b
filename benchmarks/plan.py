"""The time that ``pano plan`` foresees for each kind of job, beside the time that ``pano run`` takes."""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.archive import write_archive
from benchmarks.timing import PANO, Goals, copy_job, estimate_seconds, timed
from benchmarks.video import write_clip
from pano_ops.simulate.optics import Fisheye
from pano_ops.simulate.stereo_pair import write_pair
from pano_ops.simulate.yard import STREET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of reference data")
    parser.add_argument("jobs", nargs="*", help="only those whose names hold one of these words")
    arguments, goals = parser.parse_args(), Goals()
    jobs: dict[str, Callable[[Path], Path]] = {
        **{f"tutorial {kind}": partial(_write_tutorial, kind) for kind in ("pass", "survey", "stereo")},
        **{
            f"tokyo {name}": partial(_write_tokyo, arguments.data, f"tokyo/{name}")
            for name in ("nakano", "piece", "box")
        },
        "given cameras": partial(write_archive, count=16, side=8192),
        "stereo at 7 microns": _write_stereo,
        "footage": partial(_write_footage, {}, {}),
        "footage, no store": partial(_write_footage, {"ingest": False}, {}),
        "footage, ultrafast": partial(_write_footage, {"ingest": False}, {"encoder_preset": "ultrafast"}),
    }
    for name, write in jobs.items():
        if any(word in name for word in arguments.jobs or [""]):
            with tempfile.TemporaryDirectory() as scratch:
                estimate_s, cost = estimate_seconds(job := write(Path(scratch))), timed([PANO, "run", job])
            goals.near(f"{name:24}{estimate_s:5.0f} s over {cost.seconds:4.0f}", estimate_s / cost.seconds, 2)
    goals.settle()


def _write_tutorial(kind: str, folder: Path) -> Path:
    timed([PANO, "demo", folder, "--practice", kind])
    return folder / "job.yaml"


def _write_tokyo(data: Path, name: str, folder: Path) -> Path:
    (folder / "kanto").symlink_to((data / "kanto").resolve())
    return copy_job(data / name, folder / name)


def _write_stereo(folder: Path) -> Path:
    write_pair(folder, microns=7.0, sweep_deg=4.0)
    return folder / "job.yaml"


def _write_footage(keys: dict[str, object], view: dict[str, object], folder: Path) -> Path:
    write_clip(
        folder / "clip.mp4", Fisheye((600, 600), (300, 300), 300).photograph(STREET), (1440, 1440), 450
    )
    output = {"path": "out/panorama.mp4", "view": "cylindrical", "size": "1920x640", **view}
    job = {"footage": "clip.mp4", "fisheye": {"lens": "equisolid", "fov": 190}, "output": [output], **keys}
    (folder / "job.yaml").write_text(json.dumps(job))
    return folder / "job.yaml"


if __name__ == "__main__":
    main()
