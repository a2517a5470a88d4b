import uuid
from dataclasses import dataclass, replace
from itertools import combinations

import cv2
import numpy as np
import pytest
import xarray as xr
from scenes import EAST, NORTH, UTM, Relief, looking_down
from scipy import ndimage

import pano_ops
from pano_ops import progress
from pano_ops.block.cache import Cache, Ledger
from pano_ops.block.cameras import camera_for
from pano_ops.block.ground import Ground
from pano_ops.errors import InputError
from pano_ops.io.images.open import open_image
from pano_ops.matching import patches
from pano_ops.matching.neighbours import agreeing
from pano_ops.pipeline.tie import features
from pano_ops.pipeline.tie.atlas import draw_patches
from pano_ops.pipeline.tie.guided import match_ties
from pano_ops.pipeline.tie.pairs import PairMatcher
from pano_ops.runtime.executor import Executor
from pano_ops.surfaces.terrain import FlatTerrain


def texture(shape, seed=0):
    random = np.random.default_rng(seed)
    octaves = (sigma * ndimage.gaussian_filter(random.normal(size=shape), sigma) for sigma in (1.2, 3, 8))
    return (128 + 50 * sum(octaves)).astype(np.float32)


def source(values):
    return open_image(xr.DataArray(np.ascontiguousarray(values), dims=("y", "x")))


def match_within(sources, cameras, terrain_of, search_px=40, **options):
    return match_ties(sources, cameras, terrain_of, search_px=dict.fromkeys(cameras, search_px), **options)


def level(_):
    return FlatTerrain(0.0)


def over(dem):
    ground = Ground(dem, None)
    return lambda camera: ground.terrain(camera.frame.heights, fill=False)


def seed_ties(sources, wanted):
    run = uuid.uuid4().hex
    pictures = {name: features.Picture(name, run, lambda own=own: own) for name, own in sources.items()}
    matches = PairMatcher(pictures, wanted, Executor(), Ledger(Cache())).match()
    return [dict(zip(pair, pixels, strict=True)) for pair, own in matches.items() for pixels in own]


def by_pair(ties):
    """For each pair of images, (tie, image, axis)."""
    pairs = {}
    for tie in ties:
        for first, second in combinations(sorted(tie), 2):
            pairs.setdefault((first, second), []).append((tie[first], tie[second]))
    return {names: np.array(matches) for names, matches in pairs.items()}


def rms(misses):
    return np.sqrt(np.sum(np.square(misses)) / len(misses))


def shifted(camera, cols, rows):
    return replace(
        camera, centre_col_px=camera.centre_col_px + cols, centre_row_px=camera.centre_row_px + rows
    )


def crops(ground, lefts, width=300):
    """Pictures of level ground with a pixel to the metre, and their true cameras."""
    sources = {name: source(ground[:, left : left + width]) for name, left in lefts.items()}
    return sources, {
        name: looking_down((width, len(ground)), east=EAST + left) for name, left in lefts.items()
    }


@dataclass
class Block:
    sources: dict
    cameras: dict
    dem: object

    def misses_px(self, first, second, matches):
        ground = pano_ops.locate(self.cameras[first], matches[:, 0], dem=self.dem)
        return np.linalg.norm(pano_ops.project(self.cameras[second], ground) - matches[:, 1], axis=1)

    def off_epipolar_px(self, first, second, matches):
        here, ours = self.cameras[first].pixel_to_ray(matches[:, 0])
        there, theirs = self.cameras[second].pixel_to_ray(matches[:, 1])
        normals = np.cross(there - here, ours)
        return (
            np.sum(normals * theirs, axis=1) / np.linalg.norm(normals, axis=1) * self.cameras[second].focal_px
        )


@pytest.fixture(scope="module")
def strip(data):
    folder = data / "simulated/strip"
    images = {name: folder / f"{name}.tif" for name in "abc"}
    cameras = {
        name: pano_ops.fit_camera(
            folder / f"{name}.points.csv", image=image, preset="kh4b", pixel_size=112
        ).camera
        for name, image in images.items()
    }
    return Block({name: open_image(image) for name, image in images.items()}, cameras, folder / "dem.tif")


