"""The README's job on files as they are downloaded, against the same job on plain GeoTIFFs."""

import csv
import json
import shutil
import tarfile

import numpy as np
import pytest
import rasterio
from deliveries import (
    SAFE,
    corner_name,
    degree_tile,
    degree_tiles,
    packed,
    visible_bands,
    write_hgt,
    write_safe,
)
from scenes import EAST, NORTH, UTM, looking_down, shifts_px, speckle, write_raster
from stac_server import box_of, item, stac_api, uploaded
from test_auto_control import FRAME_ID, NGI_FRAMES, corners_of, from_survey_m, survey

import pano_ops
from pano_ops.io.products.scene import side_by_side

OUTPUT = {"crs": "EPSG:32656", "res": 30}


def write_export(path, corners):
    """``corners`` are by the frames' ids."""
    header = [f"{at} Corner {axis} dec" for at in ("NW", "NE", "SE", "SW") for axis in ("Long", "Lat")]
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([["Entity ID", *header], *([n, *np.ravel(c)] for n, c in corners.items())])


def write_job(folder, **keys):
    (folder / "job.yaml").write_text(json.dumps(keys, default=str))
    return folder / "job.yaml"


def delivered(strip, letters, archive):
    """Under the longer names that USGS also gives."""
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "w:gz", compresslevel=1) as out:
        for letter in letters:
            out.add(strip / f"{FRAME_ID}_{letter}.tif", f"{FRAME_ID}_1_{letter}.tif")


@pytest.fixture(scope="module")
def strip(data):
    return data / "simulated/strip"


