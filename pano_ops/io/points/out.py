"""Writes a fit's points for QGIS's georeferencer, which passes over the columns that we add."""

import csv
import hashlib
import io
import math
import re
from pathlib import Path

from pano_ops.fit.report import Fit
from pano_ops.geodesy import crs as crs_
from pano_ops.io.output import Output
from pano_ops.io.paths import PathLike

_HEADER = "mapX,mapY,sourceX,sourceY,enable,dX,dY,residual,id,role"
_MARK = re.compile(rb",pano_([0-9a-f]*)_([0-9a-f]+)\n")
_MOST_BYTES = 2**26


def claim_points(path: PathLike, overwrite: bool = False, job: str | None = None) -> Output:
    return Output.claim(path, overwrite, job, _read_stamp)


def write_points(fit: Fit, path: PathLike, *, overwrite: bool = False, job: str | None = None) -> Path:
    """Write a fit's points as a QGIS ``.points`` file, with blunders disabled and without heights.

    A file made for the same ``job`` is replaced, unless it has been edited since.
    """
    output, rows = claim_points(path, overwrite, job), io.StringIO()
    table = csv.writer(rows, lineterminator="\n")
    for row in fit.summary()["residuals"]:
        if "x" in row:
            col_px, row_px = row["col_px"] or 0.0, row["row_px"] or 0.0
            pixels = (f"{value:.3f}" for value in (row["col"], -row["row"]))
            misses = (f"{value:.3f}" for value in (col_px, -row_px, math.hypot(col_px, row_px)))
            role = "check" if row["status"] == "check" else "control"
            name = re.sub(r"^(?=[=+\-@\t\r])", "'", row["id"])  # a spreadsheet would run it as a formula
            table.writerow(
                [row["x"], row["y"], *pixels, int(row["status"] != "blunder"), *misses, name, role, ""]
            )
    body, wkt = rows.getvalue().encode(), crs_.parse(fit.camera.frame.crs).to_wkt()
    with output.staged() as staged:
        staged.write_bytes(f"#CRS: {wkt}\n{_HEADER},pano_{output.stamp}_{_digest(body)}\n".encode() + body)
    return output.path


def _read_stamp(path: Path) -> str | None:
    content = path.read_bytes() if path.is_file() and path.stat().st_size < _MOST_BYTES else b""
    mark = _MARK.search(content)
    return mark[1].decode() if mark and mark[2].decode() == _digest(content[mark.end() :]) else None


def _digest(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()[:8]
