"""How quickly the review page answers in a job of 2,000 frames, in a real browser.

Running so many would take hours. A box of eight is run, and its stored block is copied out to 2,000.
"""

import argparse
import csv
import importlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.timing import PANO, Goals
from pano_ops.geodesy.crs import transform
from pano_ops.pipeline.ingest.scans import make_store, scan_of
from pano_ops.simulate.survey_box import Box, write_box
from pano_ops.simulate.survey_film import Film

_FRAMES, _LARGE_SIDE, _RUNS = 2000, 10_000, 3
_LOST, _TIED, _LARGE = "AB52_0107", "AB52_0102", "large"
_LOADED = """(id) => {
  const tiles = [...document.querySelectorAll(`#${id} img.leaflet-tile`)];
  return tiles.length && tiles.every((tile) => tile.classList.contains("leaflet-tile-loaded"));
}"""


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    browser, goals = importlib.import_module("browser"), Goals()
    with tempfile.TemporaryDirectory() as scratch, browser.chromium() as chromium:
        box = _make_job(folder := Path(scratch))
        start, command = time.perf_counter(), [PANO, "review", str(folder / "job.yaml"), "--no-browser"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                address = server.stdout.readline().strip()
                print(f"The command prints its address after {time.perf_counter() - start:.1f} s")
                _measure(chromium.new_page(viewport={"width": 1600, "height": 950}), address, box, goals)
            finally:
                server.terminate()
    goals.settle()


def _measure(page: Any, address: str, box: Box, goals: Goals) -> None:
    def open_page() -> None:
        page.goto(address)
        page.wait_for_function(f"() => document.querySelectorAll('#frames li').length >= {_FRAMES}")

    goals.at_most("The page opens, s", _time(open_page), 3)
    print(f"  and its map is filled {_time(lambda: page.wait_for_function(_LOADED, arg='map')):.1f} s later")

    def choose(name: str) -> None:
        page.click(f"#frames li:has(b:text-is('{name}'))")
        page.wait_for_selector("#solve:enabled")

    def look(col: float, row: float, zoom: int) -> None:
        page.evaluate(
            "async ([at, zoom]) => void (await import('./scan.js')).scan.setView(at, zoom, {animate: false})",
            [[-row, col], zoom],
        )
        page.wait_for_function(_LOADED, arg="scan")

    def open_scan() -> None:
        choose(_LARGE)
        page.wait_for_function(_LOADED, arg="scan")

    views = [_time(open_scan)]
    views += [_time(lambda n=n: look(2000 + 3000 * n, 8000 - 2900 * n, -n)) for n in range(_RUNS)]  # type: ignore[misc]
    goals.at_most("The slowest view of 100 Mpx fills, s", max(views), 1)
    print(f"  the median one in {statistics.median(views):.2f} s")

    def solve() -> None:
        page.click("#solve")
        page.wait_for_selector("#moved:visible", timeout=120_000)

    for name, count, label in (
        (_LOST, 2, "A lost frame, given two points"),
        (_TIED, 1, "A tied frame, given a point"),
    ):
        choose(name)
        for number, place in enumerate([-80 - 70j, 85 + 40j][:count]):
            pixel = box.exposures[name].film.to_scan(np.array([place]))
            x, y = box.exposures[name].on_level(box.dem.crs, pixel, 350.0)
            seen = box.exposures[name].pixels_of(box.dem.crs, np.column_stack([x, y, box.dem.at(x, y)]))[0]
            lon, lat = map(float, transform(box.dem.crs, "EPSG:4326", x[0], y[0]))
            point = {"col": seen.real, "row": seen.imag, "lon": lon, "lat": lat}
            page.request.post(
                f"{address}changes",
                data=[{"frame": name, "field": "points", "item": str(number), "value": point}],
            )
        goals.at_most(f"{label}, s", _time(solve), 10)
        page.wait_for_selector("#trial-status", state="hidden", timeout=120_000)
        print(f"  {page.inner_text('#verdict')}, {page.inner_text('#error')}")


def _time(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _make_job(folder: Path) -> Box:
    """Two runs of three tied frames, and one whose row is 9 km off and that overlaps no other."""
    box = write_box(folder, 2, 7, film=Film(px_per_mm=4))
    kept = {_LOST, *(f"AB52_{number:04}" for number in (101, 102, 103, 205, 206, 207))}
    for name in box.exposures.keys() - kept:
        (folder / f"scans/{name}.tif").unlink()
    head, *rows = (line.split(",") for line in (folder / "index.csv").read_text().splitlines())
    rows = [
        [name, lon, str(float(lat) - 0.14 * (name == _LOST)), *rest]
        for name, lon, lat, *rest in rows
        if name in kept
    ]
    _write_rows(folder / "index.csv", [head, *rows])
    assert subprocess.run([PANO, "run", folder / "job.yaml"], capture_output=True).returncode == 3

    shifts = [0.6 * complex(*divmod(copy, 18)) for copy in range(1, -(-_FRAMES // len(kept)))]
    copies = [(f"C{at:03}_", shift) for at, shift in enumerate(shifts)]
    for prefix, shift in copies:
        for name, lon, lat, *rest in rows[: len(kept)]:
            os.link(folder / f"scans/{name}.tif", folder / f"scans/{prefix}{name}.tif")
            rows.append([prefix + name, str(float(lon) + shift.real), str(float(lat) + shift.imag), *rest])
    _write_rows(folder / "index.csv", [head, *rows])
    _copy_block(folder / "out/block", copies)

    grain = np.random.default_rng(0).integers(0, 24, (_LARGE_SIDE,) * 2, np.uint8)
    tifffile.imwrite(
        folder / f"scans/{_LARGE}.tif",
        np.resize(tifffile.imread(folder / f"scans/{_TIED}.tif") // 2, grain.shape) + grain,
    )
    plan = importlib.import_module("pano_ops.flows.plan").plan_of(folder / "job.yaml", False)
    make_store(plan.context, scan_of(plan.context, next(one for one in plan.frames if one.name == _LARGE)))
    return box


def _copy_block(block: Path, copies: list[tuple[str, complex]]) -> None:
    for table, columns in (("matches.csv", (0, 1)), ("control.csv", (1,))):
        head, *rows = csv.reader((block / table).read_text().splitlines())
        more = (
            [prefix * (at in columns) + cell for at, cell in enumerate(row)]
            for prefix, _ in copies
            for row in rows
        )
        _write_rows(block / table, [head, *rows, *more])
    index = json.loads((block / "block.json").read_text())
    index["frames"] += [
        one | {"name": prefix + one["name"]} for prefix, _ in copies for one in index["frames"]
    ]
    (block / "block.json").write_text(json.dumps(index))
    layer = json.loads((block / "footprints.geojson").read_text())
    for (prefix, shift), feature in [(copy, one) for copy in copies for one in layer["features"]]:
        own, ring = (
            feature["properties"],
            np.add(feature["geometry"]["coordinates"], (shift.real, shift.imag)),
        )
        names = {"name": prefix + own["name"], "tied_to": [prefix + name for name in own["tied_to"]]}
        layer["features"].append({"geometry": {"coordinates": ring.tolist()}, "properties": own | names})
    (block / "footprints.geojson").write_text(json.dumps(layer))


def _write_rows(file: Path, rows: list[list[str]]) -> None:
    file.write_text("".join(",".join(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
