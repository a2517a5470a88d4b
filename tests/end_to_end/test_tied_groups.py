"""Frames that nothing places one by one are tied, and placed as a whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import tifffile

import pano_ops
from benchmarks.camera_errors import errors_of
from pano_ops.simulate.satellite_pass import Pass, write_pass

pytestmark = pytest.mark.slow

MICRONS, PIXEL_M = 196, 60


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pass")
    return folder, write_pass(folder, 3, microns=MICRONS, overlap=0.35)


@pytest.fixture
def scene(made, tmp_path, monkeypatch):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return made[1]


def adjust(scene, **given):
    block = pano_ops.adjust(
        [f"{name}.tif" for name in scene.sweeps], dem="dem.tif", pixel_size=MICRONS, **given
    )
    pano_ops.write_adjustment(block, "cameras")
    errors = errors_of(scene, Path("cameras"), Path("dem.tif"))
    return [fit.verdict for fit in block.fits.values()], errors


def upside_down(scene):
    class Turned(Pass):
        def truth(self, name, pixels):
            return super().truth(name, self.sweeps[name].size - pixels)

    for name in scene.sweeps:
        tifffile.imwrite(f"{name}.tif", tifffile.imread(f"{name}.tif")[::-1, ::-1])
    return Turned(*scene)


def test_corners_alone_give_a_pass_that_is_never_good(scene):
    verdicts, errors = adjust(scene, metadata="export.csv")
    stated = json.loads(next(Path("cameras").glob("*.camera.json")).read_text())["fit"]["expected_error"]
    worst_m = np.nanmax([*errors.frames_px.values()]) * PIXEL_M
    assert verdicts == ["doubtful"] * 3 and worst_m < min(stated["median_m"], 10e3)  # as its corners are


@pytest.mark.parametrize("metadata", ["export.csv", pytest.param(None, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_few_points_on_any_frames_place_a_pass(scene, metadata):
    first, middle, last = scene.sweeps
    rows = ["id,image,col,row,lon,lat,z"]
    for number, (name, share) in enumerate(
        [
            (first, (0.05, 0.2)),
            (first, (0.95, 0.3)),
            (middle, (0.5, 0.5)),
            (last, (0.1, 0.8)),
            (last, (0.9, 0.7)),
        ]
    ):
        pixel = np.multiply([share], scene.sweeps[name].size)
        rows.append(",".join(map(str, [number, name, *pixel[0], *scene.truth(name, pixel)[0]])))
    Path("hand.csv").write_text("\n".join(rows))
    errors = adjust(scene, points="hand.csv", metadata=metadata)[1]
    assert np.median([*errors.frames_px.values()]) < 3 and errors.covered > 0.9
    assert np.percentile(errors.seams_px, 95) < 0.3


@pytest.mark.parametrize("is_turned", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_pass_is_found_as_one_picture_where_no_frame_is_alone(scene, monkeypatch, is_turned):
    monkeypatch.setattr("pano_ops.pipeline.georeference.frame._match", lambda *_: (None, None))
    scene = upside_down(scene) if is_turned else scene
    errors = adjust(scene, metadata="export.csv", reference="reference.tif")[1]
    assert np.median([*errors.frames_px.values()]) < 1.5 and errors.covered > 0.85
    assert np.percentile(errors.seams_px, 95) < 0.3


@pytest.fixture
def tokyo(data, pano):
    """Runs the box with some keys changed, and gives each mapped frame's verdict and errors in metres."""
    shutil.copytree(data / "tokyo/box", box := Path("tokyo/box"), copy_function=shutil.copyfile)
    box.chmod(0o755)
    Path("kanto").symlink_to(data / "kanto")

    def run(change):
        (box / "job.yaml").write_text(change((box / "job.yaml").read_text()))
        done = pano("run", box / "job.yaml")
        assert done.status == 0, done.err
        verdicts, errors = [], []
        for file in (
            box / f"truth/{one.name.split('.')[0]}.csv" for one in box.glob("out/frames/*.camera.json")
        ):
            true, camera = (
                np.loadtxt(file, delimiter=",", skiprows=1),
                box / f"out/frames/{file.stem}.camera.json",
            )
            lon, lat, _ = pano_ops.locate(camera, true[:, 1:3], dem=box / "dem.tif", crs="EPSG:4326").T
            errors.append(pyproj.Geod(ellps="WGS84").inv(lon, lat, *true[:, 3:5].T)[2])
            fit = json.loads(camera.read_text())["fit"]
            assert errors[-1].max() < fit["expected_error"]["max_m"]
            verdicts.append(fit["verdict"])
        return verdicts, errors

    return run


def without_reference(job):
    return "".join(line for line in job.splitlines(True) if not line.startswith("reference"))


@pytest.mark.parametrize(
    ("exclude", "count"),
    [('["*_3??", "*_10[3-8]", "*_20[1-6]"]', 4), pytest.param("[]", 24, marks=pytest.mark.thorough)],
)
def test_a_real_box_is_found_85_years_later(tokyo, exclude, count):
    errors = tokyo(lambda job: f"{job}exclude: {exclude}\n")[1]
    assert len(errors) == count
    assert np.median(np.concatenate(errors)) < 30 and max(np.percentile(own, 95) for own in errors) < 78


@pytest.mark.thorough
def test_a_real_box_by_its_index_and_then_by_four_points(tokyo):
    verdicts, errors = tokyo(without_reference)
    assert verdicts == ["doubtful"] * 24 and np.median(np.concatenate(errors)) < 250
    rows = ["image,id,col,row,lon,lat,z"]
    for name in (f"TK36_{number}" for number in (101, 108, 301, 308)):
        rows.append(f"{name},{name}" + Path(f"tokyo/box/truth/{name}.csv").read_text().splitlines()[1])
    Path("tokyo/box/hand.csv").write_text("\n".join(rows))
    assert np.concatenate(tokyo(lambda job: job + "points: hand.csv\n")[1]).max() < 10