@pytest.fixture(scope="module")
def survey(data):
    folder = data / "aerial/ngi"
    images = {path.stem: path for path in sorted(folder.glob("*_RGB.tif"))}
    known = folder / "ngi_int_param.yaml", folder / "ngi_xyz_opk.csv", Ground(folder / "dem.tif", None)
    cameras = {name: camera_for(image, *known) for name, image in images.items()}
    return Block({name: open_image(image) for name, image in images.items()}, cameras, folder / "dem.tif")


@pytest.mark.usefixtures("shared_features")
@pytest.mark.slow
def test_seeds_run_along_a_whole_sweep(strip):
    # The fine texture of this ground repeats, so a and c look alike in places without overlapping.
    pairs = by_pair(seed_ties(strip.sources, ["b", "c"]))
    assert set(pairs) == {("a", "b"), ("b", "c")}
    for names, matches in pairs.items():
        assert np.histogram(matches[:, 0, 0], 20, (0, 6650))[0].min() >= 5
        assert np.mean(strip.misses_px(*names, matches) < 2) >= 0.99


def test_matches_fill_the_overlaps_of_sweeps(strip):
    errors = {"a": (5, -4), "b": (-7, 6), "c": (3, -6)}
    cameras = {name: shifted(camera, *errors[name]) for name, camera in strip.cameras.items()}
    pairs = by_pair(match_within(strip.sources, cameras, over(strip.dem)))
    assert set(pairs) == {("a", "b"), ("b", "c")}
    for names, matches in pairs.items():
        assert rms(strip.misses_px(*names, matches)) < 0.1
        assert np.histogram(matches[:, 0, 0], 20, (0, 6650))[0].min() >= 3
        # The last of 120 ties may lie one gap of 55 px, and a window of 21, from the end.
        assert min(matches[..., 0].min(), 6650 - matches[..., 0].max()) < 55 + 21
        # One side of the overlap is the top of one picture, and the other is the bottom of the next.
        assert max(matches[:, 0, 1].min(), 495 - matches[:, 1, 1].max()) < 40


@pytest.mark.parametrize(("has_dem", "fewest"), [(True, 15), (False, 5)])
@pytest.mark.slow
def test_matches_of_survey_frames_are_epipolar(survey, has_dem, fewest):
    random = np.random.default_rng(0)
    errors = dict.fromkeys(("east_m", "north_m", "up_m"), 5.0)
    errors |= dict.fromkeys(("omega_rad", "phi_rad", "kappa_rad"), np.radians(0.2))
    cameras = {
        name: replace(camera, **{k: getattr(camera, k) + random.choice([-e, e]) for k, e in errors.items()})
        for name, camera in survey.cameras.items()
    }
    terrain_of = over(survey.dem) if has_dem else lambda _: FlatTerrain(400.0)
    points = match_within(survey.sources, cameras, terrain_of, per_overlap=60 if has_dem else 120)
    pairs = by_pair(points)
    assert len(pairs) == 6
    assert max(map(len, points)) >= 3
    for names, matches in pairs.items():
        assert len(matches) >= fewest
        assert rms(survey.off_epipolar_px(*names, matches)) < 0.3


def test_seeds_join_survey_strips_flown_both_ways(survey):
    pairs = by_pair(seed_ties(survey.sources, list(survey.sources)))
    assert len(pairs) >= 4
    for names, matches in pairs.items():
        assert np.abs(survey.off_epipolar_px(*names, matches)).max() < 3


