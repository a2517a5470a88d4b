"""``pano ortho`` beside gdalwarp and orthority on one large image, with the same grid and resampling."""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import ortho_scene
from benchmarks.timing import PANO, Command, Goals, gdal, side_by_side, timed
from pano_ops.simulate.shifts import patch_shifts

_CREATION = ("TILED=YES", "COMPRESS=ZSTD", "ZSTD_LEVEL=1", "PREDICTOR=2", "NUM_THREADS=2")
_CODEC = [word for option in _CREATION for word in ("-co", option)]
_COG = ("COMPRESS=ZSTD", "LEVEL=1", "PREDICTOR=YES", "NUM_THREADS=2", "RESAMPLING=AVERAGE")
_AS_COG = ["-of", "COG", *(word for option in _COG for word in ("-co", option))]
# gdalwarp runs with the COG driver's defaults, and with our codec, which is its fastest.
_GOALS = [
    ("rpc", "gdalwarp", 8),
    ("rpc", "gdalwarp zstd", 4),
    ("rpc", "earlier", 1),
    ("rpc", "oty rpc", 20),
    ("frame", "oty frame", 3.5),
]
_CRS, _RES = ortho_scene.CRS, str(ortho_scene.RES_M)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=16_384, help="a multiple of 1024")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--oty", default=".venv-orthority/bin/oty", help="orthority's command, or nothing")
    parser.add_argument("--earlier", type=Path, help="the `pano` of an earlier release, to time as well")
    arguments = parser.parse_args()
    if arguments.oty and not shutil.which(arguments.oty):
        sys.exit("orthority is not installed. Run `make bench`.")
    os.environ["PROJ_NETWORK_ENDPOINT"] = "http://127.0.0.1:1"  # orthority turns PROJ's downloads on
    with tempfile.TemporaryDirectory() as scratch:
        _compare(Path(scratch), arguments.side, arguments.runs, arguments.oty, arguments.earlier)


def _compare(folder: Path, side: int, runs: int, oty: str, earlier: Path | None) -> None:
    image, dem = folder / "image.tif", folder / "dem.tif"
    ortho_scene.write_image(image, side)
    ortho_scene.write_dem(dem, side)
    interior, poses = ortho_scene.write_frame_camera(image, side)
    sweep = ortho_scene.write_panoramic_camera(image, side)
    names = ("pano rpc", "gdalwarp", "gdalwarp zstd", "oty rpc", "pano frame", "pano panoramic", "oty frame")
    maps = {name: folder / name.replace(" ", "-") / "image_ORTHO.tif" for name in names}
    for path in maps.values():
        path.parent.mkdir()

    def pano(name: str, *camera: str | Path) -> Command:
        style = ("--crs", _CRS, "--res", _RES, "--resampling", "bilinear", "--compress", "zstd")
        return [
            PANO,
            "ortho",
            image,
            *camera,
            "--dem",
            dem,
            "--dem-heights",
            "camera",
            *style,
            "-o",
            maps[name],
        ]

    def orthority(model: str, *camera: str | Path) -> Command:
        style = ("-c", _CRS, "-r", _RES, "-ap", "-i", "bilinear", "-di", "bilinear", "-nbo", *_CODEC)
        return [oty, model, *camera, "-d", dem, *style, "-od", maps[f"oty {model}"].parent, image]

    first = timed(pano("pano rpc"))
    with rasterio.open(maps["pano rpc"]) as made:
        grid = ("-t_srs", _CRS, "-tr", _RES, _RES, "-te", *map(str, made.bounds), "-r", "bilinear")
    warper = (*gdal("gdalwarp"), "-rpc", "-to", f"RPC_DEM={dem}", "-multi", "-wo", "NUM_THREADS=2", *grid)
    # With -et 0.125 it interpolates across the relief, so only an exact run can check our geometry.
    timed([*warper, "-et", "0", *_CODEC, image, exact := folder / "exact.tif"])
    rough = (*warper, "-et", "0.125")
    commands: dict[str, Command] = {
        "pano rpc": pano("pano rpc"),
        "gdalwarp": [*rough, "-of", "COG", "-co", "NUM_THREADS=2", image, maps["gdalwarp"]],
        "gdalwarp zstd": [*rough, *_AS_COG, image, maps["gdalwarp zstd"]],
        "oty rpc": orthority("rpc"),
        "pano frame": pano("pano frame", "--camera", interior, "--poses", poses),
        "pano panoramic": pano("pano panoramic", "--camera", sweep),
        "oty frame": orthority("frame", "-ip", interior, "-ep", poses),
    }
    if earlier:
        maps["earlier"] = folder / "earlier.tif"
        commands["earlier"] = [earlier, *pano("earlier")[1:]]
        timed(commands["earlier"])
    if not oty:
        commands = {name: command for name, command in commands.items() if not name.startswith("oty")}
    costs, goals = side_by_side(commands, runs, maps), Goals()
    print(f"{side}² px; medians of {runs} runs. A first run, which may compile, took {first.seconds:.1f} s")
    for name, cost in costs.items():
        with rasterio.open(maps[name]) as made:
            size = f"{made.width * made.height / 1e6:.0f} Mpx in {maps[name].stat().st_size / 1e6:.0f} MB"
        print(f"{name:16}{cost}; to {size}")
    for ours, peer, least in (one for one in _GOALS if one[1] in costs):
        goals.at_least(f"Times as fast as {peer}", costs[peer].seconds / costs[f"pano {ours}"].seconds, least)
        shift, difference = _disagreement(maps[f"pano {ours}"], exact if "gdal" in peer else maps[peer])
        goals.at_most("  largest patch shift, px", shift, 0.1)
        goals.at_most("  mean difference, grey levels", difference, 1)
    shift, _ = _disagreement(maps["gdalwarp"], exact)
    print(f"gdalwarp's timed map lies up to {shift:.2f} px from its exact one")
    goals.at_most("Panoramic over frame", costs["pano panoramic"].seconds / costs["pano frame"].seconds, 1.15)
    goals.at_most("Our memory, MB", max(costs[name].peak_mb for name in costs if "pano" in name), 1000)
    goals.settle()


def _disagreement(ours: Path, theirs: Path) -> tuple[float, float]:
    """In windows spread over the map."""
    shifts, differences = [], []
    with rasterio.open(ours) as first, rasterio.open(theirs) as second:
        for x in np.linspace(first.bounds.left, first.bounds.right, 11)[1:-1].round():
            for y in np.linspace(first.bounds.bottom, first.bounds.top, 11)[1:-1].round():
                box = (x, y, x + 256 * first.res[0], y + 256 * first.res[1])
                one, other = (made.read(1, window=made.window(*box)) for made in (first, second))
                valid = (one > 0) & (other > 0)
                shifts.append(patch_shifts(one, other, valid, 128))
                differences.append(np.abs(one.astype(float) - other)[valid])
    largest = np.linalg.norm(np.concatenate(shifts), axis=1).max()
    return float(largest), float(np.concatenate(differences).mean())


if __name__ == "__main__":
    main()
