"""Whether the stated error is true: many simulated sweeps, matched to a reference that is itself wrong.

Matches are simulated and pixels are not. Their places come from the ray tracer, and their errors from a field
of another kind than the fit assumes.
"""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyproj import Geod

import pano_ops
from benchmarks.timing import Goals
from pano_ops.arrays import Floats
from pano_ops.fit.points import Points
from pano_ops.fit.uncertainty import lattice
from pano_ops.fit.verdict import Matching
from pano_ops.simulate.sweep import Sweep
from pano_ops.stages.frame import Frame
from pano_ops.stages.ground import Ground
from pano_ops.stages.knowledge import CameraKnowledge
from pano_ops.stages.resection import Resector

_MICRONS, _SIZE, _RES_M, _RES_PX = 56.0, (13_299, 989), 38.0, 2.5
_METRES_PER_DEGREE = 111_000.0
_SPARSE = 0.15  # of the fits have only some 15 to 50 points
RIGHT_PX = 5.0  # the most that a good frame may be out


class Outcome(NamedTuple):
    """``covered`` is the share of places whose true error is within the stated one."""

    covered: float
    worst_px: float
    verdict: str | None
    is_bent: bool


def fitted(seed: int) -> Outcome:
    random = np.random.default_rng(seed)
    sweep = Sweep(
        size=_SIZE,
        altitude_m=random.uniform(150e3, 190e3),
        heading_deg=random.uniform(150, 210),
        tilt_deg=random.choice([-15, 15]) + random.normal(0, 0.3),
        sweep_centre_deg=random.normal(0, 0.3),
        climb_m_s=random.normal(0, 60),
        crab_deg=random.normal(0, 1.5),
        roll_deg_s=random.normal(0, 0.03),
        yaw_deg_s=random.normal(0, 0.05),
    )
    pixels = _matched_places(random)
    on_film = _scanning(random)
    lon, lat, height = sweep.ground(*on_film(pixels), _hills)
    per_degree = _METRES_PER_DEGREE * np.array([np.cos(np.radians(sweep.lat)), 1])
    places = np.column_stack([lon, lat])
    places += _reference_error_m(random, places * per_degree) / per_degree
    count, unknown = len(pixels), np.full((len(pixels), 3), np.nan)
    points = Points(
        "the simulated matches",
        sweep.crs,
        None,
        ids=np.arange(count).astype(str),
        images=np.full(count, ""),
        pixels=pixels,
        ground=np.column_stack([places, height]),
        pixel_sigma=unknown[:, :2],
        ground_sigma=unknown,
        is_check=np.arange(count) % 5 == 2,
    )
    frame = Frame(None, CameraKnowledge(preset="kh4b", pixel_size=_MICRONS), points, size=_SIZE)
    matching = Matching(count, count, _RES_M, _RES_PX, _RES_M, 0.0, False)
    fit = Resector.of(frame, Ground(None, None)).resect(points, matching)
    summary, nodes = fit.summary(), lattice(_SIZE).reshape(-1, 2)
    stated = summary["expected_error"]
    level_m, stated_m = stated["level_m"], np.ravel(stated["lattice_m"])
    true = np.column_stack(sweep.ground(*on_film(nodes), level_m))
    error_px = np.linalg.norm(pano_ops.project(fit.camera, true, crs=sweep.crs) - nodes, axis=1)
    mapped = pano_ops.locate(fit.camera, nodes, height=level_m, crs=sweep.crs)
    error_m = Geod(ellps="WGS84").inv(*mapped[:, :2].T, *true[:, :2].T)[2]
    return Outcome(
        float(np.mean(error_m <= stated_m)), float(error_px.max()), fit.verdict, bool(fit.camera.bend)
    )


def _scanning(random: np.random.Generator) -> Callable[[Floats], tuple[Floats, Floats]]:
    """From a scan to its film, which has shrunk unevenly and lies a little askew and off-centre."""
    middle, turn = np.divide(_SIZE, 2), np.radians(random.normal(0, 0.1))
    strain, shift = np.diag(1 + random.normal(0, 0.002, 2)), random.normal(0, 10, 2)
    matrix = strain @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]

    def on_film(pixels: Floats) -> tuple[Floats, Floats]:
        cols, rows = ((pixels - middle) @ matrix.T + middle + shift).T
        return cols, rows

    return on_film


def _hills(lon: Floats, lat: Floats) -> Floats:
    return 600 + 500 * np.sin(lon * 12) * np.cos(lat * 19)


def _matched_places(random: np.random.Generator) -> Floats:
    """A lattice, less sea at one end in a third of the frames, less clouds, and thinned by change."""
    shares = np.mgrid[0.01:0.99:80j, 0.07:0.93:7j].reshape(2, -1).T
    is_clear = shares[:, 0] < 1 - random.choice([0, 0, 1]) * random.uniform(0.1, 0.35)
    for _ in range(random.integers(0, 6)):
        middle, radius = random.uniform(0, 1, 2), random.uniform(0.02, 0.07)
        is_clear &= np.linalg.norm((shares - middle) * (1, _SIZE[1] / _SIZE[0]), axis=1) > radius
    kept = random.uniform(0.04, 0.1) if random.random() < _SPARSE else random.uniform(0.15, 0.8)
    return shares[is_clear & (random.random(len(shares)) < kept)] * _SIZE


def _reference_error_m(random: np.random.Generator, places_m: Floats) -> Floats:
    """Patches kilometres wide, of up to two thirds of a pixel RMS, and each match's own noise."""
    waves = random.normal(0, 1, (2, 60)) / (random.uniform(2e3, 12e3) * random.lognormal(0, 0.5, 60))
    field = np.cos(places_m @ waves + random.uniform(0, 2 * np.pi, 60)) @ random.normal(0, 30**-0.5, (60, 2))
    return _RES_M * (
        random.uniform(0, 0.47) * field + random.normal(0, random.uniform(0.1, 0.3), field.shape)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=120)
    logging.disable()
    outcomes, goals = [fitted(seed) for seed in range(parser.parse_args().fits)], Goals()
    right = [one for one in outcomes if one.worst_px <= RIGHT_PX]
    good = [one for one in outcomes if one.verdict == "good"]
    print(f"{len(outcomes)} fits: {len(right)} within {RIGHT_PX:g} px everywhere, {len(good)} called good")
    covered = 100 * float(np.mean([one.covered for one in outcomes]))
    goals.at_least("Places within the stated 95% error, %", covered, 90)
    goals.at_most("  the same", covered, 99)
    goals.at_least(
        "Right fits called good, %", 100 * float(np.mean([o.verdict == "good" for o in right])), 80
    )
    goals.at_most("Worst error of a good fit, px", max(one.worst_px for one in good), RIGHT_PX)
    goals.at_most("Bends found in straight film", sum(one.is_bent for one in outcomes), 0)
    goals.settle()


if __name__ == "__main__":
    main()
