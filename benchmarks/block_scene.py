"""A survey flight over hills, as files: disturbed poses, ties with a few blunders, and control."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pano_ops.arrays import Floats

CRS = "EPSG:32633"

_SIZE, _FOCAL_PX, _HEIGHT_M = (6000, 4000), 5000.0, 1000.0
_BASE_M, _STRIP_M = 300.0, 720.0  # 62% forward overlap and 40% to the side
_ORIGIN = np.array([480_000.0, 5_000_000.0, 0.0])
_NOISE_PX, _BLUNDER_SHARE = 0.3, 0.002
_TIES_PER_CONTROL = 2000


class Survey(NamedTuple):
    names: list[str]
    camera: Path
    poses: Path
    points: Path
    positions: Floats
    measurements: int


def write_survey(folder: Path, images: int, ties: int) -> Survey:
    random, per_strip = np.random.default_rng(0), round(math.sqrt(images * _STRIP_M / _BASE_M))
    strip, step = np.divmod(np.arange(images), per_strip)
    positions = np.column_stack([strip * _STRIP_M, step * _BASE_M, np.full(images, _HEIGHT_M)])
    positions += random.normal(0, 10, positions.shape)
    angles = random.normal(0, 1, (images, 3))
    # Half as many again are tried, because those at the block's rim are seen only once.
    ground = positions[random.integers(0, images, ties * 3 // 2)] + random.uniform(
        -1, 1, (ties * 3 // 2, 3)
    ) * (_STRIP_M / 2, _BASE_M / 2, 0)
    ground[:, 2] = 60 * np.sin(ground[:, 0] / 700) * np.cos(ground[:, 1] / 450)
    nearby, found = KDTree(ground[:, :2]).query_ball_point(positions[:, :2], 850), []
    for image, points in enumerate(map(np.array, nearby)):
        own = (
            Rotation.from_euler("XYZ", angles[image], degrees=True)
            .inv()
            .apply(ground[points] - positions[image])
        )
        pixels = np.divide(_SIZE, 2) + _FOCAL_PX * own[:, :2] / own[:, 2:] * (-1, 1)
        seen = ((pixels > 0) & (pixels < _SIZE)).all(axis=1)
        found.append(np.column_stack([points, np.full(len(points), image), pixels])[seen])
    rows = np.concatenate(found)
    rows = rows[np.isin(rows[:, 0], np.flatnonzero(np.bincount(rows[:, 0].astype(int)) > 1)[:ties])]
    rows[:, 2:] += random.normal(0, _NOISE_PX, (len(rows), 2)) + 40 * (
        random.random((len(rows), 1)) < _BLUNDER_SHARE
    )

    names = [f"frame{image:04}" for image in range(images)]
    camera, poses, table = (folder / name for name in ("camera.yaml", "poses.csv", "points.csv"))
    survey = Survey(names, camera, poses, table, positions + _ORIGIN, len(rows))
    survey.camera.write_text(
        f"lens: {{type: brown, im_size: {list(_SIZE)}, focal_len: {_FOCAL_PX / _SIZE[0]}}}\n"
    )
    disturbed = np.hstack([survey.positions, angles]) + random.normal(
        0, (5, 5, 5, 0.2, 0.2, 0.2), (images, 6)
    )
    lines = [
        f"{name},{','.join(map(str, pose))}\n" for name, pose in zip(names, disturbed.tolist(), strict=True)
    ]
    survey.poses.write_text(f"# CRS: {CRS}\nfilename,x,y,z,omega,phi,kappa\n" + "".join(lines))
    with survey.points.open("w") as file:
        file.write(f"# CRS: {CRS}\nid,image,col,row,x,y,z\n")
        for point, image, col, row in rows.tolist():
            is_control = point % min(_TIES_PER_CONTROL, ties // 8) == 0
            place = ",".join(f"{value:.3f}" for value in ground[int(point)] + _ORIGIN) if is_control else ",,"
            file.write(f"p{point:.0f},{names[int(image)]},{col:.3f},{row:.3f},{place}\n")
    return survey
