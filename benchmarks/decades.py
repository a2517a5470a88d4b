"""How often real film is placed on a reference decades younger, and whether wrong ground ever takes it in.

FOLDER is the reference data, with `tokyo`, `kanto` and `tibet` in it.
"""

import argparse
import logging
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import permutations
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from pyproj import Geod
from scipy.ndimage import map_coordinates

import pano_ops
from benchmarks.decades_scene import (
    MISPLACED,
    SIDES_M,
    Case,
    read_mosaic,
    write_case,
    write_decoy,
    write_hills,
)
from benchmarks.timing import PANO, Goals, copy_job
from pano_ops.arrays import Floats
from pano_ops.orientation.report import Fit
from pano_ops.runtime.threads import limit_threads

_REFERENCES_M = {"sentinel2_june.tif": 15.5, "landsat8_december.tif": 31.0}


class Outcome(NamedTuple):
    """``errors_m`` and ``stated_m`` are at the true points, and empty for a frame that was declined."""

    case: Case
    verdict: str | None
    errors_m: Floats
    stated_m: Floats
    scores: Sequence[float]

    @property
    def is_placed(self) -> bool:
        return bool(self.errors_m.size)

    @property
    def is_misplaced(self) -> bool:
        return self.is_placed and bool(
            self.case.is_decoy or np.median(self.errors_m) > MISPLACED * self.case.side_m
        )


def measure_errors(fit: "Fit | Path", lattice_m: Floats, size: Sequence[int], truth: Floats) -> Floats:
    """The true error at each point, and the stated one; in metres."""
    seen = np.array([pano_ops.locate(fit, row[:2], height=row[4], crs="EPSG:4326")[:2] for row in truth])
    nodes = truth[:, 1::-1] / size[::-1] * np.subtract(np.shape(lattice_m), 1)
    stated_m = map_coordinates(np.array(lattice_m, float), nodes.T, order=1, mode="nearest")
    return np.array([Geod(ellps="WGS84").inv(*seen.T, *truth[:, 2:4].T)[2], stated_m])


def read_truth(case: Path) -> Floats:
    return np.loadtxt(next(case.glob("truth/*.csv")), delimiter=",", skiprows=1, usecols=range(1, 6))


def place(case: Case) -> Outcome:
    logging.disable()
    with limit_threads(1):
        fit = pano_ops.fit_camera(
            image=case.scan, metadata=case.metadata, reference=case.reference, dem=case.dem
        )
    summary = fit.summary()
    if found := summary["matching"]:
        scores = [found[name] for name in ("score", "rival", "check")]
    else:
        said = re.search(r"scores (\S+) against (\S+) for its rival, and (\S+) in", summary["reasons"][0])
        scores = [float(one) for one in said.groups()] if said else [0.0] * 3
    if fit.verdict == "failed":
        return Outcome(case, fit.verdict, np.empty(0), np.empty(0), scores)
    lattice_m = summary["expected_error"]["lattice_m"]
    errors_m, stated_m = measure_errors(fit, lattice_m, fit.camera.size, case.truth)
    return Outcome(case, fit.verdict, errors_m, stated_m, scores)


