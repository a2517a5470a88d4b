"""The stages run one by one on a small stored block, with no Prefect, and an edit redoes little."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pano_ops.flows.plan import plan_of

import pano_ops
from benchmarks.camera_errors import measure_box
from pano_ops.block.georeference import Basis
from pano_ops.block.store import load_block
from pano_ops.geodesy import crs as crs_
from pano_ops.pipeline.adjust.stage import adjust
from pano_ops.pipeline.georeference.stage import georeference
from pano_ops.pipeline.ingest.stage import ingest
from pano_ops.pipeline.orient import orient
from pano_ops.runtime.executor import Executor
from pano_ops.simulate.survey_box import write_box
from pano_ops.simulate.survey_film import Film

pytestmark = pytest.mark.slow

JOB = {"frames": "scans/*.tif", "metadata": "index.csv", "dem": "dem.tif"}
PIXEL_M = 6000 / 152 / 2.5


def block_of(folder=Path(), **keys):
    (folder / "job.yaml").write_text(json.dumps({key: one for key, one in (JOB | keys).items() if one}))
    return plan_of(folder / "job.yaml", False).block(Executor())


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two runs of three, placed by their index alone."""
    folder = tmp_path_factory.mktemp("block")
    box = write_box(folder, 2, 3, film=Film(px_per_mm=2.5), heading_deg=205)
    orient(block_of(folder))
    return folder, box


