"""What an adjustment found, for the block, for each image and for each point."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Floats
from pano_ops.cameras.contract import to_file_units
from pano_ops.errors import listing
from pano_ops.fit.adjustment import Solved
from pano_ops.fit.block import Block
from pano_ops.fit.report import Fit, number, position


@dataclass(frozen=True)
class Adjustment:
    """``fits`` has each solved image's camera and figures; ``left_out`` says why others have none."""

    fits: Mapping[str, Fit]
    left_out: Mapping[str, str]
    rms_px: float
    rejected: tuple[str, ...]
    _summary: Mapping[str, Any] = field(repr=False)
    _residuals: Mapping[str, Array] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The block's figures and each image's, ready for JSON."""
        return copy.deepcopy(dict(self._summary))

    def residuals(self) -> dict[str, Array]:
        """Columns with a row for each measurement, as ``pandas.DataFrame`` takes them."""
        return dict(self._residuals)


def report(solved: Solved, left_out: Mapping[str, str], unusable: Sequence[str]) -> Adjustment:
    block, used = solved.block, solved.used
    is_check, is_tie = block.is_check[block.point], block.is_tie[block.point]
    # Control is judged as it was given, wherever its sigmas let it move.
    points = np.where(block.is_tie[:, None] | np.isinf(block.ground_sigma), solved.points, block.ground)
    misses = block.misses(points)
    distances = np.linalg.norm(misses, axis=1)
    status = np.select(
        [is_check, used & is_tie, used, solved.blunders, solved.voids[block.point]],
        ["check", "tie", "control", "blunder", "over a DEM void"],
        "unused",
    )
    lost = solved.blunders | solved.voids[block.point]
    rejected = [*dict.fromkeys([*block.ids[block.point[lost]].tolist(), *unusable])]

    fits = {}
    for index, (member, rows) in enumerate(zip(block.members, block.rows, strict=True)):
        if member.camera is not None and member.name not in left_out:
            named = (
                to_file_units(name, solved.sigmas.get((index, name), math.nan)) for name in member.priors
            )
            own: dict[str, Any] = {"model": member.camera.model} | _figures(distances[rows], status[rows])
            own |= {
                "rejected": block.ids[block.point[rows[lost[rows]]]].tolist(),
                "position": position(member.camera),
            }
            own["sigmas"] = {name: number(sigma, 3) for name, sigma in named}
            fits[member.name] = Fit(member.camera, own["rms_px"] or math.nan, tuple(own["rejected"]), own)
    summary: dict[str, Any] = _figures(distances, status) | {
        "rejected": rejected,
        "left_out": dict(left_out),
        "warnings": _doubts(block, fits, status),
        "images": {name: fit.summary() for name, fit in fits.items()},
    }
    x, y, z = block.frame.to_crs(block.frame.crs, points[block.point])
    columns = {
        "id": block.ids[block.point],
        "image": np.array([member.name for member in block.members])[block.image],
    }
    columns |= {"col": block.pixels[:, 0], "row": block.pixels[:, 1], "status": status}
    columns |= {
        "miss_col": misses[:, 0],
        "miss_row": misses[:, 1],
        "solved_x": x,
        "solved_y": y,
        "solved_z": z,
    }
    summary["crs"] = block.frame.crs
    return Adjustment(fits, dict(left_out), summary["rms_px"] or math.nan, tuple(rejected), summary, columns)


def _figures(distances: Floats, status: Array) -> dict[str, Any]:
    def of(*kinds: str) -> dict[str, Any] | None:
        chosen = distances[np.isin(status, kinds) & np.isfinite(distances)]
        if not chosen.size:
            return None
        values = {
            "rms_px": math.sqrt(np.mean(chosen**2)),
            "median_px": np.median(chosen),
            "max_px": chosen.max(),
        }
        return {"measurements": chosen.size} | {name: number(value) for name, value in values.items()}

    whole = of("control", "tie")
    return {
        "rms_px": whole and whole["rms_px"],
        "control": of("control"),
        "ties": of("tie"),
        "check": of("check"),
    }


def _doubts(block: Block, fits: Mapping[str, Fit], status: Array) -> list[str]:
    weak, poor = [], []
    for member, rows in zip(block.members, block.rows, strict=True):
        kept, blunders = np.isin(status[rows], ("control", "tie")).sum(), (status[rows] == "blunder").sum()
        if member.name in fits and member.priors:
            if kept < 1 + len(member.priors) // 2:
                weak.append(member.name)
            elif blunders > kept / 2 or fits[member.name].rms_px > max(3.0, max(member.size) / 3000):
                poor.append(member.name)
    return [
        text.format(listing(names))
        for names, text in (
            (weak, "few or no points hold these images, which rest on their priors: {}. Add points."),
            (poor, "these images fit poorly or lost many points: {}. Check their points, models and poses."),
        )
        if names
    ]