def test_seeds_survive_turning_scaling_and_exposure():
    ground = texture((1100, 700))
    turned = cv2.resize(ground[::-1, ::-1], None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    halved = cv2.resize(ground, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    sources = {"a": source(halved), "b": source((turned.clip(1) ** 1.5).astype(np.uint16))}
    matches = by_pair(seed_ties(sources, ["b"]))["a", "b"]
    misses = matches[:, 0] - ((1400, 2200) - matches[:, 1]) / 4
    assert len(matches) >= 200
    assert rms(misses) < 0.5
    assert np.abs(misses.mean(axis=0)).max() < 0.05


def test_seeding_joins_separate_strips_without_trying_every_pair(monkeypatch):
    ground, tried, match = texture((200, 1000)), [], features.match_features
    monkeypatch.setattr(features, "match_features", lambda *given: tried.append(1) or match(*given))
    sources = {
        f"{row}{col}": source(ground[70 * row : 70 * row + 130, 90 * col : 90 * col + 160])
        for row in range(2)
        for col in range(10)
    }
    pairs = by_pair(seed_ties(sources, list(sources)[1:]))
    assert {(f"{row}{col}", f"{row}{col + 1}") for row in range(2) for col in range(9)} <= set(pairs)
    assert any(first[0] != second[0] for first, second in pairs)
    assert len(tried) < 4 * len(sources)


@pytest.mark.parametrize("kind", ["blank", "invalid", "unrelated", "same title"])
def test_images_with_nothing_in_common_get_no_ties(kind):
    first, second = texture((400, 400), 1), texture((400, 400), 2)
    if kind == "same title":
        second[:50] = first[:50]
    elif kind != "unrelated":
        second[:] = 7 if kind == "blank" else np.nan
    sources = {"a": source(first), "b": source(second)}
    cameras = {"a": looking_down((400, 400)), "b": looking_down((400, 400), north=NORTH + 150)}
    assert len(seed_ties(sources, ["a", "b"])) == 0
    assert match_within(sources, cameras, level, per_overlap=40) == []


@pytest.mark.parametrize("kind", ["stripes", "chequers"])
def test_patterns_that_slide_or_repeat_get_no_matches(kind):
    rows, cols = np.mgrid[:300, :400]
    stripes = texture((1, 700))[0, rows + cols]
    ground = stripes if kind == "stripes" else 128 + 50 * np.sin(cols / 2) * np.sin(rows / 2.5)
    sources, cameras = crops(ground.astype(np.float32), {"a": 0, "b": 100})
    assert len(match_within(sources, cameras, level, per_overlap=30)) == 0


def test_a_place_in_three_images_is_one_point_and_far_images_are_left_alone():
    lefts = {"a": 0, "b": 80, "c": 160, "far": 0}
    sources, cameras = crops(texture((300, 460)), lefts)
    cameras["far"] = looking_down((300, 300), east=EAST + 50_000)
    labels = set()
    with progress.listening(lambda label, _: labels.add(label)):
        points = match_within(sources, cameras, level, per_overlap=30)
    assert "Matching ties" in labels
    assert set().union(*points) == set("abc")
    assert sum(len(tie) == 3 for tie in points) >= 20
    for (first, second), matches in by_pair(points).items():
        assert 20 <= len(matches) <= 60
        assert rms(matches[:, 0] - matches[:, 1] - (lefts[second] - lefts[first], 0)) < 0.03
    assert points == match_within(sources, cameras, level, per_overlap=30)


def test_a_reduced_copy_is_matched_in_its_own_pixels_from_far_off():
    ground = texture((1200, 1600))
    sources, cameras = crops(ground, {"a": 0, "b": 400}, width=1200)
    sources["b"] = source(0.3 * cv2.resize(ground[:, 400:], (600, 600), interpolation=cv2.INTER_AREA) + 20)
    cameras["b"] = shifted(cameras["b"], 190.4, -150.7)
    matches = by_pair(match_within(sources, cameras, level, search_px=150, per_overlap=30))["a", "b"]
    assert len(matches) >= 15
    assert rms((matches[:, 0] - (400, 0)) / 2 - matches[:, 1]) < 0.05


def test_an_overlap_of_forty_pixels_is_matched_to_its_ends():
    sources, cameras = crops(texture((900, 560)), {"a": 0, "b": 260})
    cameras["b"] = shifted(cameras["b"], 9.3, -11.6)
    matches = by_pair(match_within(sources, cameras, level, per_overlap=30))["a", "b"]
    assert np.histogram(matches[:, 0, 1], 9, (0, 900))[0].min() >= 1
    assert rms(matches[:, 0] - matches[:, 1] - (260, 0)) < 0.05


def test_matches_keep_off_invalid_pixels_and_voids(tmp_path):
    ground = texture((400, 400))
    sources, cameras = crops(ground, {"a": 0, "b": 100})
    ground[:100] = np.nan
    sources["b"] = source(ground[:, 100:])
    bounds = (EAST - 400, NORTH - 400, EAST + 400, NORTH + 400)
    dem = Relief(UTM, bounds, 10, lambda _, y: np.where(y < NORTH - 100, np.nan, 0)).write(
        tmp_path / "dem.tif"
    )
    ties = match_within(sources, cameras, over(dem), per_overlap=40)
    rows = np.array([row for tie in ties for _, row in tie.values()])
    assert len(rows) >= 40
    assert 100 + patches.HALF_WINDOW < rows.min() < rows.max() < 300 - patches.HALF_WINDOW


@pytest.mark.parametrize("shift", [0.1, 0.25, 0.4, 0.75])
def test_refinement_does_not_lock_to_whole_pixels(shift):
    random, misses = np.random.default_rng(0), []
    for seed in range(40):
        ground = texture((65, 65), seed)
        moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(ground), (0, shift))).real
        first, second = (
            patches.detail((gain * (plane + random.normal(0, 4, plane.shape)) + 30).astype(np.float32))
            for gain, plane in ((1, ground), (0.4, moved))
        )
        misses.append(patches.refined_offset(first, second, np.zeros(2)) - (shift, 0))
    assert np.abs(np.mean(misses, axis=0)).max() < 0.02