@pytest.fixture
def box(stored, tmp_path, monkeypatch):
    shutil.copytree(stored[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return stored[1]


@pytest.fixture
def no_pixel_work(monkeypatch):
    for name in ("interior.stage.examine_sheet", "tie.pairs.match_pair", "tie.guided.observe_places"):
        monkeypatch.setattr(f"pano_ops.pipeline.{name}", lambda *_, name=name: pytest.fail(f"{name} ran"))


def table(name):
    with Path("out/block", name).open() as file:
        return list(csv.DictReader(file))


def fits(box):
    return [json.loads(Path(f"out/frames/{name}.camera.json").read_text())["fit"] for name in box.exposures]


def errors_px(box):
    errors = measure_box(box, Path("out/frames"), Path("dem.tif"))
    return np.array([own.max() for own in errors.frames_px.values()]), np.percentile(errors.seams_px, 95)


def move_row(number, metres):
    rows = [line.split(",") for line in Path("index.csv").read_text().splitlines()]
    rows[number][2] = str(float(rows[number][2]) + metres / 111e3)
    Path("index.csv").write_text("\n".join(map(",".join, rows)))


def write_hand_points(box, names):
    """One true point on each frame, towards the rim of the box."""
    middle, rows = np.mean([(one.lon, one.lat) for one in box.exposures.values()], axis=0), []
    for name in names:
        own, crs = box.exposures[name], box.dem.crs
        x, y = own.on_level(
            crs, own.film.to_scan(np.array([80 + 80j, 80 - 80j, -80 + 80j, -80 - 80j])), 400.0
        )
        places = np.column_stack(crs_.transform(crs, crs_.WGS84, x, y))
        at = np.argmax(np.linalg.norm(places - middle, axis=1))
        pixel = own.pixels_of(crs, true := np.column_stack([x, y, box.dem.at(x, y)]))[at]
        rows.append(f"p{name},{name},{pixel.real},{pixel.imag},{places[at, 0]},{places[at, 1]},{true[at, 2]}")
    Path("hand.csv").write_text("\n".join(["id,image,col,row,lon,lat,z", *rows]))


def test_the_index_alone_gives_a_seamless_block_that_is_never_good(box):
    worst_px, seams_px = errors_px(box)
    stated_m = np.array([fit["expected_error"]["max_m"] for fit in fits(box)])
    assert seams_px < 1 and np.all(worst_px * PIXEL_M < stated_m) and stated_m.max() < 4000
    assert all(fit["verdict"] == "doubtful" and "only the index" in fit["reasons"][0] for fit in fits(box))


def test_its_folder_holds_what_the_stages_found(box):
    index = json.loads(Path("out/block/block.json").read_text())
    assert (index["format"], index["version"]) == ("pano-ops block", 1)
    for frame in index["frames"]:
        assert all(Path("out/block", frame[file]).exists() for file in ("image", "store", "camera"))
        assert len(frame["interior"]["marks"]) == 8
    for row in table("frames.csv"):
        own = box.exposures[row["name"]]
        assert (float(row["lon"]), float(row["lat"])) == pytest.approx((own.lon, own.lat), abs=0.02)
    assert len({(row["first"], row["second"]) for row in table("matches.csv")}) >= 7
    ties = pano_ops.read_points("out/block/ties.csv")
    assert set(ties.images) == set(box.exposures) and len(ties) > 500 and np.isnan(ties.ground).all()


def test_later_stages_run_on_the_folder_without_the_cache(box, monkeypatch):
    before = {name: pano_ops.read_camera(f"out/frames/{name}.camera.json") for name in box.exposures}
    shutil.rmtree("out/work")
    monkeypatch.setattr("pano_ops.pipeline.tie.pairs.match_pair", lambda *_: pytest.fail("matched again"))
    ingest(block := block_of())
    load_block(block)
    assert {own.basis for own in block.georeferences.values()} == {Basis.LAYOUT}
    loaded = dict(block.georeferences)
    georeference(block)
    for name, own in loaded.items():
        assert block.georeferences[name].camera.parameters == pytest.approx(own.camera.parameters, abs=0.01)
    load_block(block)
    adjust(block)
    for frame in block.oriented:
        points = pano_ops.locate(before[frame.name], [(100, 100), (500, 450)], dem="dem.tif")
        assert np.abs(pano_ops.project(frame.camera, points) - [(100, 100), (500, 450)]).max() < 0.5


def test_a_moved_row_is_adjusted_again_without_reading_a_pixel(box, no_pixel_work):
    before = fits(box)
    move_row(2, 380)
    orient(block_of())
    assert fits(box) != before and errors_px(box)[0].max() * PIXEL_M < 500


def test_with_a_reference_a_moved_row_changes_no_camera(box, request):
    orient(block_of(reference="reference.tif"))
    assert errors_px(box)[0].max() < 2 and {fit["verdict"] for fit in fits(box)} == {"good"}
    before = {file: file.stat().st_mtime_ns for file in Path("out/frames").glob("*.json")}
    request.getfixturevalue("no_pixel_work")
    move_row(2, 380)
    orient(block_of(reference="reference.tif"))
    assert before == {file: file.stat().st_mtime_ns for file in before}


@pytest.mark.thorough
def test_a_large_group_is_sought_in_parts(box, monkeypatch):
    monkeypatch.setattr("pano_ops.pipeline.georeference.group_tasks.MOST_IN_A_PICTURE", 4)
    orient(block_of(reference="reference.tif"))
    assert len(list(Path("out/work").glob("group-*"))) == 3  # with the one that the index gave
    assert errors_px(box)[0].max() < 2


@pytest.mark.parametrize("metadata", ["index.csv", None])
def test_one_point_on_each_of_four_frames_places_them_all(box, metadata):
    names = list(box.exposures)
    write_hand_points(box, [names[at] for at in (0, 2, 3, 5)])
    orient(block_of(points="hand.csv", metadata=metadata))
    assert errors_px(box)[0].max() < 1
    assert [row["source"] for row in table("control.csv")] == ["hand"] * 4


@pytest.mark.parametrize(("count", "most_px"), [(1, 150), (2, 3)])
def test_fewer_points_count_too_but_cannot_be_checked(box, count, most_px):
    write_hand_points(box, list(box.exposures)[::3][:count])
    orient(block_of(points="hand.csv"))
    worst_px, stated_m = errors_px(box)[0], [fit["expected_error"]["max_m"] for fit in fits(box)]
    assert worst_px.max() < most_px and np.all(worst_px * PIXEL_M < stated_m)
    assert all(fit["verdict"] == "doubtful" and "too few to check" in fit["reasons"][0] for fit in fits(box))


def test_an_excluded_frame_is_left_out_and_an_edited_table_is_kept(box, monkeypatch):
    *kept, last = box.exposures
    monkeypatch.setattr("pano_ops.pipeline.interior.stage.examine_sheet", lambda *_: pytest.fail("examined"))
    with Path("out/block/frames.csv").open("a") as file:
        file.write("my own note\n")
    assert [frame.name for frame in orient(block_of(exclude=[f"{last}.tif"])).oriented] == kept
    assert [row["name"] for row in table("frames.csv")] == kept
    assert [file.name for file in Path("out/block").glob("*edited*")] == ["frames.edited-1.csv"]
    with pytest.raises(pano_ops.InputError, match=f"unknown frame to exclude.*Did you mean '{last}'"):
        block_of(exclude=f"{last}9")


def test_a_lone_frame_needs_more_than_its_row(box):
    with pytest.raises(pano_ops.InputError, match="gives no heading"):
        pano_ops.fit_camera(image=next(Path("scans").iterdir()), metadata="index.csv", dem="dem.tif")