def cut_cases(data: Path, folder: Path, count: int, decoys: int) -> list[Case]:
    mosaic, hills = read_mosaic(data / "tokyo/1936.tif"), write_hills(folder / "dem.tif")
    references = [data / "kanto" / name for name in _REFERENCES_M]
    cases = [
        write_case(folder, mosaic, hills, SIDES_M[seed % 3], references[seed // 3 % 3 == 2], seed)
        for seed in range(count)
    ]
    return cases + [
        write_decoy(cases[seed % count], references[seed % 4 == 3], seed) for seed in range(decoys)
    ]


def village_cases(data: Path, folder: Path) -> Iterator[Case]:
    """Those of Tibet as they are given, and each on the other places' references as a decoy."""
    cases = []
    for own in sorted(data.glob("tibet/*/")):
        with rasterio.open(own / "scans/old.png") as scan:
            side_m = float(np.mean(scan.shape))  # its pixels are a metre
        files = (own / name for name in ("scans/old.png", "index.csv", "reference.tif", "dem.tif"))
        cases.append(Case(own.name, *files, read_truth(own), side_m))  # type: ignore[call-arg,arg-type]
    yield from cases
    for case, other in permutations(cases, 2):
        if case.name.split("_")[0] != other.name.split("_")[0]:
            name, row = f"{case.name} on {other.name}", other.metadata.read_text().rsplit(",", 1)[0]
            (index := folder / f"{name}.csv").write_text(
                f"{row},{case.metadata.read_text().rsplit(',', 1)[1]}"
            )
            yield other._replace(name=name, scan=case.scan, metadata=index, is_decoy=True)


def time_job(data: Path, name: str, *, is_decoy: bool) -> float:
    """Seconds of `pano run`. A decoy's reference has other ground in the frame's place."""
    with tempfile.TemporaryDirectory() as scratch:
        job = copy_job(data / name, Path(scratch, name))
        Path(scratch, "kanto").mkdir()
        with rasterio.open(data / "kanto/sentinel2_june.tif") as file:
            values, grid = file.read(), {"crs": file.crs, "transform": file.transform, "tiled": True}
        with rasterio.open(
            Path(scratch, "kanto/sentinel2_june.tif"),
            "w",
            "GTiff",
            *values.shape[:0:-1],
            1,
            dtype="uint8",
            **grid,
        ) as file:
            file.write(np.roll(values, values.shape[1] // 2, axis=1) if is_decoy else values)
        start = time.perf_counter()
        done = subprocess.run([PANO, "run", job], capture_output=True, text=True, check=False)
        if bool(done.returncode) != is_decoy:
            raise SystemExit(f"{name} ended with {done.returncode}:\n{done.stderr}")
        return time.perf_counter() - start


def report(outcomes: Sequence[Outcome], goals: Goals) -> None:
    cut = [one for one in outcomes if one.case.reference.name in _REFERENCES_M and not one.case.is_decoy]
    print(f"\n{'Reference':24}{'Side':>7}{'Frames':>8}{'Placed':>8}{'Good':>6}{'Median error':>14}")
    for name in _REFERENCES_M:
        for side_m in SIDES_M:
            own = [one for one in cut if (one.case.reference.name, one.case.side_m) == (name, side_m)]
            medians_m = [float(np.median(one.errors_m)) for one in own if one.is_placed]
            counts = f"{len(own):8}{len(medians_m):8}{sum(one.verdict == 'good' for one in own):6}"
            print(f"{name:24}{side_m:5} m{counts}{np.median(medians_m or [np.nan]):12.0f} m")
    decoys = [one for one in outcomes if one.case.is_decoy]
    highest = np.max([one.scores for one in decoys] or [(0, 0, 0)], axis=0)
    print(
        f"{len(decoys)} decoys: the highest score is {highest[0]:.0f}, and the highest check {highest[2]:.0f}"
    )
    goals.at_most("Decoys placed", sum(one.is_placed for one in decoys), 0)
    goals.at_most("Frames misplaced", sum(one.is_misplaced for one in cut), 0)
    villages = [
        one for one in outcomes if one.case.dem.parent.parent.name == "tibet" and not one.case.is_decoy
    ]
    goals.at_least("Villages within 3% of a side", sum(o.is_placed > o.is_misplaced for o in villages), 5)
    good_px = [
        np.percentile(one.errors_m, 95) / _REFERENCES_M[one.case.reference.name]
        for one in cut
        if one.verdict == "good"
    ]
    goals.at_most("Worst good frame at the 95th percentile, px", max(good_px, default=0), 5)
    errors_m, stated_m = (np.concatenate(part) for part in zip(*(one[2:4] for one in cut), strict=True))
    covered = 100 * float(np.mean(errors_m <= stated_m))
    goals.at_least("Points within the stated error, %", covered, 90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", type=int, default=45, help="cut from the mosaic; 0 only times the jobs")
    parser.add_argument("--decoys", type=int, default=100)
    parser.add_argument("--untimed", action="store_true")
    arguments, goals = parser.parse_args(), Goals()
    if not ((data := arguments.folder.resolve()) / "tokyo/1936.tif").exists():
        parser.error(f"{data} has no tokyo/1936.tif. Give the folder of reference data.")
    if arguments.cases:
        with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(2, get_context("spawn")) as pool:
            cases = cut_cases(data, Path(scratch), arguments.cases, arguments.decoys)
            cases += [
                one for one in village_cases(data, Path(scratch)) if arguments.decoys or not one.is_decoy
            ]
            outcomes = []
            for one in pool.map(place, cases):
                outcomes.append(one)
                errors = [np.median(one.errors_m), np.median(one.stated_m)] if one.is_placed else []
                figures = "".join(f"{value:7.0f}" for value in (*one.scores, *errors))
                print(f"{one.case.name:30}{one.case.side_m:6.0f} m {one.verdict:9}{figures}", flush=True)
        report(outcomes, goals)
    for name in () if arguments.untimed else ("tokyo/nakano", "tokyo/piece"):
        found, declined = (time_job(data, name, is_decoy=kind) for kind in (False, True))
        goals.at_most(f"{name}, from job to map, s", found, 30)
        goals.at_most("  giving up, against that", declined / found, 2)
    goals.settle()


if __name__ == "__main__":
    main()