def test_values_that_disagree_with_their_neighbours_are_found():
    random = np.random.default_rng(0)
    places = random.uniform(0, 1, (150, 2)) * (6000, 100)
    values = 20 * np.sin(places / 3000) + random.normal(0, 0.05, places.shape)
    values[::15, 1] += 3
    assert np.flatnonzero(~agreeing(places, values, 0.5)).tolist() == list(range(0, 150, 15))


def test_mistaken_arguments_are_refused():
    with pytest.raises(InputError, match="above zero"):
        match_ties({}, {}, level, search_px={"a": 0})


def test_a_worker_matches_by_the_features_that_another_has_shared(tmp_path):
    ground = texture((300, 400))
    sources = [source(ground[:, :280]), source(ground[:, 120:])]
    here = [
        features.Picture(key, "here", lambda own=own: own, Cache(tmp_path))
        for key, own in zip("ab", sources, strict=True)
    ]
    for picture in here:
        features.share_features(picture)
    there = [features.Picture(key, "there", lambda: pytest.fail("opened"), Cache(tmp_path)) for key in "ab"]
    np.testing.assert_array_equal(matches := features.match_pair(there), features.match_pair(here))
    assert np.median(matches[:, 0] - matches[:, 1], axis=0) == pytest.approx((120, 0), abs=0.1)


def test_only_a_rough_cameras_own_overlaps_are_searched_widely(monkeypatch):
    ground, reaches = texture((200, 500)), {}
    lefts = {"a": 0, "b": 150, "c": 300}
    sources = {name: source(ground[:, left : left + 200]) for name, left in lefts.items()}
    cameras = {
        name: looking_down((200, 200), east=EAST + left - 25 * (name == "c"), up_m=2e5, focal_px=2e5)
        for name, left in lefts.items()
    }

    def draw(shot, crs, wanted):
        reaches[shot.name] = max(reaches.get(shot.name, 0), *(one.reach for one in wanted))
        return draw_patches(shot, crs, wanted)

    monkeypatch.setattr("pano_ops.pipeline.tie.patches.draw_patches", draw)
    ties = by_pair(match_ties(sources, cameras, level, search_px={"a": 6, "b": 6, "c": 40}, per_overlap=12))
    assert reaches["b"] < 40 < reaches["c"]
    for pair in (("a", "b"), ("b", "c")):
        assert np.abs(ties[pair][:, 0] - ties[pair][:, 1] - (150, 0)).max() < 0.1
