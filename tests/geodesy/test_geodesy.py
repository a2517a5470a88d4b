"""Frames against PROJ's topocentric conversion, and height datums against published undulations."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyproj import Transformer, datadir

from pano_ops.errors import InputError
from pano_ops.geodesy import frames, heights
from pano_ops.geodesy.crs import WGS84
from pano_ops.geodesy.frames import MapFrame, TangentFrame

MOON, MOON_RADIUS_M = "IAU_2015:30100", 1_737_400.0
BODIES = {
    WGS84: "+ellps=WGS84",
    "EPSG:4267": "+ellps=clrk66",
    MOON: f"+R={MOON_RADIUS_M}",
    "IAU_2015:49900": "+R=3396190",
}
GRID_FOLDERS = [Path("/usr/share/proj"), Path(datadir.get_user_data_dir())]
EGM96_GRIDS = [grid for folder in GRID_FOLDERS for grid in folder.glob("*egm96_15.*")]
needs_egm96 = pytest.mark.skipif(
    not EGM96_GRIDS and not os.environ.get("CI"), reason="needs the EGM96 grid of Debian's proj-data"
)


@pytest.mark.parametrize("crs", BODIES)
@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(lon=st.floats(-180, 180), lat=st.floats(-90, 90))
@example(lon=180.0, lat=-17.0)
@example(lon=30.0, lat=90.0)
def test_a_tangent_frame_is_projs_topocentric_one(crs, lon, lat):
    body = BODIES[crs]
    topocentric = Transformer.from_pipeline(
        f"+proj=pipeline +step +proj=cart {body} +step +proj=topocentric {body} +lon_0={lon} +lat_0={lat}"
    )
    east, north, height = np.random.default_rng(0).uniform([-3, -3, -9e3], [3, 3, 3e5], (20, 3)).T
    lons, lats = (lon + east + 180) % 360 - 180, np.clip(lat + north, -90, 90)
    expected = np.transpose(topocentric.transform(lons, lats, height))
    frame = TangentFrame(crs=crs, lon_deg=lon, lat_deg=lat)

    assert frame.from_crs(crs, lons, lats, height) == pytest.approx(expected, abs=1e-5)
    assert np.transpose(topocentric.transform(*frame.to_crs(crs, expected))) == pytest.approx(
        expected, abs=1e-5
    )
    higher = np.transpose(topocentric.transform(lons, lats, height + 1000))
    assert frame.up(expected) == pytest.approx((higher - expected) / 1000, abs=1e-9)


def test_a_tangent_frame_takes_map_coordinates():
    frame = TangentFrame(crs="EPSG:32640", lon_deg=57.0, lat_deg=0.0)
    assert frame.from_crs("EPSG:32640", 500_000, 0, 12) == pytest.approx([0, 0, 12], abs=1e-6)
    # 100 km along the equator, the ground has fallen away by d²/2R.
    east, _, up = frame.from_crs("EPSG:32640", 600_000, 0, 0)
    assert up == pytest.approx(-(east**2) / (2 * 6_378_137), abs=0.1)
    assert east == pytest.approx(100_000 / 0.9996, abs=10)


def test_the_middle_of_points_ignores_the_date_line_and_a_stray():
    lons, lats = np.array([179.8, 179.9, -179.9, -179.8, 12.0]), np.array([-17, -17.1, -16.9, -17, 50])
    frame = TangentFrame.amid(WGS84, None, lons, lats)
    assert (abs(frame.lon_deg), frame.lat_deg) == pytest.approx((180, -17), abs=0.15)


def test_the_horizon_is_where_the_tangent_touches():
    frame, viewpoint = TangentFrame(crs=MOON, lon_deg=0.0, lat_deg=0.0), np.array([0, 0, 111e3])
    horizon = math.degrees(math.acos(MOON_RADIUS_M / (MOON_RADIUS_M + 111e3)))
    lons = [0, horizon - 0.2, horizon + 0.2, horizon + 0.2, 180]
    points = frame.from_crs(MOON, lons, 0, [-3000, 0, 0, 500, 0])
    assert frame.hides(viewpoint, points).tolist() == [False, False, True, False, True]

    enters, leaves = frame.span_below(viewpoint, np.array([[0, 0, -1.0], [1.0, 0, 0]]), 1000.0)
    assert enters == pytest.approx([110e3, np.nan], nan_ok=True)
    assert leaves == pytest.approx([112e3 + 2 * MOON_RADIUS_M, np.nan], nan_ok=True)


def test_a_map_frame_in_feet_works_in_metres():
    frame = MapFrame(crs="EPSG:2263")
    point = frame.from_crs("EPSG:2263", 3937 * 250, 3937 * 50, 10)
    assert point == pytest.approx([1200 * 250, 1200 * 50, 10])
    assert frame.to_crs("EPSG:2263", point) == pytest.approx((3937 * 250, 3937 * 50, 10))


@needs_egm96
def test_egm96_heights_shift_by_the_undulation():
    # The origin, the geoid's hollow south of India and its summit in New Guinea.
    lons, lats = np.array([0, 78.75, 147.25]), np.array([0, 4.75, -8.25])
    undulation = np.array([17.16, -106.99, 85.39])
    for datum in (heights.EGM96, str(EGM96_GRIDS[0])):
        up = heights.shift(datum, heights.ELLIPSOID, WGS84, lons, lats)
        down = heights.shift(heights.ELLIPSOID, datum, WGS84, lons, lats)
        assert up == pytest.approx(undulation, abs=0.02)
        assert down == pytest.approx(-undulation, abs=0.02)


@needs_egm96
def test_a_thread_finds_the_grids_that_another_found_after_it_had_started():
    """In a process of its own, where no grid has been looked for yet."""
    program = (
        "import numpy, pyproj, threading; from pano_ops.geodesy.heights import shift; pyproj.CRS(4326);"
        "find = lambda: print(*shift('EPSG:5773', 'ellipsoid', 'EPSG:4326', *numpy.zeros((2, 1))));"
        "other = threading.Thread(target=find); other.start(); other.join(); find()"
    )
    found = subprocess.check_output([sys.executable, "-c", program]).split()
    assert list(map(float, found)) == pytest.approx([17.16] * 2, abs=0.02)


@needs_egm96
@pytest.mark.parametrize("shape", [(1,), (2, 3)])
@pytest.mark.filterwarnings("error")
def test_heights_shift_at_map_coordinates_of_any_shape(shape):
    x, y = np.full(shape, 166_021.44), np.zeros(shape)
    shift = heights.shift(heights.EGM96, heights.ELLIPSOID, "EPSG:32631", x, y)
    assert shift == pytest.approx(np.full(shape, 17.16), abs=0.02)


@pytest.mark.skipif(
    any(grid for folder in GRID_FOLDERS for grid in folder.glob("*egm08_25.*")), reason="EGM2008 is installed"
)
def test_a_missing_geoid_grid_is_refused_by_name():
    with pytest.raises(InputError, match=r"us_nga_egm08_25\.tif"):
        heights.shift(heights.parse_datum("egm2008"), heights.ELLIPSOID, WGS84, np.zeros(2), np.zeros(2))


def test_the_quick_test_of_sight_lines_never_misses_a_hidden_point(monkeypatch):
    random, frame = np.random.default_rng(0), TangentFrame(crs="EPSG:4326", lon_deg=20, lat_deg=50)
    views = [
        (random.normal(0, reach / 3, 3) * (1, 1, 0) + (0, 0, height), frame.from_crs(frame.crs, lon, lat, z))
        for height, reach in 10 ** random.uniform((0, 2), (5.7, 6), (300, 2))
        for lon, lat in [random.normal((20, 50), reach / 2e5, (4, 2)).T]
        for z in [random.uniform(-400, 100, 4)]
    ]
    quick = [frame.hides(*view) for view in views]
    taken = sum(frames._looks_steeply_down(*view, 6.33e6) for view in views)
    monkeypatch.setattr(frames, "_looks_steeply_down", lambda *_: False)
    np.testing.assert_array_equal(quick, [frame.hides(*view) for view in views])
    assert taken > 50 and np.any(quick, axis=1).sum() > 30
