"""``pano dewarp`` beside ffmpeg's v360 on one fisheye or two, file to file: bilinear, and x264 ultrafast."""

import argparse
import tempfile
from pathlib import Path

import av
import numpy as np

import pano_ops
from benchmarks.timing import PANO, Goals, peer, side_by_side, timed
from pano_ops.simulate.optics import DualFisheye, Fisheye, mottled
from pano_ops.simulate.shifts import patch_shifts
from pano_ops.simulate.yard import STREET

# The clip's size, the view and its size and fields of view, the number of frames, and the goal.
_CASES = {
    "paper": ((800, 600), "cylindrical", (720, 480), (180.0, 92.6414), 3000, 1.0),
    "large": ((2880, 2880), "equirectangular", (3840, 1920), (360.0, 180.0), 300, 1.9),
    "dual": ((3840, 1920), "equirectangular", (3840, 1920), (360.0, 180.0), 600, 1.3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(_CASES), help=" or ".join(_CASES))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    goals = Goals()
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            _compare(name, Path(scratch), arguments.runs, goals)
    goals.settle()


def _compare(name: str, folder: Path, runs: int, goals: Goals) -> None:
    (width, height), view, size, (hfov, vfov), frames, least = _CASES[name]
    clip, ours, theirs = (folder / f"{stem}.mp4" for stem in ("clip", "pano", "ffmpeg"))
    if name == "dual":
        # Perfect lenses that fill their squares, which is all that v360 knows; but unequally bright.
        photo = DualFisheye(fov_deg=190, turn_deg=(0, 0, 0), filled=1).photograph(mottled)
        write_clip(clip, photo, (width, height), frames)
        lens, kind = pano_ops.calibrate_dual(clip, fov=190), "dfisheye:{}:ih_fov=190:yaw=180"
    else:
        small = (width * 600 // height, 600)
        write_clip(clip, Fisheye(small, (small[0] / 2, 300), 300).photograph(STREET), (width, height), frames)
        lens = pano_ops.calibrate_fisheye(clip, fov=190, centre=(width / 2, height / 2), radius=height / 2)
        kind = f"fisheye:{{}}:ih_fov={190 * width / height}"
    camera = pano_ops.write_camera(lens, folder / "camera.json")
    pano: list[str | Path] = [PANO, "dewarp", clip, "--camera", camera, "--view", view, "--hfov", str(hfov)]
    pano += ["--size", f"{size[0]}x{size[1]}", "--encoder-preset", "ultrafast", "--crf", "23", "-o", ours]
    v360 = f"v360={kind.format(view.removesuffix('angular'))}:iv_fov=190:interp=linear"
    v360 += f":h_fov={hfov}:v_fov={vfov}:w={size[0]}:h={size[1]}"
    ffmpeg: list[str | Path] = [
        peer("ffmpeg", "ffmpeg"),
        "-nostdin",
        "-y",
        "-i",
        clip,
        "-vf",
        v360,
        "-c:v",
        "libx264",
    ]
    ffmpeg += ["-preset", "ultrafast", "-crf", "23", theirs]
    timed(pano)  # may compile
    costs = side_by_side({"pano": pano, "ffmpeg": ffmpeg}, runs, {"pano": ours, "ffmpeg": theirs})
    print(f"{frames} frames of {width} x {height} to {view} {size[0]} x {size[1]}; medians of {runs} runs")
    for label, cost in costs.items():
        print(f"{label:16}{cost}{frames / cost.seconds:7.0f} frames/s")
    first, second = (_first_frame(path) for path in (ours, theirs))
    shift = np.median(np.linalg.norm(patch_shifts(first, second, (first > 5) & (second > 5)), axis=1))
    goals.at_least("Times as fast as ffmpeg", costs["ffmpeg"].seconds / costs["pano"].seconds, least)
    # Only a check that both make the same view: v360 puts each rim half a pixel inside the picture's edge.
    goals.at_most("  median patch shift, px", float(shift), 1.0 if name == "dual" else 0.5)
    if name == "dual":
        write_clip(clip, photo, (width, height), frames // 4)
        growth = costs["pano"].peak_mb / timed([*pano, "--overwrite"]).peak_mb
        goals.at_most("  memory, over that for a quarter of the clip", growth, 1.1)


def write_clip(path: Path, photo: np.ndarray, size: tuple[int, int], frames: int) -> None:
    """Its grain changes in every frame, so that the codec has work to do."""
    still = (
        av.VideoFrame.from_ndarray(np.moveaxis(photo, 0, -1).copy()).reformat(*size, "yuv420p").to_ndarray()
    )
    grain = np.random.default_rng(0).integers(0, 13, (size[1] + 64, size[0]), np.uint8)
    lit = still[: size[1]] > 20
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 30, {"preset": "ultrafast", "crf": "23"})
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height = size
        for index in range(frames):
            planes = still.copy()
            planes[: size[1]] += grain[index % 64 :][: size[1]] * lit
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv420p")))
        container.mux(stream.encode())


def _first_frame(path: Path) -> np.ndarray:
    with av.open(path) as container:
        return next(container.decode(video=0)).to_ndarray(format="gray")


if __name__ == "__main__":
    main()