@pytest.fixture(scope="module")
def downloads(strip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    delivered(strip, "abcd", folder / f"film/{FRAME_ID}.tgz")
    write_export(folder / "export.csv", {FRAME_ID: corners_of(strip)})
    packed(write_safe(folder, *visible_bands(strip / "reference.tif")), folder / f"{SAFE}.zip")
    for corner, heights, _ in degree_tiles(strip / "dem.tif"):
        name = corner_name(*corner)
        packed(write_hgt(folder / f"srtm/{name}.hgt", heights), folder / f"srtm/{name}.SRTMGL3.hgt.zip")
    keys = {"frames": "film/*.tgz", "metadata": "export.csv", "reference": f"{SAFE}.zip", "dem": "srtm"}
    return {key: folder / name for key, name in keys.items()} | {"output": OUTPUT}


@pytest.fixture(scope="module")
def plain_map(strip, tmp_path_factory):
    from pano_ops.flows.run import run_job

    keys = {"reference": strip / "reference.tif", "dem": strip / "dem.tif", "output": OUTPUT}
    frame = {"pieces": sorted(strip.glob("DS*.tif")), "corners": strip / "corners.txt"}
    return run_job(str(write_job(tmp_path_factory.mktemp("plain"), frames=[frame], **keys)))[0]


def assert_same_map(ours, theirs, patches):
    shifts = shifts_px(theirs, ours)
    assert len(shifts) > patches
    assert np.percentile(shifts, 95) <= 0.2


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_tgz_a_zipped_safe_and_zipped_srtm_tiles(pano, downloads, plain_map, tmp_path):
    done = pano("run", write_job(tmp_path, **downloads))
    assert done.status == 0, done.err
    assert_same_map("out/mosaic.tif", plain_map, 600)
    said = " ".join(done.err.split())
    assert said.count("Using Sentinel-2 (B04_10m") == 1
    assert "Using SRTM (hgt; datum egm96)" in said
    assert "tiles warped: 0;" in " ".join(pano("run", "job.yaml").err.split())


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.everywhere
def test_only_the_film_and_its_export(pano, downloads, plain_map, strip, s3, tmp_path):
    url, (bands, place) = s3.url(), visible_bands(strip / "reference.tif")

    def asset(name, values, place):
        return uploaded(write_raster(tmp_path / "asset.tif", values, "COG", **place), f"{url}/{name}.tif")

    layers = dict(zip(("red", "green", "blue"), bands, strict=True)) | {"aot": speckle(bands.shape[1:])}
    assets = {key: asset(key, values, place) for key, values in layers.items()}
    # Before the whole scene come one that is gone, and one with 1000 added that is mostly empty.
    sliver = (bands + 1000) * (np.arange(bands.shape[2]) < bands.shape[2] // 3)
    first = {key: asset(f"first-{key}", values, place) for key, values in zip(layers, sliver, strict=False)}
    listed = {"gone": dict.fromkeys(first, f"{url}/gone.tif"), "first": first, "scene": assets}
    box = box_of(strip / "reference.tif")
    items = [item(name, "sentinel-2-l2a", box, listed[name], cloud=at / 2) for at, name in enumerate(listed)]
    for (lon, lat), heights, tile in degree_tiles(strip / "dem.tif"):
        name, box = corner_name(lon, lat), (lon, lat, lon + 1, lat + 1)
        items.append(item(name, "cop-dem-glo-30", box, {"data": asset(name, heights, tile)}))
    with stac_api(tmp_path, items) as api:
        named = {"reference": "sentinel-2-l2a", "dem": "cop-dem-glo-30"}
        write_job(tmp_path, **downloads | {k: {"stac": api.url, "collection": c} for k, c in named.items()})
        assert pano("plan", "job.yaml").status == 0
        assert not (tmp_path / "out").exists()
        done = pano("run", "job.yaml")
        assert done.status == 0, done.err
        assert_same_map("out/mosaic.tif", plain_map, 600)
        api.requests.clear()
        assert "tiles warped: 0;" in " ".join(pano("run", "job.yaml").err.split())
        shutil.rmtree("out/work")
        assert pano("run", "job.yaml").status == 0
        assert not api.requests


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("letters", ["a", "c", "d", "bc"])
def test_part_of_a_frame_is_mapped_on_its_own_ground(pano, downloads, plain_map, strip, tmp_path, letters):
    if len(letters) == 1:
        film = shutil.copy(strip / f"{FRAME_ID}_{letters}.tif", tmp_path / f"{FRAME_ID}_1_{letters}.tif")
    else:
        delivered(strip, letters, film := tmp_path / f"{FRAME_ID}.tgz")
    done = pano("run", write_job(tmp_path, **downloads | {"frames": film}))
    assert done.status == 0, done.err
    assert_same_map("out/mosaic.tif", plain_map, 100)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_piece_on_repeated_ground_needs_a_narrower_search(pano, downloads, plain_map, strip, tmp_path):
    """The simulated ground repeats every 85 km, and the usual search for this piece reaches both."""
    keys = downloads | {"frames": shutil.copy(strip / f"{FRAME_ID}_b.tif", tmp_path / f"{FRAME_ID}_1_b.tif")}
    done = pano("run", write_job(tmp_path, **keys))
    assert done.status == 2 and "two places on the reference match" in done.err, done.err
    done = pano("run", write_job(tmp_path, **keys, search_km=15))
    assert done.status == 0, done.err
    assert_same_map("out/mosaic.tif", plain_map, 100)


@pytest.mark.slow
def test_the_fit_command_finds_one_piece_from_its_frames_corners(pano, strip):
    """The camera is that of the piece as it was scanned, with its borders."""
    piece, ground = strip / f"{FRAME_ID}_c.tif", ["--dem", strip / "dem.tif"]
    known = ["--corners", strip / "corners.txt", "--reference", strip / "reference.tif", *ground]
    done = pano("fit", "--image", piece, *known, "-o", "c.json")
    assert (done.status, done.out.split()[:2]) == (0, ["Verdict", "good"]), done.err
    whole = pano_ops.fit_camera(strip / "a.points.csv", image=strip / "a.tif")
    pano_ops.write_map(pano_ops.ortho(strip / "a.tif", whole, dem=strip / "dem.tif", **OUTPUT), "whole.tif")
    pano_ops.write_map(pano_ops.ortho(piece, "c.json", dem=strip / "dem.tif", **OUTPUT), "piece.tif")
    assert np.median(shifts_px("whole.tif", "piece.tif")) < 0.2


@pytest.mark.slow
def test_a_piece_whose_ground_the_reference_lacks_is_not_mapped_on_look_alike_ground(strip, tmp_path):
    """Piece d shows the east end. The simulated ground at the west end matches it in part."""
    with rasterio.open(strip / "reference.tif") as file:
        west = file.read()[..., : file.width // 3]
        reference = write_raster(tmp_path / "west.tif", west, crs=file.crs, transform=file.transform)
    known = {"corners": strip / "corners.txt", "reference": reference, "dem": strip / "dem.tif"}
    assert pano_ops.fit_camera(image=strip / f"{FRAME_ID}_d.tif", **known).verdict == "failed"


@pytest.mark.slow
@pytest.mark.thorough
def test_real_frames_are_mapped_hands_free_against_a_safe(pano, data, tmp_path):
    ngi = data / "aerial/ngi"
    safe = packed(write_safe(tmp_path, *visible_bands(ngi / "sentinel2.tif")), tmp_path / f"{SAFE}.zip")
    surveys = [survey(data, name, number) for number, name in enumerate(NGI_FRAMES)]
    frames = [{"image": given["image"], "corners": given["corners"].tolist()} for _, given in surveys]
    keys = {"camera": ngi / "ngi_int_param.yaml", "reference": safe, "dem": ngi / "dem.tif"}
    done = pano("run", write_job(tmp_path, frames=frames, **keys))
    assert done.status == 0, done.err
    for name, (true, _) in zip(NGI_FRAMES, surveys, strict=True):
        camera = tmp_path / f"out/frames/{name}.camera.json"
        assert json.loads(camera.read_text())["fit"]["verdict"] == "good"
        assert from_survey_m(true, camera, ngi / "dem.tif") < 8
    with rasterio.open("out/mosaic.tif") as file:
        assert file.read_masks(1).mean() > 0.7 * 255


@pytest.mark.slow
@pytest.mark.thorough
def test_of_two_thousand_tiles_in_a_bucket_only_the_near_ones_are_opened(pano, s3, tmp_path):
    url, corners = s3.url(), [(lon, lat) for lon in range(-10, 40) for lat in range(20, 60)]

    def upload(corner):
        name, heights = f"ASTGTMV003_{corner_name(*corner)}_dem.tif", np.full((121, 121), 300, "int16")
        uploaded(write_raster(tmp_path / name, heights, **degree_tile(*corner, 121)), f"{url}/{name}")

    side_by_side(upload, corners)
    write_raster(tmp_path / "a.tif", speckle((200, 300)))
    pano_ops.write_camera(looking_down((300, 200)), "a.camera.json")  # astride 15 degrees east
    write_job(tmp_path, frames="a.tif", dem=url, dem_heights="camera", output={"crs": UTM, "res": 1})
    with s3.proxied(delay_s=0.04) as proxy:
        done = pano("run", "job.yaml")
    assert done.status == 0, done.err
    opened = {request.path.rpartition("/")[2] for request in proxy.requests if request.path.endswith(".tif")}
    assert opened == {"ASTGTMV003_N45E014_dem.tif", "ASTGTMV003_N45E015_dem.tif"}
    assert len(proxy.requests) <= 30, "two listings of two pages, and a few questions about the folder"
    with rasterio.open("out/mosaic.tif") as file:
        expected = np.array([EAST, NORTH] * 2) + np.array([-150, -100, 150, 100]) * (2000 - 300) / 2000
        assert file.bounds == pytest.approx(expected, abs=3)
