"""Full-size sweeps over hills, and control points for them."""

from pathlib import Path

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.simulate.sweep import Sweep

SWEEPS = {
    "kh4b": Sweep(size=(110_000, 7900), sweep_deg=72.37, heading_deg=188),
    "kh4a": Sweep(size=(106_400, 7900), fmc="sine", altitude_m=200_000),
    "kh9": Sweep(size=(345_000, 21_800), sweep_deg=90, tilt_deg=10, heading_deg=188),
}


def hills(lon: Floats, lat: Floats) -> Floats:
    return 1500 + 900 * np.sin(20 * lon) * np.cos(30 * lat)


def write_control(path: Path, sweep: Sweep) -> Path:
    """Forty points, with half a pixel of noise."""
    random = np.random.default_rng(1)
    pixels = random.uniform(0, 1, (40, 2)) * sweep.size
    ground = sweep.ground(pixels[:, 0], pixels[:, 1], hills)
    rows = np.column_stack([pixels + random.normal(0, 0.5, pixels.shape), *ground])
    np.savetxt(path, rows, "%.9f", ",", header="col,row,lon,lat,z", comments="")
    return path
